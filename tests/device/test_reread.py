"""What becomes of a file when its unreadable sector reads again, and scrubd has not mended it."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from scrubd.core.units import DAY_S
from tests.conftest import SOAK
from tests.life.filesystems import FILESYSTEMS
from tests.rigs.daemon import ONE_PASS, Daemon
from tests.rigs.filesystems import EXT4, first_byte, mounted, run
from tests.rigs.past import change_findings
from tests.rigs.truth import MIB, PAGE

NAMES = ("marginal", "padded", "zeroed", "restored", "deleted")


class Album:
    """A filesystem with a bad sector in each of some photos."""

    def __init__(self, rig, tmp_path, names, mkfs=EXT4, size_bytes=16 * MIB):
        self.disk, self.folder, self.backup = rig(size_bytes, seed=None), tmp_path / "m", tmp_path
        run(*mkfs, self.disk.path)
        with self.mounted():
            for name in names:
                (self.backup / name).write_bytes(
                    os.urandom(PAGE + 1 if name == "padded" else 4 * PAGE)
                )
                shutil.copy2(self.backup / name, self.folder)
            self.bad = {name: first_byte(f"{self.folder}/{name}") + PAGE + 512 for name in names}
        run("blockdev", "--flushbufs", self.disk.path)
        for offset in self.bad.values():
            self.disk.fail(offset, 512)

    def mounted(self):
        return mounted(self.disk.path, self.folder)

    def overwrite(self, name, source):
        where = f"of={self.disk.path}", f"seek={self.bad[name] // 512}"
        run("dd", f"if={source}", *where, "count=1", "oflag=direct")

    def statuses(self, scrubd):
        errors = json.loads(scrubd.run("errors", "--json").stdout)["errors"]
        by_offset = {error["offset_bytes"]: error["status"] for error in errors}
        return {name: by_offset[offset] for name, offset in self.bad.items()}


def test_the_zeros_past_the_end_of_a_file_on_ntfs_are_no_sign_of_a_write(rig, daemon, tmp_path):
    disk, ntfs = rig(16 * MIB, seed=None), FILESYSTEMS["ntfs"]
    ntfs.make(disk.path, disk.size_bytes)
    (tmp_path / "photo").write_bytes(photo := os.urandom(PAGE + 1))
    run("ntfscp", disk.path, tmp_path / "photo", "photo")
    run("blockdev", "--flushbufs", disk.path)
    disk.fail(disk.peek(0, disk.size_bytes).index(photo[:PAGE]) + PAGE + 512, 512)
    scrubd = daemon(disk, policy=ONE_PASS)
    scrubd.wait_for(passes=1, unreadable_bytes=512)
    scrubd.wait(lambda: all(error["locations"] for error in scrubd.ask("errors")["errors"]))
    disk.heal()
    scrubd.run("verify", disk.path)
    assert [error["status"] for error in scrubd.ask("errors")["errors"]] == ["healed"]


def test_only_a_file_whose_sector_was_written_over_stays_listed(rig, daemon, tmp_path):
    album = Album(rig, tmp_path, NAMES)
    scrubd = daemon(album.disk, policy=ONE_PASS)
    scrubd.wait_for(passes=1, unreadable_bytes=512 * len(NAMES))
    scrubd.wait(lambda: all(error["locations"] for error in scrubd.ask("errors")["errors"]))
    album.overwrite("zeroed", "/dev/zero")
    with album.mounted():
        shutil.copy2(tmp_path / "restored", album.folder)
        (album.folder / "deleted").unlink()
    album.disk.heal()
    assert scrubd.run("errors", "--recheck").returncode == 3
    assert album.statuses(scrubd) == dict.fromkeys(NAMES, "healed") | {"zeroed": "corrupt"}
    scrubd.wait(lambda: len(scrubd.events("healed")) + len(scrubd.events("corrupt")) > 1)
    assert "/zeroed on" in scrubd.run("errors").stdout


def test_the_zeros_that_fill_up_a_last_block_are_no_sign_of_a_loss(rig, daemon, tmp_path):
    album = Album(rig, tmp_path, ["padded"], ("mkfs.xfs", "-qK"), 300 * MIB)
    album.disk.fail(album.bad["padded"] - 512, PAGE)  # with the file's last byte
    album.bad["padded"] -= 512
    scrubd = daemon(album.disk, policy=ONE_PASS)
    scrubd.wait_for(passes=1, unreadable_bytes=PAGE)
    scrubd.wait(lambda: all(error["locations"] for error in scrubd.ask("errors")["errors"]))
    album.disk.heal()
    with album.mounted():
        (album.folder / "other").write_bytes(b"new")
    assert scrubd.run("errors", "--recheck").returncode == 0
    assert album.statuses(scrubd) == {"padded": "healed"}


@pytest.mark.parametrize(
    ("source", "status"), [("/dev/urandom", "corrupt"), *[(None, "healed")] * SOAK]
)
def test_on_a_shelf_disk_any_raw_write_leaves_a_doubt(rig, tmp_path, source, status):
    album = Album(rig, tmp_path, ["a"])
    scrubd = Daemon(tmp_path / "scrubd", album.disk)
    assert scrubd.run("verify", album.disk.link).returncode == 3
    album.overwrite("a", source) if source else album.disk.heal()
    scrubd.run("verify", album.disk.link)
    assert album.statuses(scrubd) == {"a": status}


@pytest.mark.parametrize("clock_error_s", [DAY_S, -200 * DAY_S])
def test_a_wrong_clock_at_the_finding_changes_no_fate(rig, daemon, tmp_path, clock_error_s):
    album = Album(rig, tmp_path, ["zeroed", "restored"])
    scrubd = daemon(album.disk, policy=ONE_PASS)
    scrubd.wait_for(passes=1, unreadable_bytes=1024)
    scrubd.wait(lambda: all(error["locations"] for error in scrubd.ask("errors")["errors"]))
    scrubd.stop()
    change_findings(scrubd, lambda f: replace(f, found_unix_s=f.found_unix_s + clock_error_s))
    album.overwrite("zeroed", "/dev/zero")
    with album.mounted():
        with (album.folder / "restored").open("r+b") as file:  # so that its blocks are not reused
            file.truncate(0)
            run("fallocate", "-l", "64K", album.folder / "filler")
        shutil.copy2(tmp_path / "restored", album.folder)
    album.disk.heal()
    scrubd.run("verify", album.disk.link)
    assert album.statuses(scrubd) == {"zeroed": "corrupt", "restored": "healed"}


def test_a_file_that_e2fsck_has_patched_stays_listed_until_it_is_restored(rig, tmp_path):
    album = Album(rig, tmp_path, ["a"])
    scrubd, device = Daemon(tmp_path / "scrubd", album.disk), album.disk.path
    scrubd.run("verify", device)
    export = scrubd.run("errors", device, "--format", "badblocks", "--block-size", str(PAGE))
    assert export.stdout.split() == [str(album.bad["a"] // PAGE)]
    assert "a listed block is in /a " in export.stderr
    Path(tmp_path, "bad.txt").write_text(export.stdout)
    run("e2fsck", "-fy", "-l", tmp_path / "bad.txt", device, check=False)
    album.disk.heal()
    for _ in range(2):
        assert scrubd.run("verify", device).returncode == 3
        assert album.statuses(scrubd) == {"a": "corrupt"}
        scrubd.run("errors", device, "--ack")
    with album.mounted():
        shutil.copy2(tmp_path / "a", album.folder)
    scrubd.run("verify", device)
    assert album.statuses(scrubd) == {"a": "healed"}


def test_a_lost_place_that_has_gone_bad_again_is_not_healed_with_its_file(rig, daemon, tmp_path):
    album = Album(rig, tmp_path, ["again", "sound"])
    scrubd = daemon(album.disk, policy=ONE_PASS)
    scrubd.wait_for(passes=1, unreadable_bytes=1024)
    scrubd.wait(lambda: all(error["locations"] for error in scrubd.ask("errors")["errors"]))
    for name in album.bad:
        album.overwrite(name, "/dev/zero")
    scrubd.run("errors", "--recheck")
    with album.mounted():
        for name in album.bad:
            (album.folder / name).unlink()
    album.disk.fail(album.bad["again"], 512)
    scrubd.run("errors", "--ack")
    scrubd.wait(lambda: album.statuses(scrubd)["sound"] == "healed")
    assert album.statuses(scrubd)["again"] == "corrupt"
