"""Schwarz et al.'s closed forms, and the simulated schedules against them."""

import math

import pytest

from scrubd.models.archive import formulas
from scrubd.models.archive import schedule as archive_schedule
from scrubd.models.archive.schedule import Scheme, simulate
from scrubd.models.weibull import YEAR_H

# The set-up of the paper's Figure 3, in hours.
RATE, INTERVAL = 1e-5, 1e4


def test_deterministic_scrubbing_halves_the_risk_of_random():
    assert round(formulas.latent_deterministic(RATE, INTERVAL), 5) == 0.04837
    assert round(formulas.latent_random(RATE, INTERVAL), 5) == 0.09091


@pytest.mark.parametrize("blocks", [1e-15, 0.9e-5, 1.1e-5])
def test_rare_bad_blocks_are_latent_for_half_an_interval(blocks):
    assert formulas.latent_deterministic(blocks, 1) == pytest.approx(blocks / 2, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("gap", "latent", "after_whole_interval"),
    [
        (100, 0.04838, 0.0488),
        (1000, 0.04882, 0.0534),
        (3000, 0.05237, 0.0653),
        (8000, 0.07591, 0.099),
    ],
)
def test_opportunistic_scrubbing_nears_random_as_accesses_thin(gap, latent, after_whole_interval):
    earliest = formulas.earliest_ride(INTERVAL, gap)
    assert formulas.mean_interval(earliest, math.inf, gap) == INTERVAL
    assert round(formulas.latent_riding(RATE, earliest, math.inf, gap), 5) == latent
    assert round(formulas.latent_riding(RATE, INTERVAL, math.inf, gap), 4) == after_whole_interval


def test_with_accesses_rarer_than_scrubs_opportunistic_is_random():
    earliest = formulas.earliest_ride(INTERVAL, 2e4)
    latent = formulas.latent_riding(RATE, earliest, math.inf, 2e4)
    assert latent == pytest.approx(formulas.latent_random(RATE, 2e4))


def test_the_hybrid_forces_few_scrubs():
    assert round(formulas.latent_riding(RATE, 7000, 15_000, 3000), 5) == 0.04998
    assert round(formulas.forced_share(7000, 15_000, 3000), 3) == 0.069


@pytest.mark.parametrize(
    ("scheme", "gap", "latent"),
    [
        (Scheme("deterministic", wake_after_h=INTERVAL), 1e9, 0.04837),
        (Scheme("random", wake_after_h=INTERVAL, wakes_at_random=True), 1e9, 0.09091),
        (Scheme("opportunistic", ride_after_h=9900), 100, 0.04838),
        (Scheme("opportunistic", ride_after_h=9000), 1000, 0.04882),
        (Scheme("opportunistic", ride_after_h=7000), 3000, 0.05237),
        (Scheme("opportunistic", ride_after_h=2000), 8000, 0.07591),
        (Scheme("hybrid", ride_after_h=7000, wake_after_h=15_000), 3000, 0.04998),
    ],
)
def test_simulation_of_disks_that_never_retire_gives_the_same(monkeypatch, scheme, gap, latent):
    monkeypatch.setattr(archive_schedule, "RETIREMENT_H", (1e7, 1e7))
    schedule = simulate(scheme, gap, seed=1)
    observed = formulas.latent_observed(RATE, schedule.unread_h, schedule.shares)
    assert observed == pytest.approx(latent, rel=0.015)


def mtbf_years(losses, scrubs, used_h, rebuild_h, cycle_h=0):
    """Section 6: 250 disks of 500,000 h that take 4 h to scrub, with a block MTBF of 100,000 h."""
    failure_rate = (used_h + (4 + cycle_h) * scrubs) / 5e5
    latent = formulas.latent_deterministic(YEAR_H / 1e5, 1 / scrubs)
    return 1 / losses(250, failure_rate, latent, rebuild_h / YEAR_H)


@pytest.mark.parametrize(
    ("losses", "rebuild_h", "scrubs", "years"),
    [(formulas.group_losses, 4, 1027, 8502), (formulas.declustered_losses, 1, 219, 3811)],
)
def test_mirrors_last_longest_at_the_papers_scrub_rates(losses, rebuild_h, scrubs, years):
    best = max((mtbf_years(losses, n, 876, rebuild_h), n) for n in range(1, 2000))
    assert (round(best[0]), best[1]) == (years, scrubs)


@pytest.mark.parametrize(
    ("cycle_h", "pairs", "declustered"), [(0, 262.4, 77.72), (8, 250.6, 71.93)]
)
def test_power_cycles_shorten_the_life_of_mirrors_scrubbed_weekly(cycle_h, pairs, declustered):
    assert round(mtbf_years(formulas.group_losses, 52, 8760, 4, cycle_h), 1) == pairs
    assert round(mtbf_years(formulas.declustered_losses, 52, 8760, 4, cycle_h), 2) == declustered


def test_a_raid_5_rebuild_needs_all_three_other_disks():
    assert formulas.group_losses(1, 1, latent=0.5, rebuild=0, group=4) == 1 - 0.5**3
