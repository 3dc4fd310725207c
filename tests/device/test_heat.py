"""A hot disk gets no reads."""

import time

from scrubd.core.units import GIB
from tests.rigs.daemon import FLAT_OUT
from tests.rigs.drives import POLLED, host_fixture, own_reads  # noqa: F401

SLOW = "5MB/s"


def test_heat_stops_reads_until_three_degrees_cooler_also_in_acceleration_but_unknown_does_not(
    rig, fake_smartctl, daemon
):
    disk = rig(GIB, seed=None)
    drive = fake_smartctl.add(disk.path, temperature=55)
    scrubd = daemon(disk, policy=POLLED | FLAT_OUT, host_speed=SLOW)

    def is_read_at(celsius):
        drive.set(temperature=celsius)
        scrubd.wait(lambda: (scrubd.disk()["smart"] or {}).get("temperature_celsius", 0) == celsius)
        since_s = time.monotonic()
        if scrubd.disk()["state"] != "hot":
            return bool(scrubd.wait(lambda: own_reads(disk, since_s)))
        time.sleep(0.5)
        return bool(own_reads(disk, since_s))

    assert [is_read_at(celsius) for celsius in (55, 53, 52, 54)] == [False, False, True, True]
    drive.set(attributes={197: 8})
    assert not is_read_at(56)
    assert scrubd.disk()["phase"] == "accelerated"
    [event] = scrubd.wait(lambda: scrubd.events("hot"))
    assert "is too hot: 5" in event["message"]
    assert "no longer hot" not in scrubd.log()  # a rest of a few degrees does not end it
    assert is_read_at(None)
    assert scrubd.metric("scrubd_disk_smart_temperature_celsius") is None


def test_the_kernels_sensor_stops_a_hot_disk_without_smart_and_flash_may_be_warmer(
    rig, host, daemon
):
    hard_disk, flash = rig(GIB, seed=None), rig(GIB, seed=None)
    blocks = host.sata("sda", backing=hard_disk.path), host.nvme("nvme0n1", backing=flash.path)
    for block in blocks:
        block.temperature(60)
    policy = FLAT_OUT | {"smart_every": "off", "sleeps": False}
    scrubd = daemon(discover=True, policy=policy, host_speed=SLOW)
    scrubd.wait_for(blocks[0], state="hot")
    since_s = time.monotonic()
    scrubd.wait(lambda: len(own_reads(flash, since_s)) > 5)
    assert own_reads(hard_disk, since_s) == []
    scrubd.reload(policy=policy | {"max_temperature": "off"})
    scrubd.wait(lambda: own_reads(hard_disk, since_s))
