"""The plots of `scrubd simulate` and `scrubd tune`."""

from typing import TYPE_CHECKING

from scrubd.core.text import counted
from scrubd.core.units import format_size
from scrubd.models.fleet.comparison import StrategyComparison
from scrubd.models.fleet.sector_errors import ErrorModel
from scrubd.models.fleet.tuning import Recommendation
from scrubd.models.plotting import COLOURS, figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _subject(model: ErrorModel) -> str:
    return (
        f"{'used' if model.used else 'new'}, {format_size(model.size_bytes)} each, "
        f"over {model.horizon_h / 24:,.0f} days (a model fitted to drives of 2007)"
    )


def _bars(
    axes: "Axes", title: str, values: dict[str, float], margins: list[float] | None = None
) -> None:
    bars = axes.barh(list(values), list(values.values()), xerr=margins, color=COLOURS, capsize=3)
    axes.bar_label(bars, fmt="%.3g", padding=4)
    axes.set_title(title, loc="left", fontsize="medium")
    axes.margins(x=0.2)
    axes.set_xlim(left=0)
    axes.invert_yaxis()
    axes.grid(visible=False, axis="y")


def plot_comparison(comparison: StrategyComparison, path: str) -> None:
    tallies = comparison.policies.items()
    with figure(path, size_inches=(10, 5.5)) as canvas:
        (latent, mlet), (fleet, hit) = canvas.subplots(2, 2)
        days = {name: (tally.error_latent_h or 0) / 24 for name, tally in tallies}
        _bars(latent, "Days that an error stays latent", days)
        _bars(
            mlet,
            "Time with a latent error (MLET), %, with its 95% interval",
            {name: 100 * tally.mlet for name, tally in tallies},
            [100 * (tally.mlet_ci95[1] - tally.mlet) for _, tally in tallies],
        )
        terabytes = {name: tally.read_tb_per_year for name, tally in tallies}
        _bars(fleet, "TB read a year, per disk", terabytes)
        terabytes = {name: tally.hit_read_tb_per_year or 0 for name, tally in tallies}
        _bars(hit, "TB read a year, per disk that gets errors", terabytes)
        disks = counted(int(comparison.policies["scrubd"].disks), "disk")
        canvas.suptitle(f"Less is better: {disks}, {_subject(comparison.model)}")


def plot_advice(advice: Recommendation, path: str) -> None:
    model = advice.assumed.model

    def days(bytes_per_h: float) -> float:
        return model.size_bytes / bytes_per_h / 24

    with figure(path, size_inches=(10, 5.5)) as canvas:
        axes = canvas.subplots()
        for name, outcome in advice.outcomes.items():
            curve = {days(rate): 100 * mlet for rate, mlet in outcome.mlet_by_rate.items() if mlet}
            width = 3 if outcome is advice.assumed else 1.2
            style = "--" if name == "wear low" else "-"  # it often lies on top of "wear none"
            axes.plot(list(curve), list(curve.values()), style, label=name, linewidth=width)
        for name, rates, tally, marker in (
            ("present config", advice.present, advice.assumed.present, "o"),
            ("advised config", advice.advised, advice.assumed.advised, "*"),
        ):
            axes.plot(days(rates.normal), 100 * tally.mlet, f"k{marker}", ms=10, label=name)
        axes.loglog()
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
        ticks = [step * 10**power for power in range(5) for step in (1, 2, 3, 5)]
        shortest, longest = axes.get_xlim()
        axes.set_xticks([tick for tick in ticks if shortest <= tick <= longest])
        axes.set_xlabel("Days per pass (lines: one steady rate, with no reaction to errors)")
        axes.set_ylabel("Time with a latent error (MLET), %")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
        canvas.suptitle(f"The best rate depends on wear. Disks: {_subject(model)}")
