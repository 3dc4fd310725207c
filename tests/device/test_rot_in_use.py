"""Rot on a filesystem that stays mounted, and gets new files, deletions and edits."""

import json
import mmap
import os
from pathlib import Path

import pytest

from scrubd.core.units import KIB, MIB
from tests.conftest import SOAK
from tests.device.test_signatures_daemon import write_at
from tests.rigs.filesystems import first_byte, mounted, run
from tests.rigs.shelf import contents, shelf_disk_fixture  # noqa: F401

FILMS = [f"film-{number:02}" for number in range(24)]
NOTES = [f"note-{number:02}" for number in range(40)]
FILM_BYTES, NOTE_BYTES = 3 * MIB, 12 * KIB


def verify(scrubd, device):
    [result] = json.loads(scrubd.run("verify", device, "--json").stdout)["disks"]
    return result


def rot(disk, offset_bytes):
    with disk.image.open("r+b") as image:
        old = os.pread(image.fileno(), 1, offset_bytes)
        os.pwrite(image.fileno(), bytes([old[0] ^ 4]), offset_bytes)


def named(result):
    return {Path(path).name for path in result["corrupt_files"]}


def use(top):
    for name in (FILMS[-1], *NOTES[::8]):
        (top / name).unlink()
    run("sync", "-f", top)
    for number in range(3):
        (top / f"new-{number}").write_bytes(contents(number, 2 * MIB + 5000))
        (top / f"short-{number}").write_bytes(contents(number, 5000))
    for name in NOTES[2::8]:
        with (top / name).open("r+b") as file:
            file.write(b"edited")
    with (top / FILMS[-2]).open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[MIB : MIB + 6] = b"mapped"
    (top / FILMS[-3]).rename(top / "renamed")
    run("sync", "-f", top)
    run("fstrim", top, check=False)


@pytest.fixture
def idle_folder(tmp_path):
    """Parity gives way to other users of its disk, and the other tests keep this machine's busy."""
    with mounted("tmpfs", tmp_path / "parity", "-t", "tmpfs") as folder:
        yield folder


@pytest.mark.parametrize(
    ("kind", "setting"),
    [("ext4-inodes", "parity"), *[("xfs", "parity"), ("xfs", "signatures")] * SOAK],
)
def test_rot_is_named_on_a_mounted_disk_and_its_use_raises_no_alarm(
    idle_folder, shelf_disk, daemon, kind, setting
):
    disk = shelf_disk(kind, FILMS, FILM_BYTES)
    with disk.elsewhere() as top:
        for name in NOTES:
            (top / name).write_bytes(contents(name, NOTE_BYTES))
    device = disk.plug()
    policy = {setting: idle_folder if setting == "parity" else "on"}
    scrubd = daemon(device, policy=policy | {"first_pass": "off", "idle_wait": "0ms"})
    assert verify(scrubd, device)["verdict"] == "passed"
    with mounted(device, disk.point, "-o", "lazytime"):
        use(top := disk.point)
        rotten = FILMS[:20] + NOTES[3:20:8] * (setting == "parity")
        places = [
            first_byte(top / name) + (3 * MIB // 2 if name in FILMS else 5000) for name in rotten
        ]
        for offset_bytes in places:
            rot(disk, offset_bytes)
        for _ in range(2):
            result = verify(scrubd, device)
            assert named(result) == set(rotten)
            left = [
                result["differences"][f"{key}_bytes"] for key in ("doubtful", "unshown", "unsorted")
            ]
            assert left == [0, 0, 0]
            (top / NOTES[2]).write_bytes(b"again")
            run("sync", "-f", top)
        if setting == "parity":
            assert scrubd.errors("corrupt") == [(at - at % 4096, 4096) for at in sorted(places)]
            rot(disk, places[-1])  # the old bytes are back, although their neighbours are new
            assert named(verify(scrubd, device)) == set(rotten[:-1])


def test_deleting_an_innocent_suspect_does_not_clear_the_damaged_one(shelf_disk, daemon):
    disk = shelf_disk(names=NOTES[:8], file_bytes=MIB // 4)
    device = disk.plug()
    scrubd = daemon(device, policy={"first_pass": "off", "signatures": "on", "sleeps": True})
    assert verify(scrubd, device)["verdict"] == "passed"
    disk.flip(damaged := NOTES[4], 1000)
    suspects = named(verify(scrubd, device))
    assert suspects > {damaged}
    scrubd.run("errors", device, "--ack")
    with mounted(device, disk.point):
        (disk.point / (innocent := min(suspects - {damaged}))).unlink()
        run("sync", "-f", disk.point)
        for _ in range(2):
            left = named(verify(scrubd, device))
            assert damaged in left and innocent not in left
            (disk.point / "new").write_bytes(contents("new", MIB // 4))
            run("sync", "-f", disk.point)
        (disk.point / damaged).unlink()
        for name in left - {damaged}:
            (disk.point / name).touch()
        run("sync", "-f", disk.point)
        assert not verify(scrubd, device)["corrupt_bytes"]


def test_a_write_next_to_a_bad_sector_that_a_scan_has_found_keeps_no_verification_waiting(
    rig, daemon
):
    disk = rig(8 * MIB)
    scrubd = daemon(disk, policy={"first_pass": "off", "signatures": "on", "sleeps": True})
    assert verify(scrubd, disk.path)["verdict"] == "passed"
    disk.fail(2 * MIB + 4096, 512)
    assert scrubd.run("scan", disk.path).returncode == 3
    write_at(disk.path, 3 * MIB, bytes(4096))
    result = verify(scrubd, disk.path)
    assert (result["verdict"], result["differences"]["unclear_bytes"]) == ("failed", MIB)
