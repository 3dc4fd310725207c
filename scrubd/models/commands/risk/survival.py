"""`scrubd risk survival`: the chance that data kept on several disks and sites lasts."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import click

from scrubd.cli.options import print_json, say
from scrubd.config.yamlfile import read_yaml
from scrubd.core.errors import UsageError
from scrubd.core.text import counted, quoted
from scrubd.models.commands.options import SPAN_H, Shared, hours_or, need_models, shared_options
from scrubd.models.commands.text import chance, odds, paragraph, print_table, share, span
from scrubd.models.weibull import WARNED_HAZARD, YEAR_H, Life

if TYPE_CHECKING:
    from scrubd.models.risk.survival import LayoutDisk, ProductionBatch, Replacement, StorageLayout

_STEPS = 5
_REPLACEMENTS_SHOWN = 5
_DECIMALS_MAX = 9
_ASSUMPTIONS = (
    "Each system holds a whole copy, and nothing that fails is repaired or replaced, so this is "
    "the risk of leaving things alone. Disks and events are taken to be independent, a SMART "
    f"warning makes failure {WARNED_HAZARD} times as likely, and unreadable sectors are left "
    "out. The model is Li, Miller and Long's."
)


@click.command("survival")
@click.argument("layout_path", metavar="LAYOUT", type=click.Path())
@click.option("--horizon", "horizon_h", type=SPAN_H, help="How far to look. [default: LAYOUT's]")
@click.option(
    "--replace-in",
    "replace_h",
    type=hours_or("now", 0.0),
    default="now",
    help="When the replacements that are compared would be made. [default: now]",
)
@shared_options
def command(shared: Shared, layout_path: str, horizon_h: float | None, replace_h: float) -> None:
    """The chance that data on several disks and sites lasts.

    It also says which disk to replace first. LAYOUT is a YAML file such as:

    \b
      horizon: 5y
      sites:
        - name: home
          events: [{name: fire, every: 300y}]
          systems:
            - name: nas
              redundancy: raid5
              disks:
                - {name: sda, age: 4y, smart_warning: yes}
                - {name: others, age: 2y, count: 3}
    """
    need_models()
    from scrubd.models.risk.layout import layout_of
    from scrubd.models.risk.plots import plot_survival
    from scrubd.models.risk.survival import replacements

    layout = layout_of(read_yaml(layout_path))
    if horizon_h is not None:
        layout = replace(layout, horizon_h=horizon_h)
    if replace_h >= layout.horizon_h:
        raise UsageError(
            f"--replace-in is not before the horizon of {span(layout.horizon_h)}",
            "give a shorter time, or a longer --horizon",
        )
    swaps = replacements(layout, replace_h)
    if shared.plot_path is not None:
        plot_survival(layout, swaps[:_REPLACEMENTS_SHOWN], shared.plot_path)
    if shared.as_json:
        print_json(_to_json(layout, swaps, replace_h))
        return
    _print_survival(layout)
    _print_replacements(layout, swaps, replace_h)
    for batch in layout.batches:
        paragraph(_batch_text(batch, _disks_of(batch, layout)))
    say()
    paragraph(_ASSUMPTIONS)


def _over_time(layout: "StorageLayout") -> list[tuple[float, float]]:
    times_h = [layout.horizon_h * step / _STEPS for step in range(1, _STEPS + 1)]
    return [(time_h, layout.loss(time_h)) for time_h in times_h]


def _disks_of(batch: "ProductionBatch", layout: "StorageLayout") -> int:
    return sum(disk.batch is batch for disk in layout.disks)


def _survival(loss: float) -> str:
    """Show every nine, and two digits more."""
    if loss < 10.0 ** -(_DECIMALS_MAX + 1):
        return f"over 99.{'9' * (_DECIMALS_MAX - 1)}%"
    if loss > 0.999:
        return "under 0.1%"
    return f"{100 * (1 - loss):.{max(1, -math.floor(math.log10(loss)) - 1)}f}%"


def _print_survival(layout: "StorageLayout") -> None:
    systems = sum(len(site.systems) for site in layout.sites)
    paragraph(
        f"{counted(systems, 'copy', 'copies')} on {counted(len(layout.disks), 'disk')} at "
        f"{counted(len(layout.sites), 'site')}."
    )
    print_table(
        ("After", ">Data survives", ">Data is lost", ">Odds"),
        ((span(h), _survival(loss), chance(loss), odds(loss)) for h, loss in _over_time(layout)),
    )
    if layout.target is not None:
        below_h = layout.below_target_after_h()
        verdict = f"holds for all {span(layout.horizon_h)}"
        if below_h is not None:
            verdict = f"is missed after {span(below_h)}" if below_h else "is missed already"
        paragraph(f"The target of {share(layout.target)} survival {verdict}.")
        say()
    rows = []
    for site in layout.sites:
        rows.append((site.name, "all, with the site's events", "", site.loss(layout.horizon_h)))
        rows += [
            ("", s.name, f"{s.parity} of {len(s.disks)}", s.loss(layout.horizon_h))
            for s in site.systems
        ]
    paragraph("Each copy on its own:")
    print_table(
        ("Site", "System", ">Disks that may fail", f">Lost within {span(layout.horizon_h)}"),
        ((*names, chance(loss)) for *names, loss in rows),
    )


def _disk_name(swap: "Replacement") -> str:
    count = swap.system.disks.count(swap.disk)
    return swap.disk.name + (f" (1 of {count:,})" if count > 1 else "")


def _condition(disk: "LayoutDisk") -> str:
    if disk.failed:
        return "failed"
    return (span(disk.age_h) if disk.age_h else "new") + (", warning" if disk.warned else "")


def _print_replacements(
    layout: "StorageLayout", swaps: "list[Replacement]", replace_h: float
) -> None:
    when = f"in {span(replace_h)}" if replace_h else "now"
    if not swaps:
        paragraph(f"Replacing one disk {when} would not lower the risk.")
        say()
        return
    loss = layout.loss(layout.horizon_h)
    paragraph(f"The disks whose replacement {when} helps most, one at a time:")
    print_table(
        (
            "Site",
            "System",
            "Disk",
            "Age",
            f">Lost within {span(layout.horizon_h)}",
            ">Risk cut by",
        ),
        (
            (
                swap.site.name,
                swap.system.name,
                _disk_name(swap),
                _condition(swap.disk),
                chance(swap.loss),
                chance(1 - swap.loss / loss),
            )
            for swap in swaps[:_REPLACEMENTS_SHOWN]
        ),
    )


def _batch_text(batch: "ProductionBatch", disks: int) -> str:
    text = (
        f"Batch {quoted(batch.name)} ({counted(disks, 'disk')}): "
        f"{chance(batch.life.failure(YEAR_H))} fail in their first year"
    )
    if fit := batch.fit:
        return (
            f"{text} (90% range: {chance(fit.longest.failure(YEAR_H))} to "
            f"{chance(fit.shortest.failure(YEAR_H))}), fitted to {fit.failed:,} failed and "
            f"{counted(fit.alive, 'working disk')}."
        )
    if batch.life == Life():
        return (
            f"{text}. That is the paper's curve, and field rates are 0.3% to 3%: give your own "
            "afr or failure records under 'batches:'."
        )
    return f"{text}."


def _batch_json(batch: "ProductionBatch", disks: int) -> dict[str, object]:
    fit = batch.fit
    return {
        "name": batch.name,
        "disks": disks,
        "shape": batch.life.shape,
        "scale_hours": batch.life.scale_h,
        "afr": batch.life.failure(YEAR_H),
        "fit": fit
        and {
            "failed": fit.failed,
            "alive": fit.alive,
            "scale_hours_ci90": [fit.shortest.scale_h, fit.longest.scale_h],
        },
    }


def _to_json(
    layout: "StorageLayout", swaps: "list[Replacement]", replace_h: float
) -> dict[str, object]:
    horizon_h = layout.horizon_h
    loss = layout.loss(horizon_h)
    return {
        "survival": 1 - loss,
        "loss": loss,
        "horizon_hours": horizon_h,
        "target": layout.target,
        "below_target_after_hours": layout.below_target_after_h(),
        "over_time": [{"hours": hours, "loss": by_then} for hours, by_then in _over_time(layout)],
        "sites": [
            {
                "name": site.name,
                "loss": site.loss(horizon_h),
                "systems": [{"name": s.name, "loss": s.loss(horizon_h)} for s in site.systems],
            }
            for site in layout.sites
        ],
        "replace_in_hours": replace_h,
        "replacements": [
            {"site": s.site.name, "system": s.system.name, "disk": s.disk.name, "loss": s.loss}
            for s in swaps
        ],
        "batches": [_batch_json(batch, _disks_of(batch, layout)) for batch in layout.batches],
        "assumes": _ASSUMPTIONS,
    }
