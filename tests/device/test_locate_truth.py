"""Filesystems and partition tables, at many offsets each, against an independent truth."""

import os

import pytest

from tests.conftest import SOAK
from tests.rigs import truth
from tests.rigs.filesystems import EXT4, mounted, partition, run
from tests.rigs.truth import MIB

GPT = "label: gpt\n2MiB,4MiB\n8MiB,48MiB\n"
MBR_WITH_LOGICALS = "label: dos\n2MiB,2MiB\n4MiB,56MiB,E\n5MiB,2MiB\n9MiB,48MiB\n"


@pytest.mark.parametrize(
    ("table", "number", "sector_bytes", "options"),
    [
        (GPT, 2, 512, ()),
        (GPT, 2, 4096, ("-O", "^extent,^64bit,^flex_bg")),
        (MBR_WITH_LOGICALS, 6, 512, ("-O", "meta_bg,^resize_inode", "-g", "2048")),
    ],
    ids=["gpt", "gpt-4Kn-indirect-blocks", "mbr-logical-meta_bg"],
)
def test_ext4_in_a_partition(plain_loop, tmp_path, table, number, sector_bytes, options):
    disk = plain_loop(64 * MIB, sector_bytes, partitions=True)
    parts = partition(disk, table)
    run(*EXT4, "-O", "^has_journal", parts[1] if number == 2 else parts[5])
    run(*EXT4, *options, parts[number])
    if number == 6:
        run(*EXT4, "-O", "^has_journal", parts[1])
    with mounted(parts[number], tmp_path / "m") as folder:
        truth.populate(folder, 24 * MIB)
        run("mount", "-o", "remount,ro", folder)
        seen = truth.verify(
            disk.path, disk.file, parts[number], folder, truth.sample(disk.path, 400)
        )
    assert min(seen[key] for key in ("ext4 file", "ext4 free", "ext4 metadata")) >= 20
    assert seen["partition free"] >= 20


def test_ext4_gives_the_same_answers_unmounted_and_as_an_image(plain_loop, tmp_path):
    disk = plain_loop(64 * MIB, partitions=True)
    part = partition(disk, GPT)[2]
    run(*EXT4, "-b", "1024", part)
    offsets = truth.sample(disk.path, 300)
    with mounted(part, tmp_path / "m") as folder:
        truth.populate(folder, 24 * MIB, paint=False)
        live = truth.located(disk.path, offsets)
    run("cp", disk.file, tmp_path / "copy.img")
    expected = [(a.kind, [p.removeprefix(folder) for p in a.paths]) for a in live.values()]
    assert sum(kind == "file" for kind, _ in expected) > 50
    for device in (disk.path, disk.file, str(tmp_path / "copy.img")):
        assert [(a.kind, a.paths) for a in truth.located(device, offsets).values()] == expected


@pytest.mark.parametrize("rmapbt", [0, 1])
def test_xfs(plain_loop, tmp_path, rmapbt):
    disk = plain_loop(300 * MIB)
    run("mkfs.xfs", "-qK", "-m", f"rmapbt={rmapbt},reflink=1", disk.path)
    with mounted(disk.path, tmp_path / "m") as folder:
        truth.populate(folder, 100 * MIB, paint=False)
        for number in range(30):  # so that a folder has blocks of its own
            os.symlink("nowhere", f"{folder}/{number:0100}")
        run("cp", "--reflink=always", f"{folder}/d1/e1/file1", f"{folder}/clone")
        run("mount", "-o", "remount,ro", folder)
        seen = truth.verify(disk.path, disk.file, disk.path, folder, truth.sample(disk.path, 400))
        offsets = truth.sample(disk.path, 400)
        live = truth.located(disk.path, offsets).values()
    assert min(seen[kind] for kind in ("file", "free", "metadata")) >= 20
    expected = [[p.removeprefix(folder) for p in a.paths] for a in live if a.kind == "file"]
    unmounted = truth.located(disk.path, offsets).values()
    # Each group sets a few free blocks aside for its own trees. The kernel calls those metadata.
    differing = [(a.kind, b.kind) for a, b in zip(unmounted, live, strict=True) if a.kind != b.kind]
    assert differing in ([], [("free", "metadata")])
    assert [a.paths for a in unmounted if a.kind == "file"] == expected


BTRFS_PROFILES = [("single", 1), ("raid10", 4), ("raid5", 3)]
BTRFS_PROFILES += [("dup", 1), ("raid0", 3), ("raid1", 2), ("raid6", 4)] * SOAK


@pytest.mark.parametrize(("profile", "count"), BTRFS_PROFILES)
def test_btrfs(plain_loop, tmp_path, profile, count):
    loops = [plain_loop(200 * MIB) for _ in range(count)]
    disks = [loop.path for loop in loops]
    run("mkfs.btrfs", "-qK", "-d", profile, "-m", "single" if count == 1 else "raid1", *disks)
    options = ",".join(["nodatasum", *(f"device={disk}" for disk in disks)])
    with mounted(disks[0], tmp_path / "m", "-o", options) as folder:
        run("btrfs", "subvolume", "create", f"{folder}/live")
        truth.populate(f"{folder}/live", 30 * MIB, paint=False)
        run("btrfs", "subvolume", "snapshot", "-r", f"{folder}/live", f"{folder}/live/d0/snap")
        run("mount", "-o", "remount,ro", folder)
        offsets = truth.sample(disks[-1], 1000)
        if profile in ("dup", "raid1", "raid10"):
            seen = truth.verify_by_content(disks[-1], folder, offsets)
        else:
            seen = truth.verify(disks[-1], loops[-1].file, disks[-1], folder, offsets)
    assert min(seen["file"], seen["free"]) >= 20
    assert bool(seen["redundancy"]) == (profile in ("raid5", "raid6"))
