"""The archive simulation: the paper's orderings and magnitudes, and scrubd's own scheme."""

import json
import math
from dataclasses import replace
from itertools import combinations

import pytest

from scrubd.config.settings import Config, Policy
from scrubd.config.values import Rate
from scrubd.core.errors import UsageError
from scrubd.models.archive import loss as model
from scrubd.models.archive import schedule as archive_schedule
from scrubd.models.archive.loss import Archive, outcome, paper_schemes, scrubd_scheme
from scrubd.models.archive.schedule import Scheme, simulate
from scrubd.models.commands.simulate.archive import run
from scrubd.models.weibull import YEAR_H

PAPER = Archive()


@pytest.fixture(autouse=True)
def fewer_events(monkeypatch):
    monkeypatch.setattr(archive_schedule, "EVENTS", 20_000)


def three_a_year(archive):
    schemes = [Scheme("none"), *paper_schemes(archive, YEAR_H / 3)]
    return {scheme.name: outcome(archive, scheme, seed=1) for scheme in schemes}


def deterministic(scrubs):
    return Scheme("deterministic", wake_after_h=YEAR_H / scrubs)


def test_no_scrubbing_is_worst_then_random_and_opportunistic_is_best():
    found = three_a_year(PAPER)
    losses = [found[name].losses for name in ("opportunistic", "deterministic", "random", "none")]
    assert losses == sorted(losses)
    assert found["none"].losses > 2.5 * found["random"].losses
    assert found["opportunistic"].power_cycles_per_year == pytest.approx(3.65)
    assert found["deterministic"].power_cycles_per_year == pytest.approx(6.65, rel=0.02)


def test_simulated_losses_are_near_the_formulas_and_higher_with_less_redundancy():
    _, *scrubbed = three_a_year(PAPER).values()
    for found in scrubbed:
        assert found.losses == pytest.approx(found.losses_by_formula, rel=0.1)
        assert found.losses_raid5 == pytest.approx(3 * found.losses, rel=0.01)
        assert found.losses_declustered > found.losses


@pytest.mark.parametrize(("scrubs", "losses"), [(1, 0.78), (3, 0.53), (11, 0.70)])
def test_losses_are_least_at_three_scrubs_a_year(scrubs, losses):
    found = outcome(PAPER, deterministic(scrubs), seed=1)
    assert found.losses_by_formula == pytest.approx(losses, abs=0.006)
    assert found.losses == pytest.approx(losses, rel=0.1)


def test_disks_of_half_the_mttf_lose_about_two_a_century():
    assert round(outcome(Archive(mttf_h=5e4), deterministic(3), seed=1).losses) == 2


def test_the_8_hours_of_a_power_cycle_are_the_highest_that_seagates_three_points_give():
    """The paper fits multiplier = cycling / hours a year + running, at one cycle a day."""
    costs_h = []
    for (hours, high), (more_hours, low) in combinations([(492, 2.05), (2400, 1), (8760, 0.6)], 2):
        cycling = (high - low) / (1 / hours - 1 / more_hours)
        costs_h.append(round(cycling / 365 / (high - cycling / hours), 1))
    assert costs_h == [2.4, 4.0, 8.1]
    assert PAPER.cycle_h == round(max(costs_h))


def test_failures_by_the_calendar_would_give_six_thousand_losses():
    schedule = simulate(deterministic(3), PAPER.access_gap_h, seed=1)
    losses = PAPER.losses(*model.failures_and_latent(PAPER, schedule, off_wear=1))
    assert losses == pytest.approx(6000, rel=0.05)


def test_rare_access_hurts_opportunistic_scrubbing_if_disks_age_while_off():
    usual, rare = (three_a_year(Archive(access_gap_h=gap)) for gap in (2400, 7200))
    assert rare["opportunistic"].losses < usual["opportunistic"].losses
    assert (
        rare["opportunistic"].losses_if_ageing_while_off
        > 2 * usual["opportunistic"].losses_if_ageing_while_off
        > 2 * rare["deterministic"].losses_if_ageing_while_off
    )


