"""The pace, the budget, the hours, and when a pass is overdue."""

from itertools import pairwise

import pytest
from pytest import approx

from scrubd.core.units import DAY_S, GIB, HOUR_S, MIB, WEEK_S, YEAR_S
from scrubd.policy.forecast import pass_left_s
from scrubd.policy.schedule.pace import pace_for
from tests.rigs.simulation import Simulation, hardware, policy_of

TB = 10**12


def steady(text="", size_bytes=1440 * MIB):
    return Simulation(hardware(size_bytes), policy_of(f"first_pass: off, {text}"))


def bursts(log):
    return [log[0].time_s] + [b.time_s for a, b in pairwise(log) if b.time_s - a.time_s > 1]


def test_a_pass_is_720_bursts_an_hour_apart_and_the_first_starts_at_once():
    starts_s = bursts(steady().run_passes(2).log)
    assert starts_s == approx([hour * HOUR_S for hour in range(1440)], abs=1)


@pytest.mark.parametrize(
    "text, size, phase, first, days, limit",
    [
        ("", 4 * TB, "normal", False, 30, "rate.normal"),
        ("", 4 * TB, "young", False, 60, "rate.young"),
        ("", 2 * TB, "after_error", False, 14, "rate.after_error"),
        ("", 20 * TB, "normal", False, 365 * 20 / 90, "yearly_budget"),
        ("yearly_budget: off", 20 * TB, "normal", False, 30, "rate.normal"),
        ("", 20 * TB, "normal", True, 7, "first_pass"),
        ("first_pass: off", 20 * TB, "normal", True, 30, "rate.normal"),
        ("rate: {normal: 2d}", TB, "normal", True, 2, "rate.normal"),
        ("", 20 * TB, "accelerated", False, 1, "rate.accelerated"),
        (
            'rate: {normal: 10GB/h}, hours: "00:00-12:00"',
            1.2 * TB,
            "normal",
            False,
            10,
            "rate.normal",
        ),
    ],
)
def test_the_pace_and_the_setting_that_sets_it(text, size, phase, first, days, limit):
    pace = pace_for(policy_of(text), size, phase, first)
    assert (pace.pass_s / DAY_S, pace.limit) == (approx(days), limit)


def test_the_budget_caps_a_year_but_for_the_first_pass():
    simulation = Simulation(hardware(GIB), policy_of("yearly_budget: 3GiB")).run_passes()
    assert simulation.now_s <= 7 * DAY_S
    assert simulation.run_for(YEAR_S).read_bytes == approx(4 * GIB, rel=0.01)


def test_each_tenth_takes_its_share_of_the_allowed_hours():
    simulation = steady('hours: ["Sat,Sun", "Mon-Fri 01:00-05:00"]').run_passes()
    hours = simulation.scrubber.policy.hours
    assert all(hours.closed_for_s(request.time_s % WEEK_S) == 0 for request in simulation.log)
    marks_s = [request.time_s for request in simulation.log[::144]]
    shares_s = [hours.allowed_s(b % WEEK_S, b - a) for a, b in pairwise(marks_s)]
    assert shares_s == approx([3 * DAY_S * hours.share] * 9, rel=0.1)


def test_lost_time_is_made_up_at_eight_times_the_rate():
    simulation = steady().run_for(5 * DAY_S)
    simulation.restart(down_s=10 * DAY_S)
    simulation.log.clear()
    simulation.run_passes()
    assert min(b - a for a, b in pairwise(bursts(simulation.log))) == approx(HOUR_S / 8)
    assert simulation.now_s == approx(30 * DAY_S, abs=2 * HOUR_S)


def test_a_late_pass_leaves_no_debt_to_the_next():
    simulation = steady()
    simulation.restart(down_s=YEAR_S)
    ended_s = simulation.run_passes().now_s
    assert simulation.run_passes().now_s - ended_s == approx(30 * DAY_S, rel=0.01)


def test_a_restart_after_a_pass_does_not_repeat_it():
    simulation = Simulation(hardware(64 * MIB), policy_of("first_pass: 1s")).run_passes()
    simulation.restart()
    assert simulation.run_for(HOUR_S).read_bytes == 64 * MIB


def test_now_finishes_the_pass_outside_the_hours_and_the_next_keeps_its_pace():
    simulation = steady('hours: "02:00-03:00"').run_for(DAY_S)
    simulation.memory.agenda.begin_sitting("now", anew=False)
    assert simulation.run_passes().now_s < DAY_S + 60
    assert simulation.run_passes().now_s == approx(31 * DAY_S, abs=DAY_S)


def test_a_pause_outlasts_a_restart_and_ends_by_itself():
    simulation = steady()
    simulation.scrubber.pause(2 * HOUR_S)
    simulation.restart()
    assert simulation.run_for(3 * HOUR_S).log[0].time_s == 2 * HOUR_S


def test_a_young_drive_is_read_slower_and_an_unknown_age_counts_as_old():
    simulation = steady()
    phases = []
    for hours in (None, 0, 1439, 1440):
        simulation.memory.agenda.power_on_hours = hours
        phases.append(simulation.phase)
    assert phases == ["normal", "young", "young", "normal"]


def test_a_pass_is_overdue_past_twice_its_time():
    simulation = steady().run_passes()
    simulation.hold = "on battery"
    simulation.restart(down_s=29 * DAY_S)
    assert not simulation.run_for(1).ever_overdue
    simulation.restart(down_s=2 * DAY_S)
    assert simulation.run_for(1).ever_overdue


def test_a_faster_rate_does_not_make_old_data_overdue():
    simulation = steady().run_passes()
    simulation.configure(policy_of("rate: {normal: 1d}"))
    assert not simulation.run_passes(3).ever_overdue


def test_the_estimate_of_the_end_comes_true():
    simulation = steady().run_for(10 * DAY_S)
    expected_s = simulation.now_s + pass_left_s(simulation.scrubber, simulation.now_s)
    assert simulation.run_passes().now_s == approx(expected_s, abs=2 * HOUR_S)
