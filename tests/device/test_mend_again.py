"""Mending a place that has a past: it was given up, written over, or mounted elsewhere."""

import json
import shutil
from types import SimpleNamespace

import pytest

from tests.conftest import SOAK
from tests.device.test_mend_proof import mend, outcome, overwrite, restore, set_mtime
from tests.rigs.daemon import Daemon
from tests.rigs.filesystems import EXT4, run
from tests.rigs.mending import BLOCK, MIB, sick_fixture  # noqa: F401
from tests.rigs.parity import Shelf, parity


@pytest.fixture
def host(sick):
    """An unmounted disk with one bad `sector` on record, and no daemon."""
    host = sick()
    host.sector = host.sector_of("large", MIB)
    host.unmount()
    host.find(host.sector)
    host.scrubd.stop()
    return host


def make_parity(host, path):
    assert parity(host.scrubd.config_path, "make", host.disk.path, "-o", path).code == 0


def write_over(host):
    place = f"seek={host.sector // 512}", "count=1", "oflag=direct"
    run("dd", "if=/dev/urandom", f"of={host.disk.path}", *place)


def test_parity_of_data_that_was_given_up_does_not_heal_it(host, tmp_path):
    mend(host, "--zero", "--lose-data")
    make_parity(host, file := tmp_path / "disk.parity")
    host.disk.fail(host.sector, 512)
    assert outcome(mend(host, "--parity", file)) == (3, [(host.sector, "unreadable")])
    assert outcome(restore(host, host.backups / "large")) == (0, [(host.sector, "healed")])

    # The finding has gone, and the parity still has the zeros.
    host.disk.clear_log()
    mend(host, "--parity", file, "--undo-changes")
    host.disk.fail(host.sector, 512)
    assert outcome(mend(host, "--parity", file)) == (3, [(host.sector, "unreadable")])
    assert host.written() == []


def test_parity_of_what_another_tool_wrote_there_does_not_heal_it(host, tmp_path):
    write_over(host)
    make_parity(host, file := tmp_path / "disk.parity")
    assert outcome(mend(host, "--parity", file)) == (3, [(host.sector, "unreadable")])

    said = host.scrubd.run("verify", host.disk.path).stdout
    assert ("Corrupt: /large" in said, "--ack" in said, "Signatures" in said) == (True, True, False)


def test_a_copy_of_bytes_in_doubt_does_not_heal_them_when_they_are_lost_again(host, tmp_path):
    overwrite(old := host.backups / "large", MIB, b"an older row")
    set_mtime(old, -1000)
    assert outcome(restore(host, old, "--lose-data")) == (3, [(host.sector, "corrupt")])
    host.remount()
    shutil.copy2(host.mount / "large", nightly := tmp_path / "nightly")
    host.unmount()
    host.disk.fail(host.sector, 512)
    host.scrubd.run("verify", host.disk.path)
    assert outcome(restore(host, nightly)) == (3, [(host.sector, "corrupt")])


def test_a_printed_path_names_its_file_whether_or_not_that_is_mounted_by_now(host, tmp_path):
    def status_with(path):
        done = restore(host, host.backups / "large", "--dry-run", "--file", path)
        (result,) = json.loads(done.stdout)["mends"]
        return result["status"]

    assert status_with(host.mount / "large") == "planned"
    assert status_with(host.mount / "folder/large") == status_with(tmp_path / "large") == "refused"
    host.remount()
    assert status_with("/large") == "planned"
    assert status_with("/small") == "refused"


def test_a_doubt_that_no_record_can_keep_is_not_said_to_stay_listed(rig, tmp_path):
    shelf = Shelf(rig(16 * MIB, seed=None), tmp_path)
    with shelf.mounted() as folder:
        (folder / "photo").rename(folder / "renamed")
    shelf.lose(shelf.starts["photo"] + 8192)
    done = shelf.mend("--undo-changes", "--file", "/renamed", "--dry-run")
    assert f"scrubd verify {shelf.disk.path}" in done.err


def test_a_place_beyond_the_parity_is_not_buried_under_ordinary_writes(sick, tmp_path):
    host = sick()
    sector = host.sector_of("large", MIB)
    host.unmount()
    host.find()
    host.scrubd.stop()
    make_parity(host, file := tmp_path / "disk.parity")
    host.remount()
    shutil.copy(host.backups / "large", host.mount / "new")  # which spoils every column
    host.unmount()
    refused = json.loads(mend(host, "--parity", file).stdout)["mends"]
    assert {one["command"] for one in refused} == {f"scrubd parity check {host.disk.path} {file}"}
    host.disk.fail(sector, 512)
    assert outcome(mend(host, "--parity", file)) == (3, [(sector, "unreadable")])


@pytest.mark.parametrize("cause", ["e2fsck", *["dd", "marginal"] * SOAK])
def test_an_inode_table_that_another_tool_wrote_over_stays_listed(rig, tmp_path, cause):
    disk = rig(16 * MIB, seed=None)
    run(*EXT4, disk.path)
    # A check is known by its stamp, in whole seconds, and may come in the same one as mkfs.
    run("tune2fs", "-T", "20200101", disk.path)
    run("blockdev", "--flushbufs", disk.path)
    table = int(run("dumpe2fs", disk.path).split("Inode table at ")[1].split("-")[0])
    disk.fail(sector := table * BLOCK + 2560, 512)
    scrubd = Daemon(tmp_path / "scrubd", disk, policy={"signatures": "on"})

    def data():
        (result,) = json.loads(scrubd.run("verify", disk.link, "--json").stdout)["disks"]
        return next(check["result"] for check in result["checks"] if check["name"] == "data")

    assert data() == "failed"
    if cause == "e2fsck":  # it answers yes to "Force rewrite?", and so clears the whole block
        run("e2fsck", "-fy", disk.path, check=False)
    elif cause == "dd":
        write_over(SimpleNamespace(disk=disk, sector=sector))
    else:
        disk.heal()
    assert (data() == "proven") == (cause == "marginal")
    scrubd.run("errors", disk.path, "--ack")
    assert data() == "proven"


def test_a_signature_of_zeros_that_were_given_up_does_not_heal_them(host):
    mend(host, "--zero", "--lose-data")
    host.scrubd.configure(policy={"signatures": "on"})
    for _ in range(2):  # the first could sign the zeros, and the second find that they match
        host.scrubd.run("verify", host.disk.path)
        assert host.listed() == [(host.sector, "corrupt")]
    host.scrubd.run("errors", "--ack")
    host.scrubd.run("verify", host.disk.path)

    assert outcome(restore(host, host.backups / "large")) == (0, [(host.sector, "healed")])
    (result,) = json.loads(host.scrubd.run("verify", host.disk.path, "--json").stdout)["disks"]
    assert {check["name"]: check["result"] for check in result["checks"]}["data"] == "proven"
