"""`scrubd simulate` and `scrubd tune` as a user meets them."""

import json
import os
import signal
import sys
from functools import partial

import pytest
from pytest import approx

from scrubd.cli import main
from scrubd.config.load import parse_config
from scrubd.core.errors import ScrubdError
from scrubd.models.archive import schedule as archive_schedule
from scrubd.models.fleet import tuning as advice
from scrubd.models.fleet.measures import FleetTally
from scrubd.models.fleet.sector_errors import ErrorModel
from scrubd.models.fleet.strategies import Rates
from scrubd.models.fleet.tuner import grid
from scrubd.models.fleet.workers import all_cores

SMALL = ("--disks", "4000", "--horizon", "40d", "--age-errors", "100%")
PNG = b"\x89PNG"


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Run a command in this process, with a quick search. Returns its code, output and errors."""
    monkeypatch.setattr(advice, "advise", partial(advice.advise, heat_clusters=600))
    monkeypatch.chdir(tmp_path)

    def run(command, *args, config="{}"):
        (tmp_path / "scrubd.yaml").write_text(config)
        monkeypatch.setattr(sys, "argv", ["scrubd", command, "-c", "scrubd.yaml", *args])
        with pytest.raises(SystemExit) as ending:
            main.main()
        return (ending.value.code, *capsys.readouterr())

    return run


def test_simulate_reports_four_policies_at_the_configs_base_rate(run):
    code, out, err = run("simulate", "--json", *SMALL, config="policy: {rate: {normal: 10d}}")
    policies = json.loads(out)["policies"]
    assert (code, err) == (0, "")
    assert [p["name"] for p in policies] == ["sequential", "staggered", "adaptive", "scrubd"]
    assert policies[0]["read_tb_per_year"] == approx(0.5 * 36.5)
    assert policies[0]["error_latent_hours"] == approx(110, rel=0.25)
    assert all(p["mlet_ci95"][0] < p["mlet"] < p["mlet_ci95"][1] for p in policies)


def test_the_same_seed_gives_the_same_figures_and_another_does_not(run):
    first, again, other = (run("simulate", *SMALL, "--seed", seed) for seed in "778")
    assert first == again != other


def test_simulate_says_what_it_assumed_and_how_wear_changes_the_result(run, tmp_path):
    _, out, _ = run("simulate", *SMALL, "--used", "--size", "20TB", "--plot", "fleet.png")
    for words in ("drives of 2007", "horizon of 40 days", "start part worn", "(yearly_budget)"):
        assert words in " ".join(out.split())
    assert {"none", "low", "medium", "high"} < {line.split(" ")[0] for line in out.splitlines()}
    assert max(map(len, out.splitlines())) <= 80
    assert (tmp_path / "fleet.png").read_bytes().startswith(PNG)


def test_the_options_describe_the_disks(run):
    options = ("--wear", "high", "--error-rate", "10^-14", "--workload", "6GB/h", "--size", "1TB")
    assumed = json.loads(run("simulate", "--json", *SMALL, *options)[1])["assumptions"]
    keys = ("error_rate", "rw_weight", "workload_bytes_per_hour", "size_bytes", "horizon_hours")
    assert [assumed[key] for key in keys] == approx([1e-14, 1, 6e9, 1e12, 960], rel=1e-9, abs=0)


def test_a_fleet_without_errors_gives_a_warning_and_no_made_up_figures(run):
    code, out, err = run("simulate", "--disks", "1", "--horizon", "1d", "--json")
    assert (code, json.loads(out)["policies"][0]["error_latent_hours"]) == (0, None)
    assert "0 clusters of errors cannot rank policies" in err
    assert run("simulate", "--disks", "1", "--horizon", "1d", "--plot", "empty.svg")[0] == 0


def test_a_weight_that_can_change_nothing_gives_a_warning(run):
    assert "add --wear or --error-rate" in run("simulate", *SMALL, "--rw-weight", "9")[2]


def test_the_cost_of_a_power_cycle_can_be_set(run, monkeypatch):
    def unscrubbed_losses(*options):
        return json.loads(run("simulate", "--archive", "--json", *options)[1])["schemes"][0][
            "losses"
        ]

    monkeypatch.setattr(archive_schedule, "EVENTS", 1000)
    # A use then wears a disk by 4 h and not by 12, and a loss needs two faults.
    assert unscrubbed_losses("--cycle-wear", "0s") == approx(unscrubbed_losses() / 9, rel=0.02)


def test_tune_refuses_a_budget_in_which_no_pass_ends(run):
    code, _, err = run("tune", "--size", "20TB", config="policy: {yearly_budget: 1GB}")
    assert (code, "raise yearly_budget" in err) == (2, True)


def test_tune_does_not_urge_advice_that_it_has_just_called_no_better(run, monkeypatch):
    monkeypatch.setattr(advice.Tuning, "clear", False)
    out = run("tune", "--horizon", "2d", "--age-errors", "100%")[1]
    assert "keep the present config" in out and "To follow the advice" not in out


@pytest.mark.parametrize(
    ("worse", "latent_h", "objection"),
    [(2, 9, None), (3, 9, "worse under 3 of these 5"), (0, 11, "hide errors for longer")],
)
def test_tune_offers_no_block_that_would_likely_do_harm(
    run, monkeypatch, worse, latent_h, objection
):
    def outcome(mlet):
        present, advised = (
            FleetTally(1e6, 1e6, 1e6, 1, 1, 1e6 * share, 1e6 * share**2, 1, hours, 1, hours)
            for share, hours in ((0.2, 10), (mlet, latent_h))
        )
        return advice.Tuning(ErrorModel(), 1e9, present, advised, {1e9: mlet})

    others = {str(n): outcome(0.3 if n < worse else 0.1) for n in range(4)}
    found = advice.Recommendation(
        "policy: {}", Rates.fixed(1), Rates.fixed(1), outcome(0.1), others
    )
    monkeypatch.setattr(advice, "advise", lambda *_, **__: found)
    text, config = " ".join(run("tune")[1].split()), json.loads(run("tune", "--json")[1])["config"]
    assert ("policy:" in text) == bool(config) == (objection is None)
    assert (objection or "To follow the advice") in text


def test_the_other_policies_are_still_compared_where_adaptive_would_run_away(run):
    code, out, err = run("simulate", "--json", "--size", "20TB", "--wear", "high", "--disks", "5")
    names = [policy["name"] for policy in json.loads(out)["policies"]]
    assert (code, names) == (0, ["sequential", "staggered", "scrubd"])
    assert "adaptive is left out" in err


@pytest.mark.parametrize(
    ("args", "code", "words"),
    [
        ("simulate --disks 0", 2, "--disks"),
        ("simulate --size 500", 2, "needs a unit"),
        ("simulate --error-rate nan", 2, "give 0 to 1e-12"),
        ("simulate --error-rate 1e14", 2, "give 0 to 1e-12"),
        ("simulate --error-rate 10^999", 2, "is not a number"),
        ("simulate --wear high --workload 1GB/s", 2, "beyond the model"),
        ("simulate --archive --size 1TB", 2, "--size does not apply to --archive"),
        ("simulate --mttf 5y", 2, "--mttf applies to --archive only"),
        ("simulate --archive --mttf 100000", 2, "like 100000h"),
        ("simulate --plot figure.doc", 2, "end its name in .png"),
        ("tune --plot nowhere/figure.png", 1, "there is no folder nowhere"),
        ("tune --horizon 100y", 2, "give 1d to 20y"),
        ("tune --wear high --workload 1GB/s", 2, "beyond the model"),
    ],
)
def test_bad_input_is_refused_before_any_work_with_the_way_out(run, args, code, words):
    got, out, err = run(*args.split())
    assert (got, out) == (code, "")
    assert words in err


def test_a_plot_is_never_written_to_a_device(run, tmp_path):
    (tmp_path / "link.png").symlink_to(os.devnull)
    assert "not a regular file" in run("simulate", "--plot", "link.png")[2]


@pytest.mark.parametrize("command", ["simulate", "tune"])
def test_without_the_extra_a_command_says_how_to_install_it(run, monkeypatch, command):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    code, _, err = run(command)
    assert code == 1
    assert "needs Matplotlib" in err
    assert "python3-matplotlib" in err and "[models]" in err


def test_tune_ends_with_a_block_that_check_config_accepts_and_the_budget_allows(run, tmp_path):
    options = ("--horizon", "70d", "--age-errors", "100%", "--plot", "rates.png")
    code, out, _ = run("tune", *options, config="policy: {yearly_budget: 30TB}")
    block = out[out.index("\npolicy:\n") :]
    assert code == run("check-config", config=block)[0] == 0
    policy = parse_config(block.encode(), "block").policy
    for rate in (policy.rate_young, policy.rate_normal, policy.rate_after_error):
        assert 500e9 * 365 * 86400 / rate.pass_s <= 30e12
    for words in ("less MLET", "drives of 2007", "horizon of 70 days", "no wear", "wear high"):
        assert words in " ".join(out.split())
    assert max(map(len, out.splitlines())) <= 80
    assert (tmp_path / "rates.png").read_bytes().startswith(PNG)


def test_tune_judges_its_advice_on_other_errors_than_it_searched_on(run, monkeypatch):
    seeds = []
    judge = advice.run_named
    monkeypatch.setattr(
        advice, "run_named", lambda *a, seed, **k: seeds.append(seed) or judge(*a, seed=seed, **k)
    )
    result = json.loads(run("tune", "--json", "--used", "--horizon", "5d", "--seed", "5")[1])
    assert seeds and 5 not in seeds
    assert result["gain"] == approx(1 - result["advised"]["mlet"] / result["present"]["mlet"])
    assert "young" not in result["config"]  # used disks tell nothing about it
    assert "new disks" in [other["name"] for other in result["otherwise"]]


@pytest.mark.parametrize("size_bytes", [10**9, 500 * 10**9, 20 * 10**12])
def test_written_rates_are_never_faster_than_those_found_and_hardly_slower(size_bytes):
    model = ErrorModel(size_bytes=size_bytes)
    for speed in grid(min(90e12 / 8760, size_bytes / 25)):
        block = advice.policy_block(Rates.fixed(speed)._replace(accelerate_h=3), model)
        written = parse_config(block.encode(), "block").policy.rate_normal.speed_for(size_bytes)
        assert 0.96 < written * 3600 / speed < 1 + 1e-6


def die(_):
    os.kill(os.getpid(), signal.SIGKILL)


def test_work_goes_to_other_processes_and_a_killed_one_is_an_error_not_a_hang():
    with pytest.raises(ScrubdError, match="was killed"), all_cores() as workers:
        assert list(workers.map(abs, [-1, -2, -3])) == [1, 2, 3]
        list(workers.map(die, [0]))
