"""Plain bad sectors and marginal ones are told from traps."""

import errno
import itertools

import pytest

from scrubd.core.ranges import Extent
from scrubd.core.reads import Outcome, ReadResult, Way
from scrubd.core.units import KIB, MIB, MINUTE_S
from tests.rigs.simulation import Simulation, Trap, hardware, policy_of

AT = 5 * MIB + 70_144
SECTOR = Extent(AT, AT + 512)


def recheck(simulation):
    simulation.scrubber.recheck([SECTOR])
    simulation.run_for(10 * MINUTE_S)
    return [(found.extent, found.trap) for found in simulation.scrubber.findings.of("unreadable")]


def scrub(disk):
    policy = policy_of("region: 4MiB, revisit: off, accelerate_for: off, first_pass: 1ms")
    return Simulation(disk, policy)


def trapped(trap):
    return scrub(hardware(32 * MIB, traps=[trap])).run_passes()


def test_a_trap_that_resets_no_more_shrinks_to_its_bad_sectors():
    simulation = trapped(Trap(SECTOR))
    bad = [SECTOR.shifted(-8192), SECTOR.shifted(MIB // 2)]
    simulation.disk.traps = []
    for sector in bad:
        simulation.disk.bad.add(sector)
    assert recheck(simulation) == [(sector, False) for sector in bad]


def test_a_trap_behind_a_bad_sector_stays_one_and_is_sprung_once():
    simulation = trapped(trap := Trap(SECTOR))
    simulation.disk.bad.add(bad := SECTOR.shifted(-8192))
    read = simulation.disk.read
    # A drive gives up at the first bad sector of a read, and so does not get to the trap.
    simulation.disk.read = lambda extent, now_s: read(
        bad if extent.overlaps(bad) else extent, now_s
    )
    (first, is_trap), (rest, is_still_trap) = recheck(simulation)
    assert (first, is_trap, rest.overlaps(SECTOR), is_still_trap) == (bad, False, True, True)
    assert trap.sprung == 3


@pytest.mark.parametrize("failures", [(1, 0), (1, 1, 0), (1, 0, 1, 1), (1, 1, 1, 0)])
def test_a_sector_that_fails_most_reads_makes_no_trap(failures):
    """It cannot serve as the good place that shows whether the link is up."""
    disk, fails = hardware(8 * MIB), itertools.cycle(failures)
    disk.cable_share = lambda extent: extent.overlaps(SECTOR) and next(fails)
    findings = scrub(disk).run_passes(3).scrubber.findings
    assert {(finding.extent, finding.trap) for finding in findings} == {(SECTOR, False)}


def stall_once_at_each(disk, offsets):
    """The commands that read these time out, one after another, and work the next time."""
    read = disk.read

    def stalling(extent, now_s):
        result = ReadResult(extent, *read(extent, now_s))
        if not (result.ok and offsets and extent.start <= offsets[0] < extent.end):
            return result[1:]
        command = Extent(at := offsets.pop(0), at + 1).widened(64 * KIB).clipped(extent)
        changes = {"outcome": Outcome.BAD, "duration_s": 31.0, "errno": errno.EIO}
        named = None if result.way is Way.PLAIN else command
        return result._replace(**changes, timed_out=True, failed_part=named)[1:]

    disk.read = stalling


@pytest.mark.parametrize(
    "offsets",
    [
        pytest.param([AT + 200 * KIB, AT + 500 * KIB], id="among the many commands of a search"),
        pytest.param([MIB, 7 * MIB, 7 * MIB], id="on a link that has timed out elsewhere"),
    ],
)
def test_two_timeouts_by_chance_make_no_trap(offsets):
    disk = hardware(8 * MIB, bad=[(AT, 512)], sd_tries=6)
    stall_once_at_each(disk, waiting := list(offsets))
    findings = scrub(disk).run_passes().scrubber.findings
    assert ([(found.extent, found.trap) for found in findings], waiting) == ([(SECTOR, False)], [])
