"""What `simulate` and `tune` share: the options that describe the disks, and words for figures."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import click

from scrubd.cli.options import Parsed
from scrubd.core import units
from scrubd.core.text import quoted
from scrubd.core.units import DAY_S, HOUR_S, YEAR_S, format_size
from scrubd.models.commands.text import paragraph, print_table
from scrubd.models.fleet.wear import WEAR_LEVELS

if TYPE_CHECKING:
    from scrubd.models.fleet.measures import FleetTally
    from scrubd.models.fleet.sector_errors import ErrorModel

F = TypeVar("F", bound=Callable[..., Any])

CAVEAT = "These figures come from a model fitted to drives of 2007, not from your disks."
_BAR_STEPS = 10**6


def _number(text: str) -> float:
    """Parse 1e-14, or 10^-13.5 as the paper writes it."""
    try:
        return math.pow(10, float(text[3:])) if text.startswith("10^") else float(text)
    except (ValueError, OverflowError):
        raise ValueError(f"{quoted(text)} is not a number, like 3, 1e-14 or 10^-13.5") from None


def _within(
    name: str, parser: Callable[[str], float], low: float, high: float, span: str
) -> Parsed:
    def parse(text: str) -> float:
        if not low <= (value := parser(text)) <= high:
            raise ValueError(f"{quoted(text)} is outside the model; give {span}")
        return value

    return Parsed(name, parse)


def _workload(text: str) -> float:
    return 0 if text.strip() == "0" else units.parse_speed(text)


def _error_rate(text: str) -> float:
    return 0 if 0 < (rate := _number(text)) < 1e-30 else rate  # its inverse could overflow


def disk_options(*, wear: str) -> Callable[[F], F]:
    """Add the options that `error_model` takes."""
    options = (
        click.option(
            "--size",
            type=_within("size", units.parse_size, 1e9, 1e15, "1GB to 1PB"),
            default="500GB",
            help="The size of a disk. [default: 500GB]",
        ),
        click.option(
            "--horizon",
            type=_within("duration", units.parse_duration, DAY_S, 20 * YEAR_S, "1d to 20y"),
            default="24months",
            help="How long the disks are followed. [default: 24months]",
        ),
        click.option(
            "--used",
            is_flag=True,
            help="Start with disks that are part worn, instead of new.",
        ),
        click.option(
            "--workload",
            type=_within("speed", _workload, 0, 1e11, "0 to 100GB/s"),
            default="0.6GB/h",
            help="Others read this much, and write as much. [default: 0.6GB/h]",
        ),
        click.option(
            "--wear",
            type=click.Choice(list(WEAR_LEVELS)),
            default=wear,
            help=f"How readily use causes errors; a preset for the next two. [default: {wear}]",
        ),
        click.option(
            "--error-rate",
            "--ber",
            type=_within("rate", _error_rate, 0, 1e-12, "0 to 1e-12, like 1e-14"),
            help="Clusters of errors per byte written; 1e-14 per bit is 8e-14.",
        ),
        click.option(
            "--rw-weight",
            type=_within("number", _number, 0.1, 1000, "0.1 to 1000; the paper tries 1 to 9"),
            help="How many bytes read wear a disk like one written.",
        ),
        click.option(
            "--age-errors",
            type=_within("percent", units.parse_percent, 0.001, 1, "0.1% to 100%"),
            default="2.5%",
            help="The share of disks that get errors by age in 24 months. [default: 2.5%]",
        ),
    )

    def decorate(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def error_model(
    *,
    size: int,
    horizon: float,
    used: bool,
    workload: float,
    wear: str,
    error_rate: float | None,
    rw_weight: float | None,
    age_errors: float,
) -> "ErrorModel":
    from scrubd.models.fleet.sector_errors import ErrorModel

    return ErrorModel(
        size_bytes=size,
        horizon_h=horizon / HOUR_S,
        used=used,
        age_share=age_errors,
        errors_per_byte=WEAR_LEVELS[wear].errors_per_byte if error_rate is None else error_rate,
        read_weight=rw_weight or WEAR_LEVELS[wear].read_weight,
        read_bytes_per_h=workload * HOUR_S,
        written_bytes_per_h=workload * HOUR_S,
    )


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Show a bar, and yield the function that advances it by a share of the whole."""
    from scrubd.cli.display import progress_bars

    with progress_bars(in_bytes=False) as add:
        advance = add(label, _BAR_STEPS)
        yield lambda share: advance(round(share * _BAR_STEPS))


