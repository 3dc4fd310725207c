"""The picture of `scrubd simulate --archive`."""

from scrubd.core.text import counted
from scrubd.models.archive.loss import INTERVALS_H, OFF_WEAR, Study
from scrubd.models.plotting import figure, plain_log_labels

# Hollow and unlike, since several schemes often lie on one line.
_MARKERS = "os^Dx"
_PANELS = (
    ("losses", "Disks age only while on", "data losses per century"),
    (
        "losses_if_ageing_while_off",
        f"Disks also age while off, at {OFF_WEAR:.0%} of the rate",
        "data losses per century",
    ),
    ("power_cycles_per_year", "Power cycles", "per disk and year"),
)


def plot_archive(study: Study, path: str) -> None:
    days = [interval_h / 24 for interval_h in INTERVALS_H]
    unscrubbed, *schemes = study.present
    with figure(path, size_inches=(13, 4.8)) as picture:
        picture.suptitle(f"A modelled archive of {counted(study.archive.disks, 'mirrored disk')}")
        for axes, (measure, title, label) in zip(picture.subplots(1, 3), _PANELS, strict=True):
            for scheme, marker in zip(schemes, _MARKERS, strict=True):
                points = [getattr(o, measure) for o in study.sweep if o.name == scheme.name]
                axes.plot(days, points, marker=marker, fillstyle="none", label=scheme.name)
            level = getattr(unscrubbed, measure)
            axes.axhline(level, color="grey", linestyle="--", label="no scrubbing")
            axes.set(title=title, ylabel=label, xscale="log", yscale="log")
            axes.set_xlabel("days between scrubs (scrubd: wake_after)")
            axes.set_xticks(days, [f"{day:g}" for day in days])
            axes.set_xticks([], minor=True)
            plain_log_labels(axes.yaxis)
        picture.axes[-1].legend()
