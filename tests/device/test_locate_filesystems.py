"""What is peculiar to XFS and btrfs."""

import os
import re
from pathlib import Path

import pytest

from scrubd.core.ranges import Extent, RangeSet
from scrubd.stack.location import locate, locate_findings
from scrubd.stack.repair import carry_out, plan_repair
from tests.conftest import SOAK
from tests.rigs.filesystems import EXT4, first_byte, mounted, run
from tests.rigs.truth import MIB, PAGE

BTRFS_KINDS = [(), ("--mixed",), *([("-O", "^skinny-metadata")] if SOAK else [])]


def sectors_holding(file, content):
    image, found = Path(file).read_bytes(), []
    while (at := image.find(content, found[-1].end if found else 0)) >= 0:
        found.append(Extent(at - at % 512, at - at % 512 + 512))
    return found


def write(path, content):
    Path(path).write_bytes(content)
    run("sync", "-f", path)
    return content


def test_btrfs_names_a_compressed_file_in_mounted_and_unmounted_subvolumes(plain_loop, tmp_path):
    disk, noise = plain_loop(128 * MIB), os.urandom(4 * PAGE)
    run("mkfs.btrfs", "-qK", disk.path)
    with mounted(disk.path, tmp_path / "top", "-o", "compress-force=lzo") as top:
        run("btrfs", "subvolume", "create", f"{top}/@home")
        write(f"{top}/@home/a\nb", bytes(20 * PAGE) + noise)
        run("btrfs", "subvolume", "snapshot", f"{top}/@home", f"{top}/monday")
    with mounted(disk.path, tmp_path / "home", "-o", "subvol=@home") as home:
        (answer,) = locate(disk.path, sectors_holding(disk.file, noise[-PAGE // 2 :][:32]))
    assert answer.paths == [f"{home}/a\nb", "/monday/a\nb"]
    assert answer.to_json("")["unmounted_paths"] == ["/monday/a\nb"]


def test_btrfs_does_not_condemn_a_file_for_space_that_it_has_only_reserved(plain_loop, tmp_path):
    disk, noise = plain_loop(128 * MIB), os.urandom(PAGE)
    run("mkfs.btrfs", "-qK", disk.path)
    with mounted(disk.path, tmp_path / "m") as folder:
        run("fallocate", "-l", "6M", f"{folder}/a")
        with open(f"{folder}/a", "r+b") as file:
            os.pwrite(file.fileno(), noise, 3 * MIB)
        run("sync", "-f", folder)
        ((written, _),) = sectors_holding(disk.file, noise[:32])
        answers = locate(disk.path, [Extent(written - 3 * MIB, written + 3 * MIB)])
    assert [(a.kind, a.extent.length) for a in answers] == [
        ("free", 3 * MIB),
        ("file", PAGE),
        ("free", 3 * MIB - PAGE),
    ]


@pytest.mark.parametrize("options", BTRFS_KINDS, ids=str)
def test_btrfs_tells_metadata_from_the_unused_room_beside_it(plain_loop, tmp_path, options):
    disk = plain_loop(128 * MIB)
    run("mkfs.btrfs", "-qK", *options, disk.path)
    with mounted(disk.path, tmp_path / "m") as folder:
        for number in range(40):  # each commit leaves old nodes behind
            write(f"{folder}/{number}", bytes(1500))
        run("mount", "-o", "remount,ro", folder)
        answers = locate(disk.path, [Extent(MIB, 60 * MIB)])
        unused = [answer.extent for answer in answers if answer.kind == "free"]
        job = plan_repair(disk.path, [Extent(unused[-1].start, unused[-1].start + 512)])[0]
    dump = run("btrfs", "inspect-internal", "dump-tree", disk.path)
    live = set(map(int, re.findall(r"(?m)^(?:leaf|node) (\d+)", dump)))
    node_bytes = PAGE if "--mixed" in options else 4 * PAGE
    image = Path(disk.file).read_bytes()
    # A node starts with a checksum, the filesystem's id, and its own address.
    truth = RangeSet.of(
        Extent(at, at + node_bytes)
        for at in range(MIB, 60 * MIB, PAGE)
        if int.from_bytes(image[at + 48 : at + 56], "little") in live
    )
    assert truth == RangeSet.of(answer.extent for answer in answers if answer.kind == "metadata")
    assert job.refusal.advice.startswith("no layer rewrites free space")


def test_another_btrfs_of_which_only_a_file_is_mounted_is_passed_over(plain_loop, tmp_path):
    other, disk = (plain_loop(128 * MIB).path for _ in range(2))
    for device in (other, disk):
        run("mkfs.btrfs", "-qK", device)
    (tmp_path / "file").touch()
    with mounted(other, tmp_path / "other") as folder:
        write(f"{folder}/a", b"")
        run("mount", "--bind", f"{folder}/a", tmp_path / "file")
    try:
        (answer,) = locate(disk, [Extent(120 * MIB, 120 * MIB + 512)])
    finally:
        run("umount", tmp_path / "file")
    assert "not mounted" in answer.what


@pytest.mark.parametrize(("options", "cause"), [("degraded", "degraded"), ("ro", "read-only")])
def test_a_btrfs_that_cannot_mend_itself_is_refused(plain_loop, tmp_path, options, cause):
    first, second = (plain_loop(128 * MIB) for _ in range(2))
    run("mkfs.btrfs", "-qK", "-d", "raid1", "-m", "raid1", first.path, second.path)
    with mounted(first.path, tmp_path / "m", "-o", f"device={second.path}") as folder:
        content = write(f"{folder}/a", os.urandom(4 * PAGE))
    if options == "degraded":
        run("wipefs", "-qa", second.path)
        run("btrfs", "device", "scan", "--forget", first.path)
    (sector,) = sectors_holding(first.file, content[:32])
    with mounted(first.path, folder, "-o", options):
        (job,) = plan_repair(first.path, [sector])
        (result,) = carry_out(first.path, job)
        ((corrupt,),) = locate_findings(first.path, [(sector, "corrupt")], 60)
    assert result.status == "refused"
    assert cause in result.message
    assert "scrubd repair" not in corrupt.advice


def test_of_several_files_in_a_corrupt_segment_none_is_said_to_be_the_one(plain_loop, tmp_path):
    disk = plain_loop(16 * MIB)
    run(*EXT4, disk.path)
    with mounted(disk.path, tmp_path / "m") as folder:
        write(f"{folder}/a", os.urandom(PAGE))
        start = first_byte(f"{folder}/a")
    findings = [(Extent(start, start + n * PAGE), "corrupt") for n in (1, 2)]
    alone, shared = (locate_findings(disk.path, [one], 60)[0][0].summary for one in findings)
    assert (" is damaged" in alone, " may be damaged" in shared) == (True, True)


def test_an_unmounted_xfs_gives_odd_names_whole_and_nothing_if_it_was_cut_off(plain_loop, tmp_path):
    disk, name = plain_loop(300 * MIB), 'a\n8  128  regular  0x0   1 "\udcff (good)'
    run("mkfs.xfs", "-qK", disk.path)
    with mounted(disk.path, tmp_path / "m") as folder:
        Path(folder, name).write_bytes(b"x" * 4096)
        place = [Extent(start := first_byte(f"{folder}/{name}"), start + 512)]
        run("cp", "--sparse=always", disk.file, tmp_path / "cut-off.img")
    assert [(one.kind, one.paths) for one in locate(disk.path, place)] == [("file", [f"/{name}"])]
    (answer,) = locate(str(tmp_path / "cut-off.img"), place)
    assert (answer.kind, "journal" in answer.what) == ("unknown", True)


def test_xfs_finds_a_file_past_unreadable_inodes_and_calls_nothing_else_a_file(rig, tmp_path):
    disk = rig(300 * MIB, seed=None)
    run("mkfs.xfs", "-qK", "-m", "rmapbt=0", disk.path)
    with mounted(disk.path, tmp_path / "m") as folder:
        for number in range(200):
            Path(folder, f"empty{number}").touch()
        write(f"{folder}/a", os.urandom(PAGE))
        photo = first_byte(f"{folder}/a")
        inodes = os.stat(f"{folder}/empty100").st_ino * 512  # true in the first group
    disk.fail(inodes, 512)
    with mounted(disk.path, folder, "-o", "ro"):
        answers = locate(disk.path, [Extent(at, at + 512) for at in (inodes, photo)])
    assert [(a.kind, a.paths) for a in answers] == [("unknown", []), ("file", [f"{folder}/a"])]
