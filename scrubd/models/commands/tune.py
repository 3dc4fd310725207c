"""`scrubd tune`: searches for the best rates on a modelled fleet."""

from itertools import starmap
from typing import TYPE_CHECKING, Any

import click

from scrubd.cli.options import config_option, json_option, print_json, say
from scrubd.config.load import load_config
from scrubd.config.settings import Policy
from scrubd.core.units import format_size
from scrubd.models.commands import fleet
from scrubd.models.commands.options import need_models, plot_option, seed_option
from scrubd.models.commands.text import paragraph, print_table
from scrubd.models.plotting import check_plot_path

if TYPE_CHECKING:
    from scrubd.models.fleet.tuning import Recommendation, Tuning


@click.command("tune", short_help="Search for the best rates on a modelled fleet.")
@config_option
@fleet.disk_options(wear="medium")
@seed_option
@json_option
@plot_option
def command(
    config_path: str | None, seed: int, as_json: bool, plot_path: str | None, **disk: Any
) -> None:
    """Search for the rates at which a modelled disk spends least time with a latent error.

    The search keeps within yearly_budget, uses all cores, and ends with a policy block for the
    config, unless that would likely do harm. No disk is read, and no setting is changed.
    """
    need_models()
    policy = load_config(config_path).policy
    check_plot_path(plot_path)

    from scrubd.models.fleet.plots import plot_advice
    from scrubd.models.fleet.tuning import advise
    from scrubd.models.fleet.workers import all_cores

    model = fleet.error_model(**disk)
    with all_cores() as workers, fleet.progress("searching") as advance:
        advice = advise(model, policy, seed=seed, workers=workers, advance=advance)
    if as_json:
        print_json(_document(advice, seed))
    else:
        _print(advice, policy)
    if plot_path:
        plot_advice(advice, plot_path)


def _outcome_json(outcome: "Tuning") -> dict[str, object]:
    return {
        "gain": outcome.gain,
        "beyond_chance": outcome.clear,
        "present": fleet.tally_json(outcome.present),
        "advised": fleet.tally_json(outcome.advised),
        "best_steady_pass_hours": outcome.best_fixed_pass_h,
        "assumptions": fleet.assumptions_json(outcome.model),
    }


def _document(advice: "Recommendation", seed: int) -> dict[str, object]:
    return {
        **_outcome_json(advice.assumed),
        "seed": seed,
        "otherwise": [{"name": name, **_outcome_json(o)} for name, o in advice.otherwise.items()],
        "config": "" if _objections(advice) else advice.block + "\n",
        "objections": _objections(advice),
    }


def _objections(advice: "Recommendation") -> list[str]:
    """Return the reasons not to offer the rates that were found."""
    assumed, outcomes = advice.assumed, advice.outcomes.values()
    objections = []
    if assumed.worse or 2 * sum(one.worse for one in outcomes) > len(outcomes):
        worse = f"{sum(one.worse for one in outcomes)} of these {len(outcomes)} assumptions"
        objections.append(f"The rates that the search found are worse under {worse}.")
    if assumed.hides_longer:
        longer, now = (
            fleet.days_text(t.error_latent_h) for t in (assumed.advised, assumed.present)
        )
        objections.append(
            f"The rates would hide errors for longer: {longer} on average, instead of {now}."
        )
    return objections


def _conclusion(outcome: "Tuning") -> tuple[str, str]:
    if outcome.gain is None or not outcome.clear:
        best = "The best that the search found is below."
        return "The gain is within chance, so keep the present config.", best
    reads = fleet.times_text(outcome.advised.read_bytes / outcome.present.read_bytes)
    return (
        f"The gain: {outcome.gain:.0%} less MLET than at present, for {reads} the reading.",
        "To follow the advice, set these keys in the config and keep its others.",
    )


def _print(advice: "Recommendation", policy: Policy) -> None:
    assumed, budget_bytes = advice.assumed, policy.yearly_budget_bytes
    budget = f"within {format_size(budget_bytes)} a year" if budget_bytes else "with no budget"
    disks = f"disks of {format_size(assumed.model.size_bytes)}"
    paragraph(f"Tuned for {disks}, {budget}. On fresh random numbers:")
    fleet.print_tallies("config", {"present": assumed.present, "advised": assumed.advised})
    say()
    paragraph(fleet.assumptions_text(assumed.model))
    say()
    say("If the truth is otherwise, the best rate moves, and the advice may do harm:")
    headers = ("", ">best steady pass", ">MLET present", ">advised", "", "")
    print_table(headers, starmap(_row, advice.outcomes.items()))
    if any(outcome.at_limit for outcome in advice.outcomes.values()):
        say("* the slowest or the fastest that was tried")
        say()
    if objections := _objections(advice):
        paragraph(f"{' '.join(objections)} So none are offered: keep the present config.")
        return
    for line in _conclusion(assumed):
        say(line)
    say()
    click.echo(advice.block)


def _row(name: str, outcome: "Tuning") -> tuple[str, ...]:
    from scrubd.models.fleet.measures import ratio

    return (
        name,
        fleet.days_text(outcome.best_fixed_pass_h) + ("*" if outcome.at_limit else " "),
        fleet.figure_text(100 * outcome.present.mlet, "%"),
        fleet.figure_text(100 * outcome.advised.mlet, "%"),
        fleet.times_text(ratio(outcome.advised.mlet, outcome.present.mlet)),
        ("worse" if outcome.worse else "better") if outcome.clear else "alike",
    )
