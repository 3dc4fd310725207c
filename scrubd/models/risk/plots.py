"""The pictures of `scrubd risk`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from scrubd.core.text import counted, printable
from scrubd.core.units import HOUR_S, format_duration, format_size
from scrubd.models.plotting import COLOURS, figure, plain_log_labels
from scrubd.models.risk.host import HostDisk
from scrubd.models.risk.stripe import Rebuild, Stripe
from scrubd.models.risk.survival import Replacement, StorageLayout
from scrubd.models.weibull import YEAR_H, Life

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 60
_SITES_MAX = 5
_BARS_MAX = 24
_LABEL_LENGTH_MAX = 32
# A logarithmic axis ends here, so that it neither meets zero nor spans hundreds of decades.
_PERCENT_MIN = 1e-30
_LATENT_AXIS_PERCENT_MIN = 0.1  # so that a negligible chance does not fill the picture


def plot_stripe(cases: Mapping[str, Stripe], path: str) -> None:
    given = next(iter(cases.values()))
    afrs = np.geomspace(min(given.afr / 2, 0.002), min(max(given.afr * 2, 0.1), 1), _POINTS)
    with figure(path, size_inches=(8, 5)) as picture:
        axes = picture.subplots()
        for label, stripe in cases.items():
            losses = [replace(stripe, afr=afr).yearly_loss() for afr in afrs]
            axes.plot(100 * afrs, _log_percent(losses), label=label)
        axes.plot(100 * given.afr, _log_percent([given.yearly_loss()])[0], "o", color=COLOURS[0])
        axes.set(
            title=f"A stripe of {counted(given.drives, 'drive')} with {given.parity} parity",
            xlabel="annual failure rate of a drive (%)",
            ylabel="chance of loss within a year (%)",
            xscale="log",
            yscale="log",
        )
        plain_log_labels(axes.xaxis)
        plain_log_labels(axes.yaxis)
        axes.legend()


def plot_rebuild(cases: Mapping[str, Rebuild], path: str) -> None:
    given = next(iter(cases.values()))
    sizes = np.geomspace(min(given.size_bytes / 2, 3e10), max(given.size_bytes * 2, 4e13), _POINTS)
    with figure(path, size_inches=(8, 5)) as picture:
        axes = picture.subplots()
        for label, rebuild in cases.items():
            chances = [100 * replace(rebuild, size_bytes=round(s)).probability for s in sizes]
            axes.plot(sizes, chances, label=f"{rebuild.errors_per_bit:.3g} per bit ({label})")
        axes.plot(float(given.size_bytes), 100 * given.probability, "o", color=COLOURS[0])
        axes.set(
            title=f"A rebuild that reads {counted(given.drives - given.parity, 'drive')}",
            xlabel="size of a drive",
            ylabel="chance of meeting an unreadable sector (%)",
            xscale="log",
        )
        axes.xaxis.set_major_formatter(lambda size, _: format_size(size))
        axes.legend()


def plot_survival(layout: StorageLayout, swaps: Sequence[Replacement], path: str) -> None:
    hours = np.linspace(0, layout.horizon_h, _POINTS + 1)[1:]
    with figure(path, size_inches=(12 if swaps else 8, 5)) as picture:
        axes, *beside = picture.subplots(1, 2 if swaps else 1, squeeze=False)[0]
        curves = [("the data", layout.loss, "-")]
        if 1 < len(layout.sites) <= _SITES_MAX:
            curves += [(f"every copy at {_label(s.name)}", s.loss, "--") for s in layout.sites]
        for label, loss, style in curves:
            axes.plot(hours / YEAR_H, _log_percent([loss(h) for h in hours]), style, label=label)
        if layout.target is not None:
            axes.axhline(100 * (1 - layout.target), color="grey", linestyle=":", label="target")
        axes.set(title="Chance of loss, with no repair", xlabel="years from now", ylabel="%")
        axes.set_yscale("log")
        plain_log_labels(axes.yaxis)
        axes.legend()
        if swaps:
            bars = [("none", layout.loss(layout.horizon_h))]
            bars += [(f"{swap.system.name}/{swap.disk.name}", swap.loss) for swap in swaps]
            _bars(beside[0], bars, "With one disk replaced", _within(layout.horizon_h))


def plot_host(disks: Sequence[HostDisk], life: Life | None, horizon_h: float, path: str) -> None:
    shown = disks[:_BARS_MAX]
    with figure(path, size_inches=(11, 2 + 0.3 * len(shown))) as picture:
        if len(shown) < len(disks):
            picture.suptitle(f"The {len(shown)} of {len(disks):,} disks most likely to fail")
        left, right = picture.subplots(1, 2, sharey=True)
        chances = (disk.failure(life, horizon_h) or math.nan for disk in shown)  # unknown: no bar
        failures = [(disk.name, chance) for disk, chance in zip(shown, chances, strict=True)]
        _bars(left, failures, "Fails", _within(horizon_h))
        latent = [(disk.name, disk.latent) for disk in shown]
        _bars(right, latent, "Holds a bad sector not yet found", "chance now (%)")
        right.set_xlim(0, max(right.get_xlim()[1], _LATENT_AXIS_PERCENT_MIN))


def _bars(axes: "Axes", bars: Sequence[tuple[str, float]], title: str, unit: str) -> None:
    places = range(0, -len(bars), -1)
    axes.bar_label(axes.barh(places, [100 * chance for _, chance in bars]), fmt="%.3g", padding=3)
    axes.set_yticks(places, [_label(name) for name, _ in bars])
    axes.set(title=title, xlabel=unit)
    axes.margins(x=0.12)
    axes.grid(visible=False, axis="y")


def _within(horizon_h: float) -> str:
    return f"chance within {format_duration(horizon_h * HOUR_S)} (%)"


def _log_percent(chances: Sequence[float]) -> list[float]:
    return [max(100 * chance, _PERCENT_MIN) for chance in chances]


def _label(name: str) -> str:
    """Return a name that fits, and that Matplotlib does not take for a formula."""
    name = printable(name)
    if len(name) > _LABEL_LENGTH_MAX:
        half = _LABEL_LENGTH_MAX // 2 - 1
        name = f"{name[:half]}...{name[-half:]}"
    return name.replace("$", r"\$")
