"""Other programs' commands that scrubd advises, each run as it is printed."""

import json
import os
import re
import subprocess

from scrubd.core.ranges import Extent
from scrubd.mend.writing.journal import MendJournal, Padding
from scrubd.stack.location import locate, locate_findings
from tests.conftest import soak_only
from tests.rigs.albums import album_fixture  # noqa: F401
from tests.rigs.filesystems import EXT4, first_byte, mounted, run
from tests.rigs.mending import BLOCK, MIB


def paste(command):
    done = subprocess.run(
        ["bash", "-c", f"PATH=$PATH:/usr/sbin; {command}"], capture_output=True, text=True
    )
    assert done.returncode == 0, done
    return done.stdout


def at(device, offset):
    (location,) = locate(str(device), [Extent(offset, offset + 512)])
    return location


def test_a_scrub_rewrites_what_is_corrupt_on_btrfs(rig, tmp_path):
    disk, data = rig(256 * MIB, seed=None), os.urandom(4 * BLOCK)
    run("mkfs.btrfs", "-qfK", "-d", "dup", "-m", "dup", disk.path)
    with mounted(disk.path, tmp_path / "m") as folder:
        (tmp_path / "m/file").write_bytes(data)
        run("sync", "-f", folder)
        written = ((one.offset, disk.peek(one.offset, len(data))) for one in disk.writes())
        offset = next(offset for offset, there in written if there == data)
        disk.corrupt(offset)
        ((location,),) = locate_findings(disk.path, [(Extent(offset, offset + 512), "corrupt")], 60)

        paste(location.next_step("disk").command)

        assert disk.peek(offset, len(data)) == data
    paste(f"btrfs check {disk.path}")


def test_a_check_lets_free_space_be_told_again(tmp_path):
    image = tmp_path / "image"
    run(*EXT4, image, "16M")
    run("debugfs", "-w", "-R", "ssv state 3", image)
    (command,) = re.findall(r"e2fsck -f", at(image, 12 * MIB).advice)

    paste(f"{command} -p {image}")  # -p stands in for a terminal

    assert at(image, 12 * MIB).kind == "free"


def test_a_file_under_another_mount_is_found_by_its_inode(album):
    disk = album("xfs")
    disk.add_photos("photos", 1, BLOCK)
    path = disk.mount / "photos/IMG_0000.jpg"
    offset = first_byte(path)
    with mounted("none", path.parent, "-t", "tmpfs"):
        location = at(disk.disk.path, offset)
    (options,) = re.findall(r"find (-.*)", location.advice)

    assert paste(f"find {disk.mount} {options} {location.what.split()[1]}").split() == [str(path)]


@soak_only
def test_the_note_of_a_file_that_is_gone_can_be_removed(album):
    disk = album()
    disk.unmount()
    disk.damage(12 * MIB)
    (error,) = json.loads(disk.run("scrubd errors --json").stdout)["errors"]
    journal = MendJournal(str(disk.config.parent / "state"), error["disk"])
    with journal.locked():
        journal.note_padding(Padding(str(disk.mount / "gone"), 0, 12, 1, BLOCK))

    (command,) = re.findall(r"(?m)^ +(rm .*)", disk.mend("--zero", "--yes").stdout)
    paste(command)

    assert disk.mend("--zero", "--yes").returncode == 0
