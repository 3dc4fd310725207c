"""What is written just before a proof, or during it, must not be read from the drive's cache."""

import pytest

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import MIB
from scrubd.policy.faults.cache import EMPTYING_BYTES
from scrubd.policy.idle import UNUSED
from tests.unit.policy.test_drive_cache import found, scrub

WRITE = UNUSED._replace(wrote=True, touched=True, requests=1)
PLACE = Extent(MIB, MIB + 512)


def emptied_bytes(simulation):
    return sum(size for reason, size in simulation.bytes_by_reason.items() if "cache" in reason)


@pytest.mark.parametrize("at", [0, 200 * MIB])
def test_a_verification_of_a_small_drive_gets_past_the_cache_too(at):
    simulation = scrub(256 * MIB, False, cache_bytes=64 * MIB, bad=[(at, 512)])
    simulation.disk.cache.keep(Extent(at, at + MIB))
    simulation.scrubber.begin_verifying()
    assert simulation.run_passes().findings() == [(at, 512)]


@pytest.mark.parametrize("after_bytes", [400 * MIB, EMPTYING_BYTES])
def test_a_place_that_is_written_again_before_its_proof_is_not_healed(after_bytes):
    simulation = found(False, [PLACE])
    simulation.disk.cache.keep(PLACE)
    simulation.scrubber.recheck([PLACE])
    cache = simulation.scrubber.triage.cache
    simulation.run_until(
        lambda: emptied_bytes(simulation) >= after_bytes or not cache.may_hold(PLACE), 5000
    )
    simulation.disk.cache.keep(PLACE)
    simulation.scrubber.note_use(WRITE, simulation.now_s)
    simulation.run_until(lambda: simulation.scrubber.settled)
    assert (simulation.findings(), simulation.findings("healed")) == ([(MIB, 512)], [])


def test_a_proof_ends_on_a_disk_that_others_keep_writing_to():
    simulation = found(False, [PLACE])
    simulation.disk.bad = RangeSet()
    simulation.scrubber.recheck([PLACE])
    while simulation.findings():
        simulation.scrubber.triage.cache.note_others_write()
        simulation.step()
        assert emptied_bytes(simulation) <= 2 * EMPTYING_BYTES + MIB
