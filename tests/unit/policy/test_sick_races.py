"""Faults that meet at an awkward moment, which a real daemon meets only now and then."""

import pytest

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.reads import Outcome
from scrubd.core.units import KIB, MIB, MINUTE_S
from tests.rigs.simulation import Simulation, Trap, hardware, policy_of

SIZE = 32 * MIB
SEGMENT = Extent(5 * MIB, 6 * MIB)
SECTOR = Extent(5 * MIB + 4096, 5 * MIB + 4608)


def scrub(disk):
    policy = policy_of("region: 4MiB, revisit: off, accelerate_for: off, first_pass: 1ms")
    return Simulation(disk, policy)


@pytest.mark.parametrize("reads_before_it_goes", [(0, 0), (0, 2), (2, 0), (2, 8), (8, 0)])
def test_a_disk_that_fails_reads_and_then_leaves_its_bus_is_a_trap_at_the_second_time(
    reads_before_it_goes,
):
    simulation = scrub(disk := hardware(SIZE, traps=[trap := Trap(SECTOR)]))
    for sprung, reads in enumerate(reads_before_it_goes, 1):
        simulation.run_until(lambda sprung=sprung: trap.sprung == sprung)
        for _ in range(reads):
            simulation.step()
        simulation.scrubber.abandon(simulation.now_s)
        simulation.now_s = disk.down_until_s
    simulation.run_passes()
    assert [(f.extent, f.trap) for f in simulation.scrubber.findings] == [(SEGMENT, True)]
    assert trap.sprung == 2


@pytest.mark.parametrize("disturbed", [{1}, {2}, {1, 2}])
def test_a_slow_place_is_named_although_other_reads_disturb_some_of_its_own(disturbed):
    disk = hardware(SIZE, slow=RangeSet.of([SECTOR]))
    plain_read, slow_reads = disk.read, []

    def read(extent, now_s):
        outcome, duration_s = plain_read(extent, now_s)
        slow_reads.extend([extent] * extent.overlaps(SECTOR))
        return outcome, duration_s, None, None, duration_s > 1 and len(slow_reads) in disturbed

    disk.read = read
    [place] = scrub(disk).run_passes().run_for(MINUTE_S).scrubber.findings
    assert (place.reason, place.extent.overlaps(SECTOR)) == ("slow", True)


def test_a_failure_of_the_read_that_a_slow_one_is_compared_with_is_not_lost():
    disk = hardware(SIZE, slow=RangeSet.of([SECTOR]))
    plain_read, seen, failed = disk.read, set(), []

    def read(extent, now_s):
        if extent.length == MIB and extent in seen and not failed:
            failed.append(extent)
            return Outcome.BAD, 0.01
        seen.add(extent)
        return plain_read(extent, now_s)

    disk.read = read
    findings = scrub(disk).run_passes().run_for(MINUTE_S).scrubber.findings
    assert [f.extent for f in findings if f.reason == "intermittent"] == failed != []


def test_outages_at_different_reads_of_one_narrowing_make_no_trap():
    simulation = scrub(disk := hardware(SIZE, bad=[(SEGMENT.end - 4096, 512)]))
    for cell in (3, 9, 15, 21):
        before = SEGMENT.start + cell * 32 * KIB
        simulation.run_until(
            lambda at=before: [r.extent.start for r in simulation.log[-1:]] == [at]
        )
        disk.down_until_s = simulation.now_s + 2
    assert simulation.run_passes().findings() == [(SEGMENT.end - 4096, 512)]


@pytest.mark.parametrize("every", [10, 25])
def test_timeouts_that_fall_anywhere_make_no_slow_place(every):
    disk = hardware(SIZE)
    plain_read = disk.read

    def read(extent, now_s):
        outcome, duration_s = plain_read(extent, now_s)
        return outcome, duration_s + 2 * (disk.reads % every == 0)

    disk.read = read
    assert list(scrub(disk).run_passes().run_for(MINUTE_S).scrubber.findings) == []
