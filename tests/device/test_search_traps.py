"""No search through a filesystem's metadata reads a known trap, wherever that lies."""

import os
import re

import pytest

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import KIB, MIB
from scrubd.linux.known_traps import keeping_off
from scrubd.stack.location import locate
from scrubd.stack.queries import LABELS_BYTES
from tests.rigs.filesystems import EXT4, first_byte, mounted, run
from tests.rigs.mending import sick_fixture  # noqa: F401

BLOCK = 4 * KIB
PIECES = 8  # more than an inode holds, so that the file gets a tree


def debugfs(disk, *commands):
    return run("debugfs", "-w", "-f", "-", disk.path, stdin="\n".join(commands) + "\n")


@pytest.fixture
def ext4(rig, tmp_path):
    """A disk with a file, a folder, a tree of extents and an inode table, all far apart."""
    disk = rig(48 * MIB, seed=None)
    run(*EXT4, "-g", "8192", "-N", "64", "-O", "^flex_bg,^has_journal,^resize_inode", disk.path)
    (filler := tmp_path / "filler").write_bytes(os.urandom(4 * MIB))
    with (holes := tmp_path / "holes").open("wb") as file:
        for piece in range(PIECES):
            file.seek(2 * piece * BLOCK)
            file.write(os.urandom(BLOCK))
    debugfs(
        disk,
        *(f"write {filler} photo", "mkdir folder", f"write {filler} film"),
        *(f"write {holes} holes", f"write {filler} last"),
    )

    def block(command, pattern):
        return int(re.search(pattern, debugfs(disk, command))[1]) * BLOCK

    places = {
        "photo": block("bmap photo 0", r"\n(\d+)"),
        "file": block("bmap film 512", r"\n(\d+)"),
        "folder": block("bmap folder 0", r"\n(\d+)"),
        "tree": block("stat holes", r"\(ETB0\):(\d+)"),
        "inodes": block("stats", r"(?s)Group +1:.*?inode table at (\d+)"),
        "free": 40 * MIB,
    }
    run("blockdev", "--setra", "256", "--flushbufs", disk.path)
    disk.clear_log()
    return disk, places


@pytest.fixture
def xfs(rig, tmp_path):
    """The same, and with so many holes that the list of free space is a tree as well."""
    disk, top = rig(400 * MIB, seed=None), tmp_path / "top"
    run("mkfs.xfs", "-qK", "-d", "agcount=3", "-l", "agnum=2", disk.path)
    with mounted(disk.path, top):
        (top / "photo").write_bytes(os.urandom(4 * MIB))
        for name in ("first", "folder"):  # each goes to the next allocation group
            (top / name).mkdir()
        small = {f"folder/{letter}": BLOCK for letter in "abcdefghijklmnop"}  # beside the inodes
        large = ("film", "folder/holes", "folder/" + "a" * 250, "folder/" + "b" * 250)
        for name, size_bytes in (small | dict.fromkeys(large, 5 * MIB)).items():
            with (top / name).open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, size_bytes)
        punches = (("-c", f"fpunch {2 * n * BLOCK} {BLOCK}") for n in range(600))
        run("xfs_io", *(word for punch in punches for word in punch), top / "folder/holes")
        places = {"photo": first_byte(f"{top}/photo"), "file": first_byte(f"{top}/film") + 3 * MIB}

    def place(*commands):
        script = "\n".join([*commands, "daddr\n"])
        return int(run("xfs_db", "-r", disk.path, stdin=script).split()[-1]) * 512

    places |= {
        "folder": place("path /folder", "dblock 0"),
        "tree": place("path /folder/holes", "addr u3.bmbt.ptrs[1]"),
        "inodes": place("path /folder") // BLOCK * BLOCK,
        "list of free space": place("agf 1", "addr bnoroot", "addr ptrs[2]"),
        "free": 390 * MIB,
    }
    run("blockdev", "--setra", "8", disk.path)
    return disk, places


@pytest.mark.parametrize("filesystem", ["ext4", "xfs"])
def test_it_is_searched_only_if_its_trap_is_in_no_metadata(request, filesystem):
    disk, places = request.getfixturevalue(filesystem)
    photo = places.pop("photo")
    assert min(places.values()) > LABELS_BYTES
    for place, offset in places.items():
        run("blockdev", "--flushbufs", disk.path)
        disk.clear_log()
        trap = Extent(offset, offset + BLOCK)
        with keeping_off(lambda trap=trap: {disk.path: RangeSet.of([trap])}):
            [found] = locate(disk.path, [Extent(photo, photo + 512)])
        assert not any(trap.overlaps(Extent(at, at + n)) for at, n in disk.read_ranges()), place
        if place in ("file", "free"):
            assert found.paths == ["/photo"], place
        else:
            assert (found.kind, "--read-traps" in found.advice) == ("unknown", True), place


def test_the_gaps_of_a_partition_table_are_sampled_round_a_trap(rig):
    disk = rig(16 * MIB, seed=None)
    run("sfdisk", "-q", "--no-reread", "--no-tell-kernel", disk.path, stdin="2048,2048\n")
    trap = Extent(12 * MIB, 13 * MIB)
    disk.clear_log()
    with keeping_off(lambda: {disk.path: RangeSet.of([trap])}):
        [found] = locate(disk.path, [Extent(5 * MIB, 5 * MIB + 512)])
    assert "no partition" in found.what
    assert not any(trap.overlaps(Extent(at, at + size)) for at, size in disk.read_ranges())


@pytest.mark.parametrize(
    ("kind", "answer"), [("ext4", "file"), ("xfs", "file"), ("btrfs", "unknown")]
)
def test_a_mounted_filesystem_is_searched_only_if_that_is_shown_to_be_safe(sick, kind, answer):
    """This btrfs is so small that its data and its metadata share their chunks."""
    host = sick(kind)
    at = host.disk.peek(0, 32 * MIB).index((host.backups / "large").read_bytes()[2 * MIB :][:BLOCK])
    with keeping_off(lambda: {host.disk.path: RangeSet.of([Extent(at + BLOCK, at + 2 * BLOCK)])}):
        [found] = locate(host.disk.path, [Extent(at, at + 512)])
    assert (found.kind, "--read-traps" in found.advice) == (answer, answer == "unknown")
