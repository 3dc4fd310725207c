"""`scrubd simulate --archive`: data loss and power cycles in a mostly-off archive."""

from dataclasses import asdict

from scrubd.cli.options import print_json
from scrubd.config.settings import Config
from scrubd.core.text import counted
from scrubd.core.units import format_duration, format_size
from scrubd.models.archive import loss as model
from scrubd.models.archive.plot import plot_archive
from scrubd.models.commands.text import figure_text, paragraph, print_table, span


def run(
    config: Config, archive: model.Archive, *, seed: int, as_json: bool, plot_path: str | None
) -> None:
    study = model.study(archive, config.policy, seed)
    if plot_path is not None:
        plot_archive(study, plot_path)
    assumptions = _assumptions(archive, config)
    if as_json:
        print_json(
            {
                "disks": archive.disks,
                "access_every_hours": archive.access_gap_h,
                "mttf_hours": archive.mttf_h,
                "cycle_wear_hours": archive.cycle_h,
                "seed": seed,
                "schemes": [asdict(outcome) for outcome in study.present],
                "by_interval": [asdict(outcome) for outcome in study.sweep],
                "assumes": assumptions,
            }
        )
        return
    _print_present(study)
    _print_sweep(study)
    paragraph(assumptions)


def _print_present(study: model.Study) -> None:
    archive = study.archive
    paragraph(
        f"An archive of {counted(archive.disks, 'disk')}, each off but for one use every "
        f"{span(archive.access_gap_h)} on average, and scrubbed every {span(study.interval_h)}. "
        "Passes and power cycles are per disk and year; losses are per century."
    )
    print_table(
        (
            "\nScheme",
            ">\nPasses",
            ">Power\ncycles",
            ">Mean time\nunread",
            ">Losses:\nmirrors",
            f">RAID 5\nof {model.RAID5_DISKS}",
            ">Mirrors that\nage when off",
        ),
        (
            (
                outcome.name,
                f"{outcome.passes_per_year:.1f}",
                f"{outcome.power_cycles_per_year:.1f}",
                span(outcome.mean_unread_hours),
                figure_text(outcome.losses),
                figure_text(outcome.losses_raid5),
                figure_text(outcome.losses_if_ageing_while_off),
            )
            for outcome in study.present
        ),
    )


def _print_sweep(study: model.Study) -> None:
    paragraph(
        "Losses of mirrors (and power cycles) by scrub interval, which for scrubd is wake_after:"
    )
    rows: dict[float | None, list[str]] = {}
    for outcome in study.sweep:
        rows.setdefault(outcome.interval_hours, []).append(
            f"{figure_text(outcome.losses)} ({outcome.power_cycles_per_year:4.1f})"
        )
    print_table(
        (">Every", *(f">{outcome.name}" for outcome in study.present[1:])),
        ((span(interval_h), *rows[interval_h]) for interval_h in model.INTERVALS_H),
    )


def _assumptions(archive: model.Archive, config: Config) -> str:
    return (
        "Random and deterministic scrubbing wake a disk to read it, opportunistic waits for a "
        f"use, and hybrid waits at most {model.HYBRID_DEADLINE} intervals. scrubd reads for "
        f"{format_duration(config.policy.linger_s)} (linger) after each use, and wakes at "
        f"wake_after. The model is Schwarz et al.'s: disks of "
        f"{format_size(model.DISK_BYTES)} that take {span(model.SCRUB_H)} to read, start new, "
        f"retire at 5 to 7 years and fail once in {archive.mttf_h:,.0f} powered hours, with "
        f"{model.BLOCK_FAILURES_PER_DISK_FAILURE} bad blocks to each failure. A use counts as "
        f"{span(model.ACCESS_H)} and a power cycle as {span(archive.cycle_h)}. A loss is a rebuild "
        "that fails. Compare the rows, and do not trust their level: the last column shows how "
        f"it moves if a disk that is off ages at {model.OFF_WEAR:.0%} of the running rate."
    )
