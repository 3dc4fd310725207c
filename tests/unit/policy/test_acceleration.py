"""What a new error sets off: reading outward, revisits, and the caps on both."""

from pytest import approx

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import DAY_S, GIB, HOUR_S, MIB
from tests.rigs.simulation import Simulation, hardware, policy_of


def with_error(size_bytes, at, text="region: 8MiB"):
    """Return a simulation that has just dealt with the segment that holds a new error."""
    simulation = Simulation(hardware(size_bytes, bad=[(at, 512)]), policy_of(text))
    simulation.run_until(lambda: simulation.findings() and simulation.log[-1].extent.end % MIB == 0)
    simulation.log.clear()
    return simulation


def plant(simulation, at):
    simulation.disk.bad.add(Extent(at, at + 512))


def segments(simulation, reason):
    reads = (r for r in simulation.log if r.ok and reason in r.reason)
    return list(dict.fromkeys(request.extent.start // MIB for request in reads))


def swept(simulation):
    return simulation.run_until(lambda: simulation.memory.agenda.acceleration.sweep is None)


def test_reading_goes_outward_in_regions_centred_on_the_error():
    simulation = swept(with_error(64 * MIB, 40 * MIB + 512))
    pieces = [(36, 44), (44, 52), (28, 36), (52, 60), (20, 28), (60, 64), (12, 20), (4, 12), (0, 4)]
    assert segments(simulation, "a new error") == [n for piece in pieces for n in range(*piece)]


def test_it_runs_at_the_accelerated_rate_and_then_the_pass_goes_on_from_its_cursor():
    simulation = with_error(
        720 * MIB, 40 * MIB, "region: 8MiB, revisit: off, rate: {accelerated: 6h}"
    )
    began_s, step = simulation.now_s, simulation.passes.step
    assert simulation.phase == "accelerated"
    swept(simulation)
    assert simulation.log[0].time_s == began_s
    assert simulation.log[-1].time_s - began_s == approx(6 * HOUR_S, rel=0.01)
    assert (simulation.phase, simulation.passes.step) == ("after_error", step)
    simulation.log.clear()
    assert simulation.run_for(DAY_S).log[0].extent.start == 48 * MIB


def test_it_ends_with_accelerate_for():
    simulation = with_error(720 * MIB, 40 * MIB, "region: 8MiB, accelerate_for: 1h")
    swept(simulation)
    assert len(segments(simulation, "a new error")) == approx(30, abs=1)


def test_a_further_error_has_its_neighbourhood_read_next_and_restarts_the_timer():
    simulation = with_error(720 * MIB, 400 * MIB, "region: 8MiB, accelerate_for: 2h, revisit: off")
    plant(simulation, 418 * MIB)
    simulation.run_until(lambda: len(simulation.findings()) == 2)
    found_s = simulation.now_s
    simulation.log.clear()
    swept(simulation)
    assert segments(simulation, "a new error")[:12] == list(range(418, 430))
    assert simulation.log[-1].time_s - found_s == approx(2 * HOUR_S, abs=121)


def test_a_known_error_never_accelerates_again_and_after_180_days_all_is_normal():
    simulation = swept(with_error(64 * MIB, 40 * MIB))
    simulation.restart()
    simulation.log.clear()
    assert simulation.run_for(178 * DAY_S).phase == "after_error"
    assert simulation.run_for(2 * DAY_S).phase == "normal"
    assert simulation.passes.completed > 10
    assert not segments(simulation, "a new error")


def test_past_a_disks_worth_in_30_days_an_error_gets_a_gibibyte_on_each_side():
    simulation = swept(with_error(6 * GIB, 0, "revisit: off"))
    assert len(segments(simulation, "a new error")) == 6 * 1024
    plant(simulation, 3 * GIB + MIB)
    simulation.run_until(lambda: len(simulation.findings()) == 2)
    simulation.log.clear()
    read = RangeSet.of(r.extent for r in swept(simulation).log if "a new error" in r.reason)
    assert (read.edges[0], read.edges[-1]) == (2 * GIB + MIB, 4 * GIB + 2 * MIB)


def test_revisits_read_a_region_on_each_side_hourly_and_then_every_six_hours():
    simulation = with_error(64 * MIB, 40 * MIB + 512)
    found_s = simulation.now_s
    simulation.run_for(60 * DAY_S)
    assert segments(simulation, "revisiting") == list(range(32, 49))
    visits = [r for r in simulation.log if "revisiting" in r.reason and r.extent.start == 32 * MIB]
    hours = [round((request.time_s - found_s) / HOUR_S) for request in visits]
    assert hours == [*range(1, 25), *range(30, 721, 6)]
    assert simulation.failed_reads <= 4 + simulation.passes.ended


def test_a_smart_error_with_no_address_hastens_the_pass_and_is_no_finding():
    simulation = Simulation(hardware(64 * MIB), policy_of("region: 8MiB")).run_for(DAY_S)
    simulation.log.clear()
    cursor = simulation.passes.next_extent
    simulation.scrubber.note_smart_error((), simulation.now_s, 0)
    simulation.run_for(DAY_S)
    assert (simulation.log[0].extent, len(segments(simulation, "SMART"))) == (cursor, 64)
    assert (simulation.findings(), simulation.phase) == ([], "after_error")


def test_an_address_from_smart_is_read_first_and_a_known_one_is_no_news():
    simulation = Simulation(hardware(64 * MIB, bad=[(47 * MIB, 512)]), policy_of("region: 8MiB"))
    offsets = [47 * MIB]
    assert simulation.scrubber.note_smart_error(offsets, 0, 0)
    simulation.run_for(2 * DAY_S)
    assert simulation.log[0].extent.start == 47 * MIB
    assert [finding.source for finding in simulation.scrubber.findings] == ["smart"]
    assert not simulation.scrubber.note_smart_error(offsets, simulation.now_s, 0)
    assert simulation.phase == "after_error"


def test_errors_on_three_days_in_30_mark_a_disk_degrading():
    agenda = (simulation := Simulation(hardware(MIB), policy_of())).memory.agenda
    verdicts = []
    for day in (0, 0.5, 0.6, 20, 31, 35):
        agenda.note_error(None, simulation.scrubber.policy, day * DAY_S)
        verdicts.append(agenda.degrading(day * DAY_S))
    assert verdicts == [False] * 5 + [True]
    assert not agenda.degrading(51 * DAY_S)


def test_now_ends_with_the_sweep_of_an_error_in_the_last_segment():
    simulation = Simulation(hardware(64 * MIB, bad=[(64 * MIB - 512, 512)]), policy_of())
    simulation.memory.agenda.begin_sitting("now", anew=False)
    assert (simulation.run_for(60).passes.ended, simulation.phase) == (1, "after_error")
    assert simulation.read_bytes == approx(128 * MIB, abs=MIB)


def test_a_pass_that_waits_for_a_slow_sweep_is_not_overdue():
    rates = "rate: {normal: 10s, after_error: 10s, accelerated: 1MB/s}, yearly_budget: off"
    simulation = with_error(64 * MIB, 0, rates)
    for _ in range(100):
        assert not simulation.run_for(1).ever_overdue