def test_scrubd_that_may_linger_for_a_whole_pass_is_the_hybrid_that_takes_every_ride():
    ours = outcome(PAPER, scrubd_scheme(Policy(linger_s=4 * 3600), 2880), seed=1)
    hybrid = outcome(PAPER, Scheme("hybrid", ride_after_h=0, wake_after_h=2880), seed=1)
    assert ours.losses == pytest.approx(hybrid.losses, rel=0.02)
    assert ours.wakes_per_year == pytest.approx(hybrid.wakes_per_year, rel=0.02)


def test_scrubd_reads_only_while_it_lingers_and_lets_no_data_outwait_wake_after():
    schedule = simulate(scrubd_scheme(Policy(), 2880), PAPER.access_gap_h, seed=1)
    assert schedule.passes_per_year - schedule.wakes_per_year == pytest.approx(3.65 / 8, rel=0.03)
    assert schedule.unread_h.max() == pytest.approx(2880)


@pytest.mark.parametrize(
    ("policy", "passes"),
    [
        (Policy(), 365 / 30),
        (Policy(rate_normal=Rate(pass_s=73 * 86400)), 5),
        (Policy(yearly_budget_bytes=4 * model.DISK_BYTES), 4),
    ],
)
def test_with_daily_use_scrubd_keeps_its_pace_and_wakes_nothing(policy, passes):
    schedule = simulate(scrubd_scheme(policy, 2880), access_gap_h=24, seed=1)
    assert schedule.passes_per_year == pytest.approx(passes, rel=0.01)
    assert schedule.wakes_per_year == 0


@pytest.fixture
def report(capsys, monkeypatch):
    monkeypatch.setattr(archive_schedule, "EVENTS", 1000)

    def report(policy=None, *, seed=1, as_json=True, plot_path=None, **archive):
        config = Config(policy=policy or Policy())
        run(config, Archive(**archive), seed=seed, as_json=as_json, plot_path=plot_path)
        output = capsys.readouterr().out
        return json.loads(output) if as_json else output

    return report


def test_the_seed_fixes_the_figures_and_losses_grow_with_the_fleet(report):
    first = report()
    assert report() == first
    assert report(seed=2)["schemes"] != first["schemes"]
    losses = report(disks=60)["schemes"][-1]["losses"]
    assert losses == pytest.approx(first["schemes"][-1]["losses"] * 60 / 10_000)


def test_the_table_fits_80_columns_and_names_its_model(report, tmp_path):
    text = report(as_json=False, plot_path=str(tmp_path / "archive.svg"))
    assert max(map(len, text.splitlines())) <= 80
    assert all(word in text for word in ("opportunistic", "scrubd", "Schwarz", "10,000 disks"))
    assert "days between scrubs" in (tmp_path / "archive.svg").read_text()


def test_scrubd_is_simulated_as_configured(report):
    ours = report(Policy(wake_after_s=None))["schemes"][-1]
    assert (ours["name"], ours["wakes_per_year"], ours["interval_hours"]) == ("scrubd", 0, None)


@pytest.mark.parametrize(("days", "mttf_years"), [(1, 1), (365_000, 1e9)])
def test_extreme_settings_give_finite_losses(report, days, mttf_years):
    policy = replace(Policy(), wake_after_s=days * 86400, linger_s=0.001, yearly_budget_bytes=1)
    found = report(policy, access_gap_h=days * 24, mttf_h=mttf_years * YEAR_H)
    assert all(0 < row["losses"] < math.inf for row in found["schemes"] + found["by_interval"])


@pytest.mark.parametrize(
    "options",
    [
        {"disks": 1},
        {"access_gap_h": 0},
        {"mttf_h": 60},
        {"cycle_h": 1000},
        {"policy": Policy(wake_after_s=60)},
    ],
)
def test_what_is_no_archive_is_refused(report, options):
    with pytest.raises(UsageError):
        report(**options)
