"""A USB disk is signed, changed elsewhere, and verified, with the daemon running throughout."""

import pytest

from tests.rigs.filesystems import run
from tests.rigs.shelf import ShelfDisk, contents

CONFIG = """
discover: false
state_dir: /var/tmp/shelf/state
socket: /run/shelf.sock
metrics: {listen: off}
policy: {signatures: on, smart_every: off, shelf_due: 1s}
disks: [{match: {serial: "SHELF*"}}]
"""
LABELLERS = {"ext4": "e2label", "ntfs": "ntfslabel"}
scrubd = "scrubd {} -c /var/tmp/shelf/scrubd.yaml".format


@pytest.fixture
def running(guest):
    guest.put("/var/tmp/shelf/scrubd.yaml", CONFIG)
    guest.run(f"systemd-run --unit=shelf --collect --service-type=notify {scrubd('run')}")
    yield guest
    guest.run("systemctl stop shelf; rm -r /var/tmp/shelf")


@pytest.mark.vm_full
@pytest.mark.parametrize("kind", LABELLERS)
def test_exactly_the_damaged_file_is_named(running, tmp_path, kind):
    guest, serial = running, f"SHELF{kind}1"
    disk = ShelfDisk(tmp_path, kind, ("one", "two", "three"))
    run(LABELLERS[kind], disk.image, "my photos")

    def verify():
        with guest.plugged_into_usb(disk.image, serial):
            done = guest.run(scrubd("verify --json 'my photos'"), check=False)
        [result] = done.json()["disks"]
        return done.code, result["corrupt_files"], bool(result["differences"]["written"])

    assert verify() == (0, [], False)
    guest.wait_until(f"journalctl -u shelf | grep 'unplugged disk is due.*{serial}'")
    shown = guest.run(scrubd("status"))
    assert f"my photos ({serial})" in shown.stdout and not shown.stderr
    with disk.elsewhere() as top:
        (top / "new").write_bytes(contents("new"))
    assert verify() == (0, [], True)
    with disk.elsewhere() as top:
        (top / "newer").write_bytes(contents("newer"))
    disk.flip("two")
    assert verify() == (3, ["/two"], True)
