"""`scrubd risk rebuild`: the chance that a rebuild meets an unreadable sector."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING

import click

from scrubd.cli.options import Parsed, print_json
from scrubd.core import units
from scrubd.core.text import counted, quoted
from scrubd.models.commands.options import (
    Shared,
    check_parity,
    drives_option,
    need_models,
    shared_options,
)
from scrubd.models.commands.text import chance, figure_text, odds, paragraph, print_table

if TYPE_CHECKING:
    from scrubd.models.risk.stripe import Rebuild

_ERRORS_PER_BIT = (1e-30, 1e-6)
_ASSUMPTIONS = (
    "Errors are taken to be independent, and to come at the given rate. A datasheet's rate is a "
    "limit that most drives beat, and real errors come in clusters, so expect less than this from "
    "healthy drives. A scrub finds bad sectors while parity can still mend them. A further "
    "drive's failure is left out: see `scrubd risk stripe`. The model is Hughes and Murray's."
)


def _parse_errors_per_bit(text: str) -> float:
    """Parse 1e-14, or the 10^-14 and "1 in 10^14" of datasheets."""
    number = re.sub(r"^10\^", "1e", re.sub(r"^<? *1 *(?:in|/) *", "", text.strip().lower()))
    try:
        rate = float(number.replace(",", "."))
        rate = 1 / rate if re.search("in|/", text.lower()) else rate
    except (ValueError, ZeroDivisionError):
        rate = 0
    lowest, highest = _ERRORS_PER_BIT
    if not lowest <= rate <= highest:
        raise ValueError(
            f"{quoted(text)} is not a rate of errors per bit from {lowest} to {highest}; "
            "write one like 1e-14 or '1 in 10^14'"
        )
    return rate


def _parse_drive_size(text: str) -> int:
    if (size_bytes := units.parse_size(text, bare=True)) < units.MIB:
        raise ValueError(f"{quoted(text)} is too small for a drive; write a size like 20TB")
    return size_bytes


@click.command("rebuild")
@drives_option
@click.option(
    "--size",
    "size_bytes",
    type=Parsed("size", _parse_drive_size),
    required=True,
    help="The size of one drive, such as 20TB.",
)
@click.option(
    "--ure",
    "errors_per_bit",
    type=Parsed("rate", _parse_errors_per_bit),
    default="1e-14",
    show_default=True,
    help="Unrecoverable read errors per bit read.",
)
@click.option(
    "--parity",
    type=click.IntRange(min=1),
    default=1,
    show_default=True,
    metavar="N",
    help="How many drives may fail, and are taken to have failed.",
)
@shared_options
def command(
    shared: Shared, drives: int, size_bytes: int, errors_per_bit: float, parity: int
) -> None:
    """The chance that a rebuild meets an unreadable sector."""
    need_models()
    from scrubd.models.risk.plots import plot_rebuild
    from scrubd.models.risk.stripe import Rebuild

    check_parity(drives, parity)
    rebuild = Rebuild(drives, parity, size_bytes, errors_per_bit)
    better = {
        f"{factor} times better": replace(rebuild, errors_per_bit=errors_per_bit / factor)
        for factor in (10, 100)
    }
    cases = {"as given": rebuild} | better
    if shared.plot_path is not None:
        plot_rebuild(cases, shared.plot_path)
    if shared.as_json:
        what_if = [{"case": label} | _to_json(case) for label, case in better.items()]
        print_json(_to_json(rebuild) | {"what_if": what_if, "assumes": _ASSUMPTIONS})
        return
    paragraph(
        f"With {parity} of {drives:,} drives failed, a rebuild reads the other "
        f"{counted(drives - parity, 'drive')} ({units.format_size(rebuild.read_bytes)}), and one "
        "unreadable sector loses data."
        + (" With fewer failed, the parity that is left mends it." if parity > 1 else "")
    )
    print_table(
        ("Drives", ">Errors per bit", ">Expected errors", ">At least one", ">Odds"),
        (
            (
                label,
                f"{case.errors_per_bit:.3g}",
                figure_text(case.expected_errors),
                chance(case.probability),
                odds(case.probability),
            )
            for label, case in cases.items()
        ),
    )
    paragraph(_ASSUMPTIONS)


def _to_json(rebuild: "Rebuild") -> dict[str, object]:
    return {
        "probability": rebuild.probability,
        "expected_errors": rebuild.expected_errors,
        "drives": rebuild.drives,
        "parity": rebuild.parity,
        "size_bytes": rebuild.size_bytes,
        "read_bytes": rebuild.read_bytes,
        "ure": rebuild.errors_per_bit,
    }
