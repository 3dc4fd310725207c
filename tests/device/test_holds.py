"""The daemon stands down for a busy array and on battery."""

import time

from scrubd.core.units import GIB
from tests.rigs.daemon import FLAT_OUT
from tests.rigs.drives import host_fixture, own_reads  # noqa: F401

SETTINGS = {
    "discover": True,
    "host_speed": "10MB/s",
    "policy": FLAT_OUT | {"smart_every": "off", "sleeps": False},
}


def test_a_member_is_held_while_its_array_rebuilds_or_is_degraded(rig, host, daemon):
    member, other = rig(GIB, seed=None), rig(GIB, seed=None)
    block = host.sata("sda", backing=member.path)
    host.sata("sdb", backing=other.path)
    array = host.md("md0", [block.partition(size_bytes=GIB // 2)]).set("md/sync_action", "recover")
    scrubd = daemon(**SETTINGS)
    scrubd.wait(lambda: len(other.reads()) > 5)
    assert (member.log(), scrubd.disk(block)["reason"]) == ([], "md0 is rebuilding")
    array.set("md/sync_action", "idle")
    scrubd.ask("ack")  # any command has the worker look again, which it otherwise does in 5 s
    scrubd.wait(member.reads)
    array.set("md/degraded", 1)
    scrubd.wait_for(block, state="held", reason="md0 is degraded")
    since_s = time.monotonic()
    scrubd.ask("now")
    scrubd.wait(lambda: len(own_reads(other, since_s)) > 10)
    assert own_reads(member, since_s) == []


def test_nothing_is_read_on_battery_and_reading_goes_on_with_the_mains(rig, host, daemon):
    disk = rig(GIB, seed=None)
    host.nvme("nvme0n1", backing=disk.path)
    host.battery(discharging=True)
    scrubd = daemon(**SETTINGS)
    scrubd.wait_for(state="held", reason="the host is on battery")
    time.sleep(1)
    assert disk.log() == []
    host.battery(discharging=False)
    scrubd.wait(disk.reads)
