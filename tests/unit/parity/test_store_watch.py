"""A share of parity is shown only while the store is there to back it."""

import os
import shutil
import threading
from types import SimpleNamespace

import pytest

from scrubd.config.settings import Config
from scrubd.core.protection import Covered
from scrubd.core.ranges import Extent
from scrubd.core.sites import Fingerprint
from scrubd.core.units import MIB
from scrubd.daemon.parity import drives, writer
from scrubd.daemon.parity.keeper import Keeper
from scrubd.daemon.parity_files import ParityFileWatch
from scrubd.host.named_files import NamedFiles
from scrubd.protect.signatures.signature import sign
from tests.rigs.disk_state import HeldDisk
from tests.rigs.protected import noise

SEGMENTS = 4


class Kept:
    """A disk with all of its parity stored. The test is the thread of the writer."""

    def __init__(self, folder):
        self.folder, self.config = folder, Config(state_dir=str(folder))
        self.state = HeldDisk("parity: on", SEGMENTS * MIB).state
        self.state.protection.note_signed(Covered(SEGMENTS * MIB))
        self.start()
        self.read("old")
        (self.store,) = folder.glob("columns/*.columns")

    def start(self):
        self.keeper = Keeper(self.state, self.state.disk, self.config, list)
        self.keeper.writer.fit(SEGMENTS * MIB, MIB)

    def read(self, contents):
        for n in range(SEGMENTS):
            data = memoryview(noise(f"{contents} {n}", MIB))
            segment = Extent(n * MIB, (n + 1) * MIB)
            self.keeper.note_read(segment, self.keeper.hold(data), sign(data), "new")
        assert self.share() == 1

    def share(self):
        self.keeper.writer._step()
        self.keeper.writer._publish()
        return self.shown()

    def shown(self):
        return self.state.status().protection.parity_share


@pytest.fixture
def kept(tmp_path, monkeypatch):
    no_thread = SimpleNamespace(start=lambda: None)
    threads = SimpleNamespace(**vars(threading) | {"Thread": lambda **_: no_thread})
    monkeypatch.setattr(writer, "threading", threads)
    monkeypatch.setattr(writer, "_BATCH_WAIT_S_MAX", 0)
    monkeypatch.setattr(drives, "mounted_at", lambda _: [])  # this machine's disks are left alone
    monkeypatch.setattr("scrubd.protect.parity.store.placing._FREE_SHARE_MIN", 0)
    return Kept(tmp_path)


def delete(kept):
    kept.store.unlink()


def truncate(kept):
    os.truncate(kept.store, kept.store.stat().st_size - 1)


def overwrite(kept):
    kept.store.write_bytes(noise("junk", kept.store.stat().st_size))
    os.utime(kept.store, (0, 0))  # the clock may not have ticked since the last write


def put_an_old_copy_back(kept):
    shutil.copy(kept.store, old := kept.folder / "old")
    kept.read("new")
    old.rename(kept.store)


@pytest.mark.parametrize("is_running", [True, False])
@pytest.mark.parametrize(
    ("harm", "share"), [(delete, 0), (truncate, 0.75), (overwrite, 0), (put_an_old_copy_back, 0)]
)
def test_harm_to_the_store_shows_with_no_read_of_the_disk(kept, harm, share, is_running):
    harm(kept)
    if not is_running:
        kept.start()
    assert kept.share() == share
    assert kept.state.status().protection.store.waiting_bytes == (1 - share) * SEGMENTS * MIB
    kept.read("again")


def test_a_true_copy_of_the_store_is_as_good(kept):
    shutil.copy(kept.store, copy := kept.folder / "copy")
    copy.rename(kept.store)
    assert kept.share() == 1


def test_a_store_is_not_looked_at_while_its_disk_may_sleep(kept, monkeypatch):
    delete(kept)
    with monkeypatch.context() as patch:
        patch.setattr(drives.ParityDisk, "may_be_asleep", lambda *_, **__: True)
        assert kept.share() == 1 and not kept.store.exists()
    assert kept.share() == 0


@pytest.mark.parametrize("harm", [delete, truncate])
def test_the_store_of_a_disk_on_the_shelf_is_watched_too(kept, harm, monkeypatch):
    def shown(*, is_up):
        monkeypatch.setattr(NamedFiles, "_may_look", lambda *_: is_up)
        watch.refresh()
        watch._jobs.wait_until_done()
        return kept.shown()

    monkeypatch.setattr("scrubd.host.named_files._WAIT_S_MAX", None)
    watch = ParityFileWatch(SimpleNamespace(shown=[kept.state]), kept.config.state_dir, all)
    kept.state.detach(kept.state.disk.policy, wanted=True)
    whole = kept.store.read_bytes()
    harm(kept)
    assert [shown(is_up=is_up) for is_up in (False, True, False)] == [1, 0, 0]
    kept.store.write_bytes(whole)
    assert shown(is_up=True) == 1


def test_damage_does_not_count_as_covered(kept):
    segment = Extent(0, MIB)
    kept.state.damage.note_corrupt(Fingerprint(segment, 1), segment, anew=False)
    assert kept.share() == 0.75
    kept.state.damage.note_restored(segment)
    assert kept.share() == 1
