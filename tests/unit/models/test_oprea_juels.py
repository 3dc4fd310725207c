"""The simulator and the search against Oprea and Juels' results. See docs/reference/models.md.

"Reference" figures come from independent implementations of the same reading of the paper.
"""

import random
from dataclasses import replace
from functools import cache

import pytest
from pytest import approx

from scrubd.core.units import MIB
from scrubd.models.fleet import reacting
from scrubd.models.fleet.runner import run_fleet, sample_disks
from scrubd.models.fleet.sector_errors import MONTH_H, ErrorModel
from scrubd.models.fleet.strategies import Rates, Rules
from scrubd.models.fleet.sweeps import Sweeps
from scrubd.models.fleet.tuner import Search
from scrubd.models.fleet.wear import WEAR_LEVELS, Wear
from tests.rigs.medium import HardDisk, Head

GB = 1e9
NOISE = 0.03  # in a ratio between two policies, on 100,000 disks
SEQUENTIAL, STAGGERED, ADAPTIVE = Rules(False, adapts=False), Rules(adapts=False), Rules()
BASELINES_H = (720, 336, 168, 48)
# The best fixed rate in GB/h, by the error rate's exponent, for weights 1, 3, 5, 7 and 9.
TABLE_4 = {14: (2, 6, 9.5, 12.5, 17.5), 14.5: (6.5, 19, 20, 20, 20), 15: (20, 20, 20, 20, 20)}
REFERENCE = {13.5: (0.5, 1, 2, 2.5, 3.5), 14: (2, 6.5, 10.5, 16, 20), 14.5: (8, 20, 20), 15: (20,)}
PROTOTYPE = {14: (1.5, 6, 10.5, 14.5, 19)}


def worn(exponent, weight, **changes):
    return replace(ErrorModel().with_wear(Wear(10**-exponent, weight)), **changes)


def level(name, **changes):
    return replace(ErrorModel().with_wear(WEAR_LEVELS[name]), **changes)


@cache
def best_fixed(model):
    return Search(model, SEQUENTIAL, seed=1, heat_clusters=2500).best_fixed() / GB


def mlet(model, rules, rates, clusters=3000):
    disks = sample_disks(model, [(rules, rates)], clusters)
    return run_fleet(model, rules, [rates], disks=disks, seed=2)[0].mlet


def fixed_mlet(model, gb_per_h, rules=SEQUENTIAL):
    return mlet(model, rules, Rates.fixed(gb_per_h * GB))


def test_the_grid_is_the_papers_for_a_disk_of_500_gb():
    rates = Search(ErrorModel(), ADAPTIVE, seed=1).ordinary
    assert rates == approx([step * 0.5 * GB for step in range(1, 41)])


@pytest.mark.parametrize(("budget_tb", "days"), [(90, (81.1, 360.5)), (10, (730, 730))])
def test_a_large_disks_passes_range_from_the_budget_to_a_year(budget_tb, days):
    search = Search(ErrorModel(size_bytes=20 * 10**12), ADAPTIVE, 1, budget_tb * 1e12 / 8760)
    passes = [20e12 / rate / 24 for rate in search.ordinary]
    assert (min(passes), max(passes)) == approx(days, abs=0.1)


@pytest.mark.parametrize(
    "table", [TABLE_4, REFERENCE, PROTOTYPE], ids=["paper", "reference", "prototype"]
)
def test_the_best_fixed_rates_are_within_half_or_one_step_of_table_4(table):
    for exponent, row in table.items():
        ours = [best_fixed(worn(exponent, weight)) for weight in (1, 3, 5, 7, 9)[: len(row)]]
        assert ours == approx(row, rel=0.5, abs=0.5), f"at an error rate of 10^-{exponent}"


def test_table_4_is_not_reproduced_at_the_highest_error_rate():
    assert best_fixed(worn(13, 9)) > 5  # the paper has 1, and the reference 9.5


def test_the_best_rate_falls_from_6_5_to_2_5_over_twice_the_horizon():
    assert best_fixed(level("medium")) == approx(6.5, abs=0.5)
    assert best_fixed(level("medium", horizon_h=48 * MONTH_H)) == approx(2.5, abs=0.5)


def test_on_used_disks_mlet_is_flat_from_8_to_20_gb_an_hour():
    rates = [Rates.fixed(rate * GB) for rate in (8, 11, 14, 17, 20)]
    tallies = run_fleet(level("medium", used=True), SEQUENTIAL, rates, disks=30_000, seed=1)
    assert max(t.mlet for t in tallies) < 1.05 * min(t.mlet for t in tallies)


@pytest.mark.parametrize(
    ("exponent", "gb_per_h", "paper", "reference"),
    [(13, (0.5, 10, 18.5, 2.5), 0.031, 0.07), (15, (19, 19, 19, 19), 9.69e-5, 6.0e-5)],
)
def test_mlet_at_the_papers_optima_is_within_a_factor_of_3(exponent, gb_per_h, paper, reference):
    ours = mlet(worn(exponent, 1), ADAPTIVE, Rates(*(rate * GB for rate in gb_per_h), 24))
    assert paper / 3 < ours < paper * 3
    assert ours == approx(reference, rel=0.3)


@pytest.mark.parametrize(("wear", "pass_h"), [("high", 720), ("medium", 168), ("low", 48)])
def test_the_best_habit_is_monthly_weekly_or_every_other_day_by_wear(wear, pass_h):
    assert min(BASELINES_H, key=lambda hours: fixed_mlet(level(wear), 500 / hours)) == pass_h


