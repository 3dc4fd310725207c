"""Draws into a file. Needs no display, and imports Matplotlib only when there is a plot to draw."""

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from scrubd.core.errors import ScrubdError, UsageError, describe

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

FORMATS = ("png", "svg", "pdf")
# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
_STYLE: dict[str, object] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "grid.alpha": 0.3,
    "legend.frameon": False,
}


def _format_of(path: str) -> str:
    return os.path.splitext(path)[1].lstrip(".").lower()


def check_plot_path(path: str | None) -> None:
    """Refuse a file that a plot could not go to. Call it before a long computation."""
    if path is None:
        return
    folder = os.path.dirname(path) or "."
    failed = f"cannot write the plot to {path}"
    if _format_of(path) not in FORMATS:
        raise UsageError(f"{failed}: unknown format", "end its name in .png, .svg or .pdf")
    if not os.path.isdir(folder):
        raise ScrubdError(f"{failed}: there is no folder {folder}", "create it, or choose another")
    if os.path.exists(path) and not os.path.isfile(path):
        # A link to a device must never be opened for writing.
        raise ScrubdError(f"{failed}: it is not a regular file", "choose another name")
    if not os.access(path if os.path.exists(path) else folder, os.W_OK):
        raise ScrubdError(f"{failed}: permission denied", "choose a place that you may write to")


@contextmanager
def figure(path: str, *, size_inches: tuple[float, float] = (10, 4.5)) -> Iterator["Figure"]:
    """Yield an empty figure in scrubd's style, and save it to `path` if the block ends well."""
    check_plot_path(path)
    import matplotlib
    from cycler import cycler
    from matplotlib.figure import Figure

    image = io.BytesIO()
    style: dict[Any, Any] = _STYLE | {"axes.prop_cycle": cycler(color=COLOURS)}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        # A letter that the font lacks is drawn as a box, which needs no warning.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        result = Figure(figsize=size_inches, dpi=120, layout="constrained")
        yield result
        result.savefig(image, format=_format_of(path))
    try:
        with open(path, "wb") as file:
            file.write(image.getvalue())
    except OSError as error:
        raise ScrubdError(f"cannot write the plot to {path}: {describe(error)}") from None


def plain_log_labels(axis: "Axis") -> None:
    """Label a logarithmic axis 0.5, 1, 2 and not in powers of ten."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high / low < 300:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())
