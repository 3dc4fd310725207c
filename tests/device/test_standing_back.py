"""The real counters tell the gate of a job that keeps meeting scrubd's reads."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from scrubd.config.settings import Policy
from scrubd.core.ranges import Extent
from scrubd.core.units import KIB, MIB
from scrubd.linux.io.device import Device
from scrubd.reader.scan import IdleWaiter, Scan
from scrubd.reader.traffic import TrafficWatch
from tests.rigs.daemon import FLAT_OUT
from tests.rigs.drives import use
from tests.rigs.wait import wait_until

SEGMENT_BYTES = 256 * KIB


@pytest.fixture
def disk(rig):
    disk = rig(8 * MIB)
    disk.slow(delay_s=0.03)
    return disk


def segments_read(disk):
    return sum(request.length == SEGMENT_BYTES for request in disk.log())


def use_until_left_alone(disk):
    """Use the disk every 0.4 s, until three pauses in a row have gone unused."""
    wait_until(lambda: segments_read(disk))
    counts = []
    while len(counts) < 4 or counts[-4] != counts[-1]:
        assert len(counts) < 20, "it reads in every pause"
        use(disk)
        time.sleep(0.4)
        counts.append(segments_read(disk))
    return counts[-1]


def test_the_daemon_stands_back_says_so_and_goes_on_after_the_job(disk, daemon):
    scrubd = daemon(disk, policy=FLAT_OUT | {"segment": "256KiB"})
    count = use_until_left_alone(disk)
    with ThreadPoolExecutor() as pool:
        told = pool.submit(scrubd.wait, lambda: "standing back" in scrubd.disk(disk)["reason"])
        while not told.done():
            use(disk)
            time.sleep(0.3)
    told.result()
    scrubd.wait(lambda: segments_read(disk) > count + 5)


def test_a_scan_that_yields_stands_back_and_then_ends(disk):
    watch = TrafficWatch([str(disk.loop.sysfs)])
    with Device(disk.path) as device, closing(watch), ThreadPoolExecutor() as pool:
        scan = Scan(device, None, watch, IdleWaiter(Policy()))
        scanning = pool.submit(scan.run, [Extent(0, SEGMENT_BYTES)] * 100)
        assert use_until_left_alone(disk) < 100
        scanning.result()
    assert scan.complete


def test_verify_says_once_why_it_is_slow(disk, daemon):
    scrubd = daemon(disk, policy={"segment": "256KiB"})
    scrubd.wait(lambda: segments_read(disk))
    disk.slow(delay_s=0.1)
    with ThreadPoolExecutor() as pool:
        verifying = pool.submit(scrubd.run, "verify", disk.path)
        scrubd.wait(lambda: segments_read(disk) > 2)
        use_until_left_alone(disk)
    said = verifying.result()
    assert (said.stdout + said.stderr).count("stands back") == 1
