"""NTFS, as ntfs-3g writes it."""

import os
import re
from pathlib import Path

import pytest

from scrubd.core.ranges import Extent
from scrubd.stack.location import locate
from tests.rigs.filesystems import mounted, run
from tests.rigs.needs import need_tools
from tests.rigs.truth import MIB, PAGE, located, populate, sample, verify_by_content

MARK = b"the-block-to-lose"
NAME = "two\nlines, \x1b[2J and \N{SNOWMAN}"


def ntfs_3g(device, folder):
    need_tools("ntfs-3g")
    return mounted(device, folder, "-t", "ntfs-3g")


def at(device, offset):
    (location,) = locate(device, [Extent(offset, offset + 512)])
    return location


def offset_of(device, content):
    return Path(device).read_bytes().index(content) // 512 * 512


@pytest.mark.parametrize(("sector_bytes", "cluster_bytes"), [(512, 512), (4096, 4096)])
def test_each_sector_is_given_to_the_file_that_holds_it(
    plain_loop, tmp_path, sector_bytes, cluster_bytes
):
    device = plain_loop(12 * MIB, sector_bytes).path
    run("mkntfs", "-qQ", "-c", cluster_bytes, device)
    with ntfs_3g(device, tmp_path / "m") as folder:
        populate(folder, 4 * MIB, paint=False)
        os.system(f"sync {device}")
        offsets = sample(device, 400)
        assert verify_by_content(device, folder, offsets).keys() == {"file", "free", "metadata"}
        names = {offset: one.paths for offset, one in located(device, offsets).items()}
    for offset, one in located(device, offsets).items():
        assert [os.path.normpath(folder + path) for path in one.paths] == names[offset]


def test_a_file_with_more_pieces_and_names_than_one_record_holds(plain_loop, tmp_path):
    device = plain_loop(12 * MIB).path
    run("mkntfs", "-qQ", device)
    with ntfs_3g(device, tmp_path / "m") as folder:
        paths = [f"{folder}/{NAME} {n:02}" for n in range(20)]
        with open(paths[0], "wb", buffering=0) as file:
            for n in range(600):
                os.pwrite(file.fileno(), MARK if n == 599 else b"x", 2 * n * PAGE)
            for path in paths[1:]:
                os.link(paths[0], path)
            os.fsync(file.fileno())
        assert at(device, offset_of(device, MARK)).paths == paths


def test_a_file_whose_record_is_unreadable_is_not_taken_for_free_space(rig, tmp_path):
    disk = rig(8 * MIB, seed=None)
    run("mkntfs", "-qQ", disk.path)
    with ntfs_3g(disk.path, tmp_path / "m") as folder:
        for name in ("lost", "kept"):
            Path(folder, name).write_bytes((MARK + name.encode()).ljust(PAGE))
    lost, kept = (offset_of(disk.path, MARK + name) for name in (b"lost", b"kept"))
    records = re.finditer(b"FILE0.{1019}", disk.peek(0, MIB), re.DOTALL)
    record = next(one.start() for one in records if "lost".encode("utf-16-le") in one[0][:400])
    disk.fail(record, 512)
    assert (at(disk.path, lost).kind, at(disk.path, kept).paths) == ("unknown", ["/kept"])
    assert "master file table" in at(disk.path, record).summary
    assert "chkdsk" in at(disk.path, record).summary
