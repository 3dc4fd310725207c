"""What faults cost a scripted drive, by its own log, with the kernel's retries in between."""

import errno
import functools
import time

import pytest

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import DAY_S, GIB, HOUR_S, MIB
from scrubd.linux.io.device import Device
from scrubd.policy.smart.report import SmartReport
from scrubd.reader.scan import Scan
from tests.drive import BUSES
from tests.drive.kernel import Kernel
from tests.rigs.simulation import Simulation, hardware, policy_of

SIZE, BAD = 4 * MIB, 700
SECTOR = Extent(BAD * 4096, (BAD + 1) * 4096)
VAGUE = [(0x03, 0, 0), (0x0B, 0, 0), (0x04, 0, 0)]


@pytest.fixture
def attach(monkeypatch, tmp_path):
    return functools.partial(Kernel, monkeypatch, tmp_path, size_bytes=SIZE, read_ahead_bytes=0)


def scan_of(kernel):
    report = SmartReport(physical_sector_bytes=None if kernel.bus == "bot" else 4096)
    with Device(kernel.path) as device:
        scan = Scan(device, 256, ask_smart=lambda: report)
        scan.run(Extent(at, at + MIB) for at in range(0, SIZE, MIB))
    return scan.policy


def places(policy):
    return [(f.extent, f.status, f.exact, f.trap) for f in policy.findings]


def scrub(disk):
    policy = policy_of("region: 4MiB, revisit: off, accelerate_for: off, first_pass: 1ms")
    return Simulation(disk, policy)


@pytest.mark.parametrize("bus", BUSES)
@pytest.mark.parametrize("fail_s", [0.1, 3, 28])
def test_a_lone_bad_sector_costs_three_failed_commands(attach, bus, fail_s):
    kernel = attach(bus, fail_s=fail_s)
    kernel.drive.bad.add(BAD)
    policy = scan_of(kernel)
    assert places(policy) == [(SECTOR, "unreadable", True, False)]
    assert len(kernel.unit.failed) == policy.triage.log.failed_reads == 3


@pytest.mark.parametrize("sense", VAGUE)
@pytest.mark.parametrize("fail_s", [3, 28])
@pytest.mark.parametrize(("bus", "counts_timeouts"), [("bot", True), ("hba", False)])
def test_vague_sense_costs_the_first_reads_retries_and_four_more(
    attach, bus, counts_timeouts, fail_s, sense
):
    kernel = attach(bus, fail_s=fail_s, read_error=sense, tells_address=False)
    if not counts_timeouts:
        (kernel.sysfs / "device/iotmo_cnt").unlink()
    kernel.drive.bad.add(BAD)
    policy, failed = scan_of(kernel), kernel.unit.failed
    assert places(policy) == [(SECTOR, "unreadable", True, False)]
    retries = sum(entry["count"] > 128 for entry in failed)
    assert len({entry["lba"] for entry in failed[:retries]}) == 1
    assert len(failed) == policy.triage.log.failed_reads <= retries + 3 + (not counts_timeouts)
    assert not policy.triage.log.link.erratic(time.monotonic())


def test_a_bridge_that_names_the_wrong_sector_misleads_nobody(attach):
    kernel = attach()
    kernel.drive.bad.add(BAD)
    fail = kernel.drive._fail
    kernel.drive._fail = lambda lba, data: fail(lba - 8, data)
    assert places(scan_of(kernel)) == [(SECTOR, "unreadable", True, False)]
    assert len(kernel.unit.failed) == 4


def test_runs_and_neighbours_are_found_from_the_drives_addresses(attach):
    kernel, bad = attach(), [255, 256, 300, 302, 303, 304, 1023]
    kernel.drive.bad.update(bad)
    wanted = RangeSet.of(Extent(n * 4096, (n + 1) * 4096) for n in bad)
    assert scan_of(kernel).findings.unreadable == wanted


def test_a_place_that_outlasts_the_timeout_is_a_trap_after_one_more_command(attach):
    kernel = attach(fail_s=40)
    kernel.drive.bad.add(BAD)
    assert places(scan_of(kernel)) == [((2 * MIB, 3 * MIB), "unreadable", False, True)]
    assert [entry["count"] for entry in kernel.unit.failed] == [2048] * 5 + [128]


@pytest.mark.parametrize("failed_read_s", [26, 180])
def test_a_medium_error_is_never_a_timeout(failed_read_s):
    disk = hardware(8 * MIB, 512, 4096, [(SECTOR.start, 4096)], failed_read_s=failed_read_s)
    assert places(scrub(disk).run_passes().scrubber) == [(SECTOR, "unreadable", True, False)]


