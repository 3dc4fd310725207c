"""scrubd tells its own I/O from that of others, and all of its own gives way to theirs."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from scrubd.core.ranges import Extent
from scrubd.linux.io.device import Device
from scrubd.reader.traffic import TrafficWatch
from scrubd.units import MIB
from tests.rigs.drives import use
from tests.rigs.wait import wait_until


def test_a_slow_read_is_disturbed_only_if_others_used_the_disk_meanwhile(rig):
    disk, place = rig(4 * MIB), Extent(2 * MIB, 3 * MIB)
    disk.slow(place.start, 512, delay_s=0.3)
    with Device(disk.path) as device, closing(TrafficWatch([str(disk.loop.sysfs)])) as watch:
        watch.look()
        assert not watch.read(device, place).disturbed
        disk.hang(place.start, 512)
        with ThreadPoolExecutor() as pool:
            reading = pool.submit(watch.read, device, place)
            wait_until(disk.in_flight)
            use(disk)
            disk.release()
        assert reading.result().disturbed
        assert watch.look().read