def test_the_whole_search_lands_near_the_papers_adaptive_optimum_at_medium_wear():
    search = Search(level("medium"), ADAPTIVE, seed=1, heat_clusters=3000)
    best = search.best_adaptive(search.best_fixed())
    assert (best.normal / GB, best.accelerated / GB) == approx((6, 19.5), rel=0.25)
    assert best.young < best.normal  # the paper has 2


@pytest.mark.parametrize(
    ("wear", "gb_per_h"),
    [("high", (0.5, 0.5, 12.5, 0.5)), ("medium", (2, 6, 19.5, 5)), ("low", (17, 20, 20, 20))],
)
def test_the_papers_optima_beat_the_best_fixed_rate_a_little_and_habits_by_far(wear, gb_per_h):
    model = level(wear)
    speeds = [rate * GB for rate in gb_per_h]  # the paper leaves out the interval
    adaptive = min(mlet(model, ADAPTIVE, Rates(*speeds, hours)) for hours in (3, 24))
    # The paper has at most 30%, and 2 to 20 times. Ours reach somewhat past both.
    assert 0 < 1 - adaptive / fixed_mlet(model, best_fixed(model)) < 0.5
    for pass_h in BASELINES_H:
        assert 1.5 < fixed_mlet(model, 500 / pass_h) / adaptive < 25


@pytest.mark.parametrize(("wear", "low", "high"), [("high", 2, 10), ("low", 0.98, 1.02)])
def test_ten_times_the_workload_matters_at_high_wear_but_not_at_low(wear, low, high):
    light, heavy = level(wear), level(wear, read_bytes_per_h=6 * GB, written_bytes_per_h=6 * GB)
    # The paper has tenfold at high wear, where we find less.
    assert low < fixed_mlet(heavy, best_fixed(heavy)) / fixed_mlet(light, best_fixed(light)) < high


def ratios_to_sequential(rules):
    """Return each measure's ratios, for passes of 7, 14 and 30 days and sweeps of 3 and 24 h."""
    policies = [
        Rates.fixed(500 * GB / (days * 24))._replace(accelerated=20 * GB, accelerate_h=hours)
        for days in (7, 14, 30)
        for hours in (3, 24)
    ]
    bases, ours = (
        run_fleet(ErrorModel(), each, policies, disks=100_000, seed=1)
        for each in (SEQUENTIAL, rules)
    )
    return {
        measure: [
            getattr(a, measure) / getattr(b, measure) for a, b in zip(ours, bases, strict=True)
        ]
        for measure in ("mlet", "first_detection_h", "error_latent_h")
    }


class EvenSweeps(Sweeps):
    """Gives each side half of the time, even past an end of the disk, where ours turns away."""

    def plan(self, now_h):
        super().plan(now_h)
        self._low -= self._size_bytes
        self._high += self._size_bytes


# What two references span, for each measure.
@pytest.mark.parametrize(
    ("rules", "spans"),
    [
        (STAGGERED, [(1.17, 1.20), (0.71, 0.82), (1.0, 1.0)]),
        (ADAPTIVE, [(0.67, 0.84), (0.75, 0.82), (0.23, 0.46)]),
        (Rules(revisit=True), [(0.49, 0.80), (0.70, 0.82), (0.17, 0.24)]),
    ],
    ids=["staggered alone", "with acceleration", "with revisits"],
)
def test_the_ratios_to_sequential_scrubbing_are_those_of_the_references(monkeypatch, rules, spans):
    monkeypatch.setattr(reacting, "Sweeps", EvenSweeps)
    measured = ratios_to_sequential(rules).values()
    for ratios, (low, high) in zip(measured, spans, strict=True):
        assert low - NOISE < min(ratios) <= max(ratios) < high + NOISE


@pytest.mark.parametrize(
    ("rules", "spans"),
    [
        (ADAPTIVE, [(0.61, 0.82), (0.79, 0.83), (0.32, 0.47)]),
        (Rules(revisit=True), [(0.43, 0.68), (0.79, 0.83), (0.16, 0.25)]),
    ],
    ids=["with acceleration", "with revisits"],
)
def test_a_sweep_that_wastes_no_time_does_better_than_the_references_as_documented(rules, spans):
    for ratios, span in zip(ratios_to_sequential(rules).values(), spans, strict=True):
        assert (min(ratios), max(ratios)) == approx(span, abs=0.01)


@pytest.mark.parametrize(("mib", "mb_per_s"), [(1, 101), (4, 183), (8, 211), (16, 229)])
def test_staggering_costs_a_modelled_hard_disk_far_more_than_the_papers_2_percent(mib, mb_per_s):
    disk = HardDisk(bytes_per_s=250e6, track_seek_s=0.002, full_seek_s=0.002)
    head, draw, now_s = Head(disk, 10**12), random.Random(1), 0.0
    for _ in range(10_000):  # at random places, so that a read waits half a turn on average
        now_s = head.serve(now_s, draw.randrange(10**12), mib * MIB, 0)
    assert 10_000 * mib * MIB / now_s / 1e6 == approx(mb_per_s, rel=0.01)
    assert round(MIB / Head(disk, 10**12).serve(0, 0, MIB, extra_s=0.001) / 1e6) == 202