def assumptions_text(model: "ErrorModel") -> str:
    wear = "Use causes none, so reading costs nothing here."
    if model.errors_per_byte:
        wear = (
            f"Use causes one cluster per {format_size(1 / model.errors_per_byte)} written or "
            f"{format_size(model.read_weight / model.errors_per_byte)} read, and others read "
            f"and write {format_size(model.written_bytes_per_h)}/h each."
        )
    return (
        f"{CAVEAT} It assumes a horizon of {model.horizon_h / 24:,.0f} days, and disks that "
        f"start {'part worn' if model.used else 'new, with no wear'}. Age brings a cluster of "
        f"errors to {100 * model.age_share:g}% of them in 24 months. {wear}"
    )


def assumptions_json(model: "ErrorModel") -> dict[str, object]:
    return {
        "note": CAVEAT,
        "size_bytes": model.size_bytes,
        "horizon_hours": model.horizon_h,
        "starting_wear": "used" if model.used else "new",
        "age_errors": model.age_share,
        "error_rate": model.errors_per_byte,
        "rw_weight": model.read_weight,
        "workload_bytes_per_hour": model.written_bytes_per_h,
    }


def tally_json(tally: "FleetTally") -> dict[str, object]:
    return {
        "mlet": tally.mlet,
        "mlet_ci95": list(tally.mlet_ci95),
        "error_latent_hours": tally.error_latent_h,
        "first_detection_hours": tally.first_detection_h,
        "read_tb_per_year": tally.read_tb_per_year,
        "read_tb_per_year_with_errors": tally.hit_read_tb_per_year,
        "disks": int(tally.disks),
        "clusters": int(tally.clusters),
        "errors": int(tally.errors),
    }


def figure_text(value: float | None, unit: str = "") -> str:
    """Return three significant digits, never with an exponent."""
    if value is None:
        return "-"
    decimals = max(2 - math.floor(math.log10(value)), 0) if value > 0 else 0
    return f"{value:,.{min(decimals, 7)}f}{unit}"


def times_text(ratio: float | None) -> str:
    return "-" if ratio is None else f"{ratio:,.{2 if ratio < 10 else 0}f}x"


def days_text(duration_h: float | None) -> str:
    if duration_h is not None and duration_h >= 24:
        return figure_text(duration_h / 24, "d")
    return figure_text(duration_h, "h")


def print_tallies(heading: str, tallies: "dict[str, FleetTally]") -> None:
    """Print the measures of each policy, and compare them with those of the first."""
    from scrubd.models.fleet.measures import ratio

    base_name, base = next(iter(tallies.items()))
    headers = (
        f"\n{heading}", ">error\nlatent", "", ">cluster\nfound in", ">\nMLET", ">\n+-95%", "",
        ">TB a\nyear", ">with\nerrors",
    )  # fmt: skip
    rows = (
        (
            name,
            days_text(tally.error_latent_h),
            times_text(ratio(tally.error_latent_h, base.error_latent_h)),
            days_text(tally.first_detection_h),
            figure_text(100 * tally.mlet, "%"),
            f"{(tally.mlet_ci95[1] / tally.mlet - 1):.0%}" if tally.mlet else "-",
            times_text(ratio(tally.mlet, base.mlet)),
            figure_text(tally.read_tb_per_year),
            figure_text(tally.hit_read_tb_per_year),
        )
        for name, tally in tallies.items()
    )
    print_table(headers, rows)
    paragraph(
        f"Less is better, and x compares with {base_name}. An error is latent until it is read; "
        "a cluster is found with its first error. MLET is the share of the time in which a disk "
        "holds any latent error. The last two columns are what scrubbing reads of a disk: on "
        "average, and of one that gets errors."
    )
