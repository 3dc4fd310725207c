"""The error model against the figures of Oprea and Juels, section 3."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from scrubd.core.units import GIB, MIB
from scrubd.models.fleet.sector_errors import MONTH_H, ErrorModel, disk_keys, subkeys

MODEL = ErrorModel(errors_per_byte=1e-14)
KEYS = disk_keys(1, range(400_000))
TRIGGER, FURTHER = np.zeros(len(KEYS), int), np.ones(len(KEYS), int)


def test_keys_are_the_published_outputs_of_splitmix64():
    outputs = subkeys(np.array([0], dtype=np.uint64), np.arange(2))
    assert outputs.tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


def test_a_disk_has_the_same_key_in_any_batch_and_another_under_another_seed():
    assert (disk_keys(1, range(500, 600)) == KEYS[500:600]).all()
    assert not set(disk_keys(2, range(1000))) & set(KEYS[:1000])


@pytest.mark.parametrize(("count", "share"), [(1, 0.620), (10, 0.259), (50, 0.084), (100, 0.024)])
def test_the_chance_of_further_errors_follows_the_fitted_curve(count, share):
    assert (MODEL.further_errors(KEYS) >= count).mean() == approx(share, abs=0.003)


def test_a_trigger_is_followed_by_11_92_errors_on_average_and_by_100_at_most():
    counts = MODEL.further_errors(KEYS)
    assert (counts.mean(), counts.max()) == (approx(11.92, abs=0.1), 100)


def test_age_hits_one_disk_in_40_in_24_months_and_the_young_at_half_the_rate():
    months = MODEL.age_trigger_h(KEYS) / MONTH_H
    assert (months < 24).mean() == approx(0.025, rel=0.03)
    assert (months < 2).mean() == approx(0.025 / 23, rel=0.15)
    assert ((months > 24) & (months < 48)).mean() == approx(0.025 * 24 / 23, rel=0.03)


def test_a_used_disk_has_no_quiet_youth():
    months = replace(MODEL, used=True).age_trigger_h(KEYS) / MONTH_H
    assert (months < 2).mean() == approx(2 * 0.025 / 23, rel=0.1)


def test_the_wear_between_usage_errors_is_normal_round_the_inverse_of_the_error_rate():
    first, second = (MODEL.life_bytes(KEYS, number) * 1e-14 for number in (1, 2))
    assert (first.mean(), first.std()) == approx((1, 0.2), rel=0.01)
    assert (first < 0.6).mean() == approx(0.02275, rel=0.05)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.01


def test_the_wear_between_usage_errors_is_at_least_a_hundredth_of_its_mean():
    assert replace(MODEL, life_deviation=1).life_bytes(KEYS, 1).min() == approx(1e12)


def test_a_used_disk_is_part_way_to_its_first_usage_error_only():
    used = replace(MODEL, used=True)
    assert used.life_bytes(KEYS, 1).mean() == approx(0.5e14, rel=0.01)
    assert used.life_bytes(KEYS, 2).mean() == approx(1e14, rel=0.01)


def test_reads_of_the_workload_and_of_scrubbing_wear_less_by_the_weight():
    assert MODEL.wear_bytes(10, 30e9) == approx(6e9 + (6e9 + 30e9) / 3)


def test_errors_lie_round_a_trigger_that_is_anywhere_on_the_disk():
    size = MODEL.size_bytes
    trigger, further = MODEL.offset_bytes(KEYS, TRIGGER), MODEL.offset_bytes(KEYS, FURTHER)
    assert np.histogram(trigger, 4, (0, size))[0] / len(KEYS) == approx([0.25] * 4, rel=0.02)
    assert 0 <= further.min() < further.max() < size
    signed = (further - trigger + size / 2) % size - size / 2
    shares = [(abs(signed) < limit).mean() for limit in (10 * MIB, 128 * MIB, GIB, size / 4)]
    assert [*shares, (signed > 0).mean()] == approx([0.5, 0.8, 0.9, 0.95, 0.5], abs=0.004)


def test_most_errors_follow_the_last_within_an_hour_and_all_within_a_month():
    gaps_h = MODEL.gap_h(KEYS, FURTHER)
    assert [(gaps_h < limit).mean() for limit in (1, 24, 720)] == approx([0.8, 0.9, 1], abs=0.004)
    assert not MODEL.gap_h(KEYS, TRIGGER).any()
