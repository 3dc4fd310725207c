"""Where a disk's parity may lie, and the room that it is given there."""

import errno
import os
from contextlib import nullcontext

import pytest

from scrubd.core.units import GIB, MIB
from scrubd.linux.disk import Disk
from scrubd.protect.parity.store import placing
from scrubd.protect.parity.store.files import IndexHeader, Shape, index_path, room_bytes
from scrubd.protect.parity.store.index import Index
from scrubd.protect.parity.store.making import make_ready

DISK = Disk("one", "/nowhere", size_bytes=GIB)
ROOM_BYTES = room_bytes(GIB, MIB)


@pytest.fixture
def free(monkeypatch):
    """Have every folder lie on a filesystem of 1000 MiB, with so much of it free."""

    def leave(free_bytes):
        space = os.statvfs_result((1, 1, 1000 * MIB, free_bytes, free_bytes, 0, 0, 0, 0, 255))
        monkeypatch.setattr(os, "statvfs", lambda path: space)

    return leave


def refusal(folder):
    return placing.refusal(DISK, str(folder), "/state", MIB)


def test_a_tenth_stays_free_once_the_other_stores_have_all_their_room(tmp_path, free):
    free(100 * MIB + ROOM_BYTES)
    assert refusal(tmp_path) is None
    with (tmp_path / "other.columns").open("wb") as unreserved:
        unreserved.truncate(MIB)
    assert "a tenth" in refusal(tmp_path).cause


def test_a_folder_under_a_mount_point_of_fstab_needs_that_mount(tmp_path, free, monkeypatch):
    free(900 * MIB)
    monkeypatch.setattr(placing, "read_text", lambda _: f"# a b c\nLABEL=x {tmp_path} xfs nofail")
    assert f"{tmp_path} is not mounted" in refusal(tmp_path).cause


def test_a_filesystem_that_runs_full_gets_its_room_back(tmp_path, free, monkeypatch):
    def run_full(descriptor, offset_bytes, length_bytes):
        os.ftruncate(descriptor, MIB)
        raise OSError(errno.ENOSPC, "full")

    free(900 * MIB)
    monkeypatch.setattr(os, "posix_fallocate", run_full)
    state_dir = str(tmp_path / "state")
    index = Index.create(index_path(state_dir, DISK.id), IndexHeader(Shape(MIB, 1024, 1), GIB))
    with pytest.raises(OSError) as caught:
        make_ready(DISK, str(tmp_path), state_dir, index, nullcontext)
    assert placing.obstacle_of(caught.value, str(tmp_path)).kind == "full"
    assert [store.stat().st_size for store in tmp_path.glob("*.columns")] == [0]
