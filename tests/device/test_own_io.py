"""scrubd tells its own I/O from that of others, and all of its own gives way to theirs."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psutil
import pytest

from scrubd.core.ranges import Extent
from scrubd.core.units import GIB, MIB
from scrubd.linux.io.device import Device
from scrubd.reader.traffic import TrafficWatch
from tests.rigs.daemon import FLAT_OUT, ONE_PASS
from tests.rigs.drives import POLLED, host_fixture, own_reads, use  # noqa: F401
from tests.rigs.filesystems import EXT4, partition, run
from tests.rigs.needs import find_tool
from tests.rigs.sysfs_parts import FakeBlock
from tests.rigs.wait import wait_until

SLEEPER = {"sleeps": True, "linger": "3s"}
SEARCH_BYTES = 5 * 512
# It reads on and on until the file is removed, and then lets the real one answer.
SLOW_DEBUGFS = """#!{python} -IS
import mmap, os, sys
fd = os.open(sys.argv[-1], os.O_RDONLY | os.O_DIRECT)
while os.path.exists({flag!r}):
    os.preadv(fd, [mmap.mmap(-1, {length})], 0)
os.execv({real!r}, sys.argv)
"""


@pytest.fixture
def long_search(rig, tmp_path):
    """Give a disk with a bad sector, the daemon's environment, and what lets the search end."""
    disk, flag, tool = rig(32 * MIB, seed=None), tmp_path / "flag", tmp_path / "bin" / "debugfs"
    run(*EXT4, disk.path)
    disk.fail(30 * MIB, 512)
    disk.slow(0, 512, delay_s=0.005)
    flag.touch()
    tool.parent.mkdir()
    python, real = os.path.realpath(sys.executable), find_tool("debugfs")
    tool.write_text(
        SLOW_DEBUGFS.format(python=python, flag=str(flag), length=SEARCH_BYTES, real=real)
    )
    tool.chmod(0o755)
    yield disk, {"PATH": f"{tool.parent}:{os.environ['PATH']}"}, flag.unlink
    flag.unlink(missing_ok=True)


def searched(disk):
    return sum(read.length == SEARCH_BYTES for read in disk.log())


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


def test_two_partitions_of_one_sleeper_do_not_prolong_each_others_ride(rig, daemon):
    disk = rig(8 * GIB, seed=None, partitions=True)
    parts = partition(disk, "label: gpt\n1MiB,4GiB\n,\n").values()
    disk.slow(delay_s=0.02)
    scrubd = daemon(*parts, policy=SLEEPER)

    def asleep():
        return [one["state"] for one in scrubd.disks()] == ["asleep"] * 2

    scrubd.wait(asleep)
    disk.clear_log()
    use(disk)
    scrubd.wait(lambda: own_reads(disk), "the ride")
    scrubd.wait(asleep, "its end", timeout_s=20)


def test_polls_that_the_kernel_counts_as_reads_prolong_no_ride(rig, fake_smartctl, daemon):
    disk = rig(8 * GIB, seed=None)
    disk.slow(delay_s=0.02)
    drive = fake_smartctl.add(disk.path, counted_as_read=True)
    scrubd = daemon(disk, policy=SLEEPER | POLLED)
    scrubd.wait(lambda: len(drive.calls()) > 1, "a poll in the ride")
    scrubd.wait_for(state="asleep", timeout_s=20)


def test_one_read_during_the_power_check_of_a_sleeper_starts_a_ride(rig, fake_smartctl, daemon):
    disk = rig(4 * MIB)
    standby = {"output": "Device is in STANDBY mode, exit(3)\n", "exit_status": 3}
    drive = fake_smartctl.add(disk.path, delay_s=1, **standby)
    scrubd = daemon(disk, policy=POLLED | {"sleeps": True})
    scrubd.wait(drive.calls)
    use(disk)
    scrubd.wait_for(passes=1, timeout_s=20)


def test_an_sd_card_is_scrubbed_although_the_kernel_suspends_it(rig, host, daemon):
    card, device = "platform/mmc0/mmc0:0001", {"power/runtime_status": "suspended"}
    backing = rig(4 * MIB).path
    FakeBlock(host, "mmcblk0", f"{card}/block", card, device, backing=backing, rotational=False)
    assert not daemon(discover=True, policy=ONE_PASS).wait_for(passes=1, timeout_s=20)["sleeps"]


@pytest.mark.usefixtures("real_processes")
def test_the_search_stops_for_other_io_but_not_for_the_scrub(long_search, daemon):
    disk, env, let_end = long_search
    scrubd = daemon(disk, policy=FLAT_OUT | {"busy_share": "0%", "idle_wait": "500ms"}, env=env)
    scrubd.wait(lambda: searched(disk) > 100, "the search", timeout_s=20)
    tool = psutil.Process(scrubd.process.pid).children(recursive=True)[-1]
    scrubd.wait(lambda: use(disk) and tool.status() == psutil.STATUS_STOPPED, "a stop", 20)
    disk.clear_log()
    for _ in range(100):
        use(disk)
    assert searched(disk) == 0
    let_end()
    assert scrubd.wait(lambda: scrubd.ask("errors")["errors"][0]["locations"])[0]["kind"] == "free"


def test_the_search_prolongs_no_ride(long_search, daemon):
    disk, env, _ = long_search
    scrubd = daemon(disk, policy=ONE_PASS | SLEEPER, env=env)
    scrubd.wait_for(state="asleep")
    use(disk)
    scrubd.wait(lambda: searched(disk), "the search")
    scrubd.wait_for(state="asleep", timeout_s=20)
