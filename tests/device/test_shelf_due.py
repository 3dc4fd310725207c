"""Unplugged disks in `status`, and how they fall due."""

import json

from scrubd.core.units import MIB
from tests.rigs.daemon import ONE_PASS
from tests.rigs.drives import host_fixture  # noqa: F401

POLICY = ONE_PASS | {"smart_every": "off", "sleeps": False}


def entries(due):
    return [{"match": {"serial": "WX11"}, "shelf_due": due}, {"serial": "WX22"}]


def due_by_serial(scrubd):
    disks = json.loads(scrubd.run("status", "--json").stdout)["disks"]
    return {disk["serial"]: disk["due"] for disk in disks}


def test_unplugged_disks_are_told_apart_and_one_falls_due_with_the_daemon_up_or_down(
    rig, host, daemon
):
    first = host.usb("sda", serial="WX11", backing=rig(4 * MIB).path)
    second = host.usb("sdb", serial="WX22", backing=rig(4 * MIB).path)
    first.describe(ID_FS_LABEL_ENC=r"My\x20Book")
    part = second.partition(size_bytes=MIB)
    scrubd = daemon(*entries("1ms"), policy=POLICY)
    part.describe(ID_FS_LABEL_ENC=r"My\x20Book\x1b")
    scrubd.wait_for("WX22", passes=1, label="My Book\x1b")
    disk_id = scrubd.wait_for("WX11", passes=1, due=False)["id"]
    scrubd.stop()
    first.remove()
    second.remove()
    assert due_by_serial(scrubd) == {"WX11": True, "WX22": False}

    scrubd.start()
    assert due_by_serial(scrubd) == {"WX11": True, "WX22": False}
    assert scrubd.metric("scrubd_disk_due", disk=disk_id) == 1
    shown = scrubd.run("status")
    assert (shown.returncode, shown.stderr) == (0, "")
    assert "My Book (WX11)" in shown.stdout and r"My Book\x1b (WX22)" in shown.stdout
    assert f"scrubd verify {disk_id}" in shown.stdout and shown.stdout.count("scrubd verify") == 1
    assert "sda" not in shown.stdout + scrubd.run("status", "My Book").stdout
    assert "matches nothing" not in scrubd.log() + scrubd.run("plan").stderr

    scrubd.reload(disks=[*entries("never"), {"serial": "WX33"}])
    assert not scrubd.disk("WX11")["due"]
    [warning] = scrubd.ask("status")["warnings"]
    assert "matches nothing" in warning and "WX33" in warning
