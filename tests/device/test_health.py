"""The verdict in a real daemon: what it does to the reads, and where it shows."""

import json

from scrubd.core.units import DAY_S, MIB
from tests.rigs.daemon import ONE_PASS
from tests.rigs.drives import POLLED, await_polls, host_fixture  # noqa: F401


def test_a_drive_that_expects_to_fail_is_not_read_until_resume_names_it(rig, fake_smartctl, daemon):
    disk = rig(4 * MIB)
    drive = fake_smartctl.add(disk.path, healthy=False, attributes={197: 624})
    scrubd = daemon(disk, policy=POLLED | ONE_PASS)
    scrubd.wait_for(state="failing")
    scrubd.run("errors", "--ack")
    scrubd.run("resume")
    scrubd.kill()
    scrubd.start()
    await_polls(drive)
    status = scrubd.run("status")
    assert (status.returncode, disk.reads()) == (3, [])
    assert "health: urgent. The drive expects to fail." in status.stdout
    assert scrubd.metric("scrubd_disk_health", level="urgent") == 1
    assert {event["level"] for event in scrubd.events("health")} == {"urgent"}

    scrubd.run("resume", disk.path)
    assert scrubd.wait_for(passes=1)["health"]["level"] == "urgent"
    assert scrubd.run("status").returncode == 3


def test_growth_moves_a_disk_from_watch_to_replace_in_every_command(rig, fake_smartctl, daemon):
    disk = rig(4 * MIB)
    drive = fake_smartctl.add(disk.path, attributes={5: 8}, power_on_hours=9000)
    scrubd = daemon(disk, policy=POLLED | {"first_pass": "off"})
    scrubd.wait(lambda: scrubd.disk()["health"]["level"] == "watch")
    assert round(scrubd.disk()["pace"]["pass_s"] / DAY_S) == 14
    assert scrubd.run("status").returncode == 0

    drive.set(attributes={5: 200})
    [event] = scrubd.wait(lambda: scrubd.events("health"))
    assert event["level"] == "replace" and "200 reallocated sectors" in event["message"]
    assert scrubd.run("status").returncode == 3
    scrubd.run("errors", "--ack")
    assert scrubd.run("status").returncode == 0
    smart = json.loads(scrubd.run("smart", disk.path, "--json").stdout)["health"]
    assert smart["reasons"] == scrubd.disk()["health"]["reasons"] == event["reasons"]


def test_the_risk_to_an_array_follows_its_disks(rig, host, fake_smartctl, daemon):
    blocks = [host.sata(f"sd{letter}", backing=rig(4 * MIB).path) for letter in "abc"]
    drives = [fake_smartctl.add(block.path) for block in blocks]
    host.md("md0", [block.partition() for block in blocks], level="raid5")
    scrubd = daemon(discover=True, policy=POLLED | ONE_PASS | {"sleeps": False})
    scrubd.wait(lambda: sum(bool(disk["smart"]) for disk in scrubd.disks()) == 3)
    sound = scrubd.metric("scrubd_array_loss_probability", array="md0")

    drives[1].set(attributes={197: 300})
    scrubd.wait(lambda: scrubd.events("health"))
    [array] = json.loads(scrubd.run("risk", "--json").stdout)["arrays"]
    assert array["loss_probability"] > 10 * sound == 10 * array["replace"]["loss_probability"]
    assert scrubd.metric("scrubd_array_loss_probability", array="md0") > 10 * sound
    assert f"--replace {blocks[1].path}1 --with NEW" in scrubd.run("risk").stdout
