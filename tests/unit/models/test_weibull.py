"""Li, Miller and Long's ageing curve, and the fit to failure records."""

import math
import random
from statistics import fmean

import pytest

from scrubd.models.weibull import YEAR_H, Life, LifeRecord, fit


def test_a_third_of_new_disks_fail_within_five_years():
    assert round(Life().failure(5 * YEAR_H), 4) == 0.3275


def test_a_warning_multiplies_the_hazard_and_does_not_divide_the_survival():
    sound = 1 - Life().failure(YEAR_H, age_h=2 * YEAR_H)
    warned = 1 - Life().failure(YEAR_H, age_h=2 * YEAR_H, warned=True)
    assert (round(sound, 4), round(warned, 4), round(sound / 10, 4)) == (0.9215, 0.4417, 0.0922)


def test_63_percent_have_failed_by_the_mtbf_and_half_by_95_of_its_137_years():
    steady = Life(shape=1, scale_h=1.2e6)
    assert round(steady.failure(1.2e6), 2) == 0.63
    assert steady.failure(94.5 * YEAR_H) < 0.5 < steady.failure(95.5 * YEAR_H)


def test_the_mean_life_is_a_little_under_the_scale():
    mean_h = sum(100 * (1 - Life().failure(h)) for h in range(50, 2_000_000, 100))
    assert round(mean_h / Life.scale_h, 3) == 0.959


def test_a_moment_of_a_very_old_disk_keeps_its_digits():
    chance = Life(1, 1e5).failure(1e-9, age_h=1000 * YEAR_H)
    assert chance == pytest.approx(1e-14, rel=1e-9, abs=0)


@pytest.mark.parametrize("shape", [0.1, 1.12, 10])
def test_a_life_made_from_a_failure_rate_has_that_rate(shape):
    assert Life.with_first_year_failure(0.015, shape).failure(YEAR_H) == pytest.approx(0.015)


def equation_15(records):
    lives = [record.age_h for record in records if record.failed]
    return fmean([Life.scale_h, *lives])


def test_the_fit_counts_the_disks_that_still_work():
    records = [LifeRecord(8000, 1, True), LifeRecord(15000, 1, True), LifeRecord(17520, 98, False)]
    fitted = fit(Life(), records)
    assert (round(fitted.life.scale_h), fitted.failed, fitted.alive) == (423_549, 2, 98)
    assert equation_15(records) == 41_000


def watched_for_two_years(disks, seed):
    draw = random.Random(seed)
    lives = [draw.weibullvariate(Life.scale_h, Life.shape) for _ in range(disks)]
    return [LifeRecord(min(life, 2 * YEAR_H), 1, life < 2 * YEAR_H) for life in lives]


def test_the_fit_finds_the_scale_of_a_young_fleet_where_equation_15_is_ten_times_off():
    records = watched_for_two_years(10_000, seed=1)
    assert fit(Life(), records).life.scale_h == pytest.approx(98_000, rel=0.07)
    assert equation_15(records) == pytest.approx(9_100, rel=0.05)


def test_the_range_holds_the_true_scale_nine_times_in_ten():
    fits = [fit(Life(), watched_for_two_years(150, seed)) for seed in range(300)]
    held = fmean(f.shortest.scale_h < Life.scale_h < f.longest.scale_h for f in fits)
    assert 0.85 < held < 0.96


def test_a_heavy_prior_outweighs_a_few_records():
    fitted = fit(Life(), [LifeRecord(10, 3, True)], prior_weight=1e6)
    assert fitted.life.scale_h == pytest.approx(Life.scale_h, rel=1e-4)


@pytest.mark.parametrize("shape", [0.1, 10])
@pytest.mark.parametrize(
    "record", [LifeRecord(0, 10**14, True), LifeRecord(1000 * YEAR_H, 10**14, False)]
)
def test_the_most_extreme_records_give_a_finite_life(shape, record):
    fitted = fit(Life(shape, 24), [record])
    assert 0 < fitted.shortest.scale_h < fitted.longest.scale_h < math.inf
    assert 0 <= fitted.shortest.failure(1000 * YEAR_H, age_h=1000 * YEAR_H, warned=True) <= 1
