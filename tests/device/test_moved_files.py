"""What a disk in use goes through: files are moved, space is trimmed, and writes never end."""

import os
import threading
from contextlib import contextmanager

import pytest

from scrubd.core.units import KIB, MIB
from tests.conftest import soak_only
from tests.device.test_parity_again import assert_refused, shelf  # noqa: F401
from tests.device.test_rot_in_use import idle_folder, named, rot, verify  # noqa: F401
from tests.life.filesystems import FILESYSTEMS
from tests.rigs.filesystems import first_byte, mounted, run
from tests.rigs.parity import noise, overwrite
from tests.rigs.shelf import contents, shelf_disk_fixture  # noqa: F401

AT_ONCE = {"first_pass": "off", "idle_wait": "0ms"}
NOTES = [f"note-{number}" for number in range(6)]


@pytest.mark.parametrize("onto", ["zeros", "old data"])
def test_small_files_that_were_moved_do_not_keep_the_old_parity_file(shelf, onto):  # noqa: F811
    with shelf.mounted() as top:
        if onto == "old data":
            (top / "filler").write_bytes(noise(9 * MIB, seed=1))
            run("sync", "-f", top)
            (top / "filler").unlink()
        assert shelf.make("--accept-changes").code == 0
        for name in ("table", "note", "tiny"):
            FILESYSTEMS["ext4"].move(top / name)
            assert first_byte(top / name) != shelf.starts[name]
        assert shelf.make().code == 0
        (top / "new").write_bytes(b"new")
        start = first_byte(top / "table")
        for at in range(start, start + 40 * KIB, 512):
            shelf.disk.corrupt(at)
        assert_refused(shelf, naming="/table")


def write_in_pieces(path, data, piece_bytes):
    with path.open("wb", buffering=0) as file:
        starts = range(0, len(data), piece_bytes)
        for at in [*starts[::-2], *starts[-2::-2]]:
            os.pwrite(file.fileno(), data[at : at + piece_bytes], at)
            os.fsync(file.fileno())


def test_fstrim_and_e4defrag_raise_no_alarm_and_hide_no_rot(
    idle_folder,  # noqa: F811
    shelf_disk,
    daemon,
):
    disk = shelf_disk(names=["film", "gone"], file_bytes=3 * MIB)
    hollow = bytes(2 * MIB + 8192).join(contents(n, 300 * KIB) for n in range(3))
    pieces = {"large": contents("large", 3 * MIB), "small": contents("small", 24 * KIB)}
    pieces["hollow"] = hollow
    with disk.elsewhere() as top:
        for name in NOTES:
            (top / name).write_bytes(contents(name, 12 * KIB))
        for name, data in pieces.items():
            write_in_pieces(top / name, data, max(len(data) // 24 // 4096, 1) * 4096)
    device = disk.plug()
    scrubd = daemon(device, policy=AT_ONCE | {"parity": idle_folder})
    assert verify(scrubd, device)["verdict"] == "passed"
    with mounted(device, top := disk.point):
        before, gone = [first_byte(top / name) for name in pieces], first_byte(top / "gone")
        (top / "gone").unlink()
        run("e4defrag", *(top / name for name in pieces))
        assert not set(before) & {first_byte(top / name) for name in pieces}
        run("fstrim", top)
        with disk.image.open("rb") as image:
            assert contents("gone")[:64] != os.pread(image.fileno(), 64, gone)
        rotten = {"film": MIB, NOTES[2]: 5000}
        for name, at in rotten.items():
            rot(disk, first_byte(top / name) + at)
        result = verify(scrubd, device)
        assert named(result) == set(rotten) and result["corrupt_bytes"] == 8 * KIB
        for name, at in rotten.items():
            rot(disk, first_byte(top / name) + at)
        assert not named(verify(scrubd, device))
        left = [
            result["differences"][f"{key}_bytes"] for key in ("doubtful", "unshown", "unsorted")
        ]
        assert left == [0, 0, 0]


@soak_only
def test_rot_beside_a_write_is_named_once_the_parity_is_back(shelf_disk, daemon, tmp_path):
    disk = shelf_disk(names=NOTES, file_bytes=12 * KIB)
    with mounted("tmpfs", tmp_path / "fast", "-t", "tmpfs") as fast:
        os.mkdir(folder := f"{fast}/parity")
        device = disk.plug()
        scrubd = daemon(device, policy=AT_ONCE | {"parity": folder})
        assert verify(scrubd, device)["verdict"] == "passed"
        with mounted(device, disk.point):
            overwrite(disk.point / NOTES[1], 0, b"edited")
            rot(disk, first_byte(disk.point / NOTES[2]) + 5000)
            os.rename(folder, away := f"{fast}/away")
            assert verify(scrubd, device)["verdict"] == "incomplete"
            os.rename(away, folder)
            assert named(verify(scrubd, device)) == {NOTES[2]}


@contextmanager
def steadily_written(path):
    def write():
        with path.open("r+b", buffering=0) as file:
            while not ended.wait(0.05):
                os.pwrite(file.fileno(), os.urandom(100), 5000)
                os.fsync(file.fileno())

    ended, writer = threading.Event(), threading.Thread(target=write)
    writer.start()
    try:
        yield
    finally:
        ended.set()
        writer.join()


@soak_only
def test_a_steadily_written_disk_passes_and_comes_to_rest(
    idle_folder,  # noqa: F811
    shelf_disk,
    daemon,
):
    disk = shelf_disk(names=["table"], file_bytes=3 * MIB)
    device = disk.plug()
    scrubd = daemon(device, policy=AT_ONCE | {"parity": idle_folder})
    assert verify(scrubd, device)["verdict"] == "passed"
    with mounted(device, disk.point), steadily_written(disk.point / "table"):
        result = verify(scrubd, device)
    assert [check["text"] for check in result["checks"] if check["result"] != "proven"] == []
    assert not scrubd.disk()["differences"]["unsorted_bytes"]
