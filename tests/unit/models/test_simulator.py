"""The simulator's parts, against plain arithmetic and against each other."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from pytest import approx

from scrubd.config.load import parse_config
from scrubd.config.settings import Policy
from scrubd.core.units import GIB, MIB
from scrubd.models.fleet import runner as fleet
from scrubd.models.fleet.measures import ErrorHistory, FleetTally, tally_errors
from scrubd.models.fleet.revisits import Watches
from scrubd.models.fleet.runner import BeyondModelError, run_fleet, run_named
from scrubd.models.fleet.sector_errors import ErrorModel
from scrubd.models.fleet.strategies import Rates, Rules, configured, contenders
from scrubd.models.fleet.sweeps import Sweeps
from scrubd.policy.schedule.order import Layout

SIZE = 500 * 10**9
WORN = ErrorModel(errors_per_byte=1e-13, horizon_h=4000, further_errors_max=20)
ONE = np.array([0])


def policy(text):
    return parse_config(f"policy: {{{text}}}".encode(), "test").policy


def pass_order(rules, size_bytes):
    offsets = np.arange(0, size_bytes, rules.segment_bytes, dtype=float)
    return np.argsort(rules.pass_position_bytes(offsets, size_bytes)).tolist()


def test_ten_segments_in_regions_of_four_are_read_in_the_staggered_order():
    assert pass_order(Rules(True, 1, 4), 10) == [0, 4, 8, 1, 5, 9, 2, 6, 3, 7]


@pytest.mark.parametrize("staggered", [True, False])
def test_the_simulated_order_is_the_daemons_at_every_size(staggered):
    for size_bytes in range(1, 80):
        layout = Layout(size_bytes, 3, 12, staggered)
        real = [layout.extent_at(step).start // 3 for step in range(layout.steps)]
        assert pass_order(Rules(staggered, 3, 12), size_bytes) == real


@pytest.mark.parametrize(("days", "gb_per_h"), [(30, 0.69), (14, 1.49), (7, 2.98), (2, 10.4)])
def test_the_papers_baselines_have_its_speeds(days, gb_per_h):
    settings = policy(f"rate: {{normal: {days}d}}, yearly_budget: off")
    assert contenders(settings, SIZE)["sequential"].rates.normal / 1e9 == approx(gb_per_h, rel=0.01)


def test_the_budget_slows_every_policy_alike_but_not_acceleration():
    strategies = contenders(Policy(), 20 * 10**12)
    assert [s.rates.normal for s in strategies.values()] == approx([90e12 / 8760] * 4)
    assert strategies["scrubd"].rates.accelerated == approx(20e12 / 24)


def test_a_speed_counts_only_in_the_allowed_hours():
    settings = policy('rate: {normal: 4GB/h}, hours: "00:00-06:00"')
    assert configured(settings, SIZE).rates.normal == approx(1e9)


def test_a_lone_error_is_revisited_140_times_for_35_gib():
    watches = Watches(Rules(), SIZE, 1)
    watches.add(ONE, np.array([1e11]), np.array([5.0]))
    near_and_far = np.array([1e11 + 100 * MIB, 1e11 + 200 * MIB])
    assert watches.next_visit_h(np.array([0, 0]), near_and_far).tolist() == [6, np.inf]
    first_day, month = (watches.advance(np.array([5.0 + h]))[0] for h in (24, 720))
    assert (first_day, first_day + month) == (24 * 257 * MIB, 140 * 257 * MIB)
    assert (first_day + month) / GIB == approx(35, rel=0.01)
    assert watches.advance(np.array([1e4]))[0] == 0


def test_an_error_within_a_watched_window_widens_it_instead_of_adding_one():
    watches = Watches(Rules(), SIZE, 1)
    for offset_mib in (1000, 1100):
        watches.add(ONE, np.array([float(offset_mib * MIB)]), np.array([0.0]))
    assert watches.advance(np.array([1.0]))[0] == 357 * MIB


def swept_bytes(sweeps, now_h, offset_bytes):
    """Start a sweep, and run it to its end at a byte an hour per byte of the disk."""
    now = np.array([now_h], dtype=float)
    sweeps.start(ONE, np.array([offset_bytes]), now + 24)
    total_bytes = 0
    while (sweeps.plan(now), sweeps.active[0])[1]:
        end = sweeps.ends_h(now, np.array([SIZE]))
        sweeps.advance((end - now) * SIZE, end)
        total_bytes, now = total_bytes + (end - now)[0] * SIZE, end
    return total_bytes


@pytest.mark.parametrize(("like_daemon", "second"), [(True, 2 * GIB), (False, SIZE)])
def test_only_the_daemon_sweeps_no_more_than_a_disks_worth_in_30_days(like_daemon, second):
    sweeps = Sweeps(Rules(like_daemon=like_daemon), SIZE, 1)
    read = [swept_bytes(sweeps, day * 24, 1e11) for day in (0, 29, 60)]
    assert read == approx([SIZE, second, SIZE])


def test_an_error_in_what_a_sweep_has_read_costs_its_surroundings_and_no_more():
    sweeps = Sweeps(Rules(like_daemon=True), SIZE, 1)
    sweeps.start(ONE, np.array([2e11]), np.array([24.0]))
    for read_bytes, error in ((1e11, 2e11 + MIB), (2 * GIB, None)):
        sweeps.plan(np.zeros(1))
        sweeps.advance(np.array([float(read_bytes)]), np.zeros(1))
        if error:
            sweeps.start(ONE, np.array([error]), np.array([24.0]))
            sweeps.plan(np.zeros(1))
            assert sweeps.ahead_bytes(ONE, np.array([error + 500 * MIB])) == 1000 * MIB
    sweeps.plan(np.zeros(1))
    ahead = sweeps.ahead_bytes(np.zeros(2, int), np.array([2.4e11, 2.6e11]))
    assert ahead == approx([np.inf, 2e10], rel=0.001)


def test_a_sweep_reads_both_sides_alike_until_one_ends():
    sweeps = Sweeps(Rules(), 10_000, 1)
    sweeps.start(ONE, np.array([1000.0]), np.array([24.0]))
    sweeps.plan(np.zeros(1))
    sweeps.advance(np.array([200.0]), np.zeros(1))
    ahead = sweeps.ahead_bytes(np.zeros(4, int), np.array([1050.0, 700, 1300, 5000]))
    assert ahead.tolist() == [np.inf, 400, 400, 4800]


def test_overlapping_errors_count_once_in_mlet_and_each_in_the_time_latent():
    rows = [(0, 0, 0, 10, 30), (0, 0, 0, 20, 25), (0, 1, 0, 28, 40), (2, 0, 0, 90, 100)]
    history = ErrorHistory(*np.array(rows).T)
    (sums,) = tally_errors(history, np.array([4e12, 1e12, 2e12]), np.zeros(3, int), 1, 100)
    tally = FleetTally(4, 4 * 8760, 8e12, *sums)
    assert tally.mlet == approx((0.3 + 0.1) / 4)
    assert tally.error_latent_h == approx((20 + 5 + 12 + 10) / 4)
    assert tally.first_detection_h == approx((15 + 12 + 10) / 3)
    assert (tally.read_tb_per_year, tally.hit_read_tb_per_year) == approx((2, 3))


def test_a_lone_error_waits_half_a_pass():
    lone = ErrorModel(further_errors_max=0, age_share=1)
    (tally,) = run_fleet(lone, Rules(), [Rates.fixed(SIZE / 100)], disks=20_000, seed=1)
    assert (tally.error_latent_h, tally.mlet) == approx((50, 50 / 17280), rel=0.02)


@pytest.mark.parametrize("used", [False, True])
def test_stepping_from_event_to_event_matches_the_closed_form_when_nothing_reacts(used):
    model, rates = replace(WORN, used=used), [Rates.fixed(3e9), Rates.fixed(15e9)]
    stepped, closed = (
        run_fleet(model, Rules(adapts=adapts), rates, disks=300, seed=1) for adapts in (True, False)
    )
    assert closed[1].clusters > 2 * closed[0].clusters > 0
    for ours, theirs in zip(stepped, closed, strict=True):
        assert astuple(ours) == approx(astuple(theirs), rel=1e-6)


def test_the_figures_depend_neither_on_batches_nor_on_other_candidates(monkeypatch):
    rules, rates = configured(Policy(), SIZE)
    model = replace(WORN, used=True)
    (alone,) = run_fleet(model, rules, [rates], disks=200, seed=1)
    monkeypatch.setattr(fleet, "BATCH_DISKS_MAX", 70)
    shares = []
    _, split = run_fleet(
        model, rules, [Rates.fixed(5e9), rates], disks=200, seed=1, advance=shares.append
    )
    assert astuple(split) == approx(astuple(alone))
    assert shares == approx([1 / 3] * 3)


def test_the_interval_of_mlet_holds_the_true_value_about_19_times_in_20():
    steady = ErrorModel(), Rules(adapts=False), [Rates.fixed(1e9)]
    tallies = [run_fleet(*steady, disks=10_000, seed=seed)[0] for seed in range(200)]
    truth = sum(tallies, FleetTally()).mlet
    assert 0.9 <= np.mean([t.mlet_ci95[0] < truth < t.mlet_ci95[1] for t in tallies]) <= 0.99


def test_with_the_defaults_an_error_is_latent_at_most_a_quarter_as_long_as_under_sequential():
    tallies = run_named(ErrorModel(), contenders(Policy(), SIZE), disks=100_000, seed=1)
    assert tallies["scrubd"].error_latent_h <= 0.25 * tallies["sequential"].error_latent_h
    assert len({tally.errors for tally in tallies.values()}) == 1


def test_wear_that_would_run_away_is_refused_at_once():
    model = ErrorModel(errors_per_byte=1e-12, written_bytes_per_h=1e12)
    with pytest.raises(BeyondModelError):
        run_fleet(model, Rules(), [Rates.fixed(1e9)], disks=1, seed=1)
