"""`scrubd risk stripe`: the chance that more drives fail than parity covers."""

from dataclasses import replace
from typing import TYPE_CHECKING

import click

from scrubd.cli.options import print_json
from scrubd.core.errors import UsageError
from scrubd.core.text import counted
from scrubd.models.commands.options import (
    AFR,
    MEAN_H,
    PERCENT,
    Shared,
    check_parity,
    drives_option,
    hours_or,
    need_models,
    shared_options,
)
from scrubd.models.commands.text import chance, odds, paragraph, print_table, share, span

if TYPE_CHECKING:
    from scrubd.models.risk.stripe import Stripe

_USUAL_AFR = 0.01


@click.command("stripe")
@drives_option
@click.option(
    "--parity",
    type=click.IntRange(min=0),
    default=1,
    show_default=True,
    metavar="N",
    help="How many may fail: 1 for RAID 5 or a pair, 2 for RAID 6.",
)
@click.option("--afr", type=AFR, help="A drive's annual failure rate. [default: 1%]")
@click.option("--mtbf", "mtbf_h", type=MEAN_H, help="In place of --afr, such as 1200000h.")
@click.option(
    "--predicted",
    type=PERCENT,
    default="0%",
    show_default=True,
    help="The share of failures that SMART foretells in time to copy the drive.",
)
@click.option(
    "--replace-in",
    "replace_h",
    type=hours_or("never", None),
    help="The time from a failure to the end of its rebuild. [default: never]",
)
@shared_options
def command(
    shared: Shared,
    drives: int,
    parity: int,
    afr: float | None,
    mtbf_h: float | None,
    predicted: float,
    replace_h: float | None,
) -> None:
    """The yearly chance that too many drives of a stripe fail."""
    need_models()
    from scrubd.models.risk.plots import plot_stripe
    from scrubd.models.risk.stripe import Stripe

    check_parity(drives, parity)
    stripe = Stripe(drives, parity, _afr(afr, mtbf_h), predicted, replace_h)
    cases = _cases(stripe)
    if shared.plot_path is not None:
        plot_stripe(cases, shared.plot_path)
    if shared.as_json:
        what_if = [{"case": label} | _to_json(case) for label, case in list(cases.items())[1:]]
        print_json(_to_json(stripe) | {"what_if": what_if, "assumes": _assumptions(stripe)})
        return
    paragraph(
        f"A stripe of {counted(drives, 'drive')}, of which {parity} may fail, at an annual "
        f"failure rate of {100 * stripe.afr:.3g}%."
    )
    losses = {label: case.yearly_loss() for label, case in cases.items()}
    print_table(
        ("Case", ">Lost within a year", ">Odds"),
        ((label, chance(loss), odds(loss)) for label, loss in losses.items()),
    )
    paragraph(_assumptions(stripe))


def _afr(afr: float | None, mtbf_h: float | None) -> float:
    from scrubd.models.risk.stripe import afr_of_mtbf

    if mtbf_h is None:
        return _USUAL_AFR if afr is None else afr
    if afr is not None:
        raise UsageError("--afr and --mtbf say the same thing", "give only one")
    if (afr := afr_of_mtbf(mtbf_h)) >= 1:
        raise UsageError("the MTBF must be over a year", "give one like --mtbf 1200000h")
    return afr


def _cases(given: "Stripe") -> dict[str, "Stripe"]:
    """Return the stripe as given, and then with each thing that an admin could change."""
    cases = {"as given": given}
    if not given.predicted:
        cases["if SMART foretells half of failures"] = replace(given, predicted=0.5)
    if given.replace_h is None:
        cases["if a failed drive is rebuilt in 24h"] = replace(given, replace_h=24.0)
    if given.parity + 1 < given.drives:
        cases[f"if {given.parity + 1} of the drives may fail"] = replace(
            given, parity=given.parity + 1
        )
    return cases


def _to_json(stripe: "Stripe") -> dict[str, object]:
    return {
        "probability": stripe.yearly_loss(),
        "drives": stripe.drives,
        "parity": stripe.parity,
        "afr": stripe.afr,
        "predicted": stripe.predicted,
        "replace_in_hours": stripe.replace_h,
    }


def _assumptions(stripe: "Stripe") -> str:
    repair = "no failed drive is replaced for a whole year"
    if stripe.replace_h is not None:
        repair = f"a failed drive is rebuilt within {span(stripe.replace_h)}"
    if stripe.predicted:
        repair += f", and {share(stripe.predicted)} of failures are foretold and do no harm"
    return (
        f"As given, {repair}. Drives are taken to fail independently, which those of one batch "
        "or enclosure do not. Unreadable sectors are left out: see `scrubd risk rebuild`. The "
        "model is Hughes and Murray's."
    )
