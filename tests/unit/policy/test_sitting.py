"""A disk that is read in one sitting gets one staggered round, and then is read by address."""

from hypothesis import given
from hypothesis import strategies as st

from scrubd.core.ranges import Extent
from scrubd.core.units import DAY_S, MIB
from scrubd.policy.decisions import Drive
from scrubd.policy.schedule.order import Layout
from scrubd.policy.schedule.passes import Passes
from tests.rigs.simulation import Simulation, hardware, policy_of

SITTING = [0, 4, 8, 1, 2, 3, 5, 6, 7, 9, 10, 11]


def small_disk(policy="", **more):
    disk = hardware(12 * MIB)
    return Simulation(disk, policy_of(f"region: 4MiB, {policy}"), **more)


def starts(simulation):
    return [request.extent.start // MIB for request in simulation.log]


def read_up_to(simulation, count):
    return simulation.run_until(lambda: len(simulation.log) == count)


@given(
    st.integers(1, 400),
    st.integers(1, 12),
    st.booleans(),
    st.lists(st.tuples(st.booleans(), st.integers(1, 30)), min_size=1, max_size=12),
)
def test_any_mix_of_sitting_and_background_reads_each_byte_once(
    size, per_region, staggered, spells
):
    passes = Passes(Layout(size, 3, 3 * per_region, staggered), [0.0])
    segments = {Extent(at, min(at + 3, size)) for at in range(0, size, 3)}
    modes = [sitting for sitting, count in spells for _ in range(count)]
    left, read_at_s = set(segments), dict.fromkeys(segments, 0.0)
    for now_s in range(1, 3 * len(segments) + 1):
        extent = passes.next_in_sitting if modes[now_s % len(modes)] else passes.next_extent
        left.remove(extent)
        read_at_s[extent] = now_s
        assert bool(passes.advance(extent, now_s, now_s)) == (not left)
        left = left or set(segments)
        assert passes.left_bytes == sum(extent.length for extent in left)
        assert passes.oldest_read_s <= min(read_at_s.values())
        assert passes.ended or {e for e in segments if not passes.has_read(e.start)} == left


def test_now_goes_on_by_address_from_the_middle_of_a_pass_and_through_a_restart():
    simulation = read_up_to(small_disk(), 4)
    simulation.scrubber.hurry()
    read_up_to(simulation, 7).restart()
    simulation.run_passes(2)
    assert starts(simulation) == [*SITTING, 0, 4, 8, 1, 5, 9, 2, 6, 10, 3, 7, 11]


def test_what_an_interrupted_verification_leaves_is_staggered_again_and_not_late():
    simulation = small_disk("first_pass: off").run_passes()
    read_up_to(simulation, 12 + 11).log.clear()
    began_s = simulation.now_s
    simulation.scrubber.begin_verifying()
    read_up_to(simulation, 6).scrubber.end_verifying()
    simulation.run_passes()
    assert starts(simulation) == [*SITTING[:6], 5, 9, 6, 10, 7, 11]
    assert simulation.now_s - began_s < 5 * DAY_S  # and not half of the 30 that a pass takes


def test_a_wake_in_the_middle_of_a_pass_reads_the_disk_once():
    simulation = small_disk("wake_after: 10d", drive=Drive("disk", usb=True))
    simulation.memory.sleep.note_spinning(0.0)
    read_up_to(simulation, 5).restart()
    simulation.log.clear()
    simulation.run_for(19 * DAY_S)
    assert starts(simulation) == SITTING
    assert simulation.passes.oldest_read_s == simulation.log[0].time_s


def test_a_wake_that_falls_due_in_a_verification_does_not_read_the_disk_again():
    simulation = small_disk("wake_after: 10d", drive=Drive("disk", usb=True))
    simulation.now_s = 10 * DAY_S - 0.02
    simulation.scrubber.begin_verifying()
    simulation.run_passes().scrubber.end_verifying()
    assert starts(simulation.run_for(DAY_S)) == SITTING