@pytest.mark.parametrize("repeats", [False, True])
def test_a_read_that_works_after_a_hidden_reset_is_a_strike_and_the_drive_rests(repeats):
    simulation = scrub(hardware(8 * MIB, slow=RangeSet.of([SECTOR]), slow_s=31))
    simulation.run_until(lambda: simulation.memory.faults.strikes.places)
    if not repeats:
        simulation.disk.slow = RangeSet()
    struck_s = simulation.now_s
    simulation.log.clear()
    simulation.run_passes()
    assert simulation.log[0].time_s >= struck_s + 60
    assert sum(read.extent.overlaps(SECTOR) for read in simulation.log) == 1
    assert [f.trap for f in simulation.scrubber.findings] == [True] * repeats


@pytest.mark.parametrize("size", [GIB, 4096 * GIB])
@pytest.mark.parametrize("shares", [(0.001, 1), (0.3, 0.6)])
def test_a_locked_range_that_is_refused_slowly_is_known_after_few_reads(size, shares):
    lock = tuple(int(share * size) // 4096 * 4096 for share in shares)
    bad = [(lock[0], lock[1] - lock[0])]
    disk = hardware(size, 512, 4096, bad, bad_errno=errno.EIO, failed_read_s=0.15)
    disk.smart_is_clean = True
    simulation = Simulation(disk, policy_of("first_pass: 1ms"), keep_log=False)
    simulation.run_until(lambda: simulation.memory.locked or simulation.findings())
    assert (list(simulation.memory.locked), simulation.findings()) == ([lock], [])
    assert simulation.failed_reads <= 22


def test_a_narrow_gap_between_two_locked_ranges_is_read_in_the_end():
    locked = RangeSet([MIB, 110 * MIB, 118 * MIB, 256 * MIB])
    simulation = scrub(hardware(256 * MIB, 512, 4096, locked=locked, smart_is_clean=True))
    assert simulation.run_for(3 * DAY_S + HOUR_S).memory.locked == locked
    assert 112 * MIB in RangeSet.of(read.extent for read in simulation.log if read.ok)


@pytest.mark.parametrize("fail_s", [3, 28])
@pytest.mark.parametrize(("number", "first_cost"), [(errno.ENODATA, 3), (errno.EIO, 6 + 4)])
def test_the_daemon_probes_a_known_sector_with_one_command(fail_s, number, first_cost):
    disk = hardware(8 * MIB, 512, 4096, [(SECTOR.start, 4096)], sd_tries=6, bad_errno=number)
    disk.failed_read_s = fail_s
    simulation = scrub(disk).run_passes()
    assert places(simulation.scrubber) == [(SECTOR, "unreadable", True, False)]
    assert simulation.memory.faults.failed_reads == (cost := disk.failed_commands) <= first_cost
    simulation.run_passes(2)
    assert simulation.memory.faults.failed_reads == disk.failed_commands == cost + 2


def test_a_command_probes_with_one_command(attach):
    kernel = attach("bot", read_error=(0x04, 0, 0))
    kernel.drive.bad.add(BAD)
    with Device(kernel.path) as device:
        scan = Scan(device, 256, suspect=RangeSet.of([SECTOR]))
        assert not (scan.read(SECTOR).ok or scan.read(SECTOR.widened(MIB)).ok)
    assert len(kernel.unit.failed) == 2


def test_larger_sectors_than_were_stored_do_not_restart_the_pass():
    simulation = scrub(disk := hardware(8 * MIB, bad=[(7 * MIB, 4096)], sd_tries=6))
    simulation.run_until(lambda: simulation.passes.step == 3)
    disk.geometry = disk.geometry.with_sectors_of(4096)
    simulation.restart()
    assert simulation.passes.step == 3
    assert (simulation.run_passes().findings(), disk.failed_commands) == ([(7 * MIB, 4096)], 3)


def test_sectors_that_only_smart_knows_of_are_taken_whole(attach):
    kernel = attach(tells_physical=False)
    kernel.drive.bad.add(BAD)
    simulation = scrub(disk := hardware(SIZE, bad=[(SECTOR.start, 4096)], sd_tries=6))
    simulation.scrubber.note_drive_sectors(4096)
    assert places(scan_of(kernel)) == places(simulation.run_passes().scrubber)
    assert len(kernel.unit.failed) == disk.failed_commands == 3
