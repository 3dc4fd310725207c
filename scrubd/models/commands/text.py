"""How the model commands put chances and assumptions into words."""

import math
from collections.abc import Iterable, Sequence

from scrubd.cli.options import say
from scrubd.core.text import wrapped
from scrubd.core.units import HOUR_S, format_duration
from scrubd.models.weibull import YEAR_H

_WIDTH = 79
# Floats lose their digits a little below this, and then become 0.
_CHANCE_MIN = 1e-300


def figure_text(value: float) -> str:
    """Return three digits, with an exponent only where zeros would be hard to count."""
    if value == 0 or not 1e-5 <= value < 1e12:
        return f"{value:.3g}"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.{max(0, 2 - math.floor(math.log10(rounded)))}f}"


def chance(probability: float) -> str:
    """Rounding never makes a chance look certain or impossible."""
    if probability < _CHANCE_MIN:
        return "nearly 0%"
    if probability > 0.999:
        return "over 99.9%"
    return f"{figure_text(100 * probability)}%"


def odds(probability: float) -> str:
    if not _CHANCE_MIN <= probability <= 0.5:
        return "-"
    return f"1 in {figure_text(1 / probability)}"


def share(value: float) -> str:
    """Return a share that the user gave, as it was typed."""
    return f"{100 * value:.14g}%"


def span(hours: float) -> str:
    if hours >= YEAR_H:
        return f"{float(f'{hours / YEAR_H:.3g}'):g}y"
    return format_duration(hours * HOUR_S) if hours else "0"


def paragraph(text: str) -> None:
    for line in wrapped(text, columns=_WIDTH):
        say(line)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table between empty lines. A header that starts with > aligns its column right."""
    from scrubd.cli import display  # rich is slow to import, and --help needs none of it

    table = display.table(*headers)
    for row in rows:
        table.add_row(*map(display.cell, row))
    say()
    display.console().print(table)
    say()
