"""`scrubd risk host`: the risk to this host's disks, from what the daemon knows of them."""

import time

import click

from scrubd.cli.options import Parsed, print_json, say, warn
from scrubd.config.load import load_config
from scrubd.core.codec import encode
from scrubd.core.container import how_to_start
from scrubd.core.errors import ScrubdError
from scrubd.core.units import HOUR_S, format_duration, format_time
from scrubd.models.commands.options import AFR, SPAN_H, Shared, shared_options
from scrubd.models.commands.risk import arrays
from scrubd.models.commands.text import chance, paragraph, print_table, share, span
from scrubd.models.risk.host import BLOCK_MTBF_H, HostDisk, host_disks
from scrubd.models.weibull import Life, parse_hours
from scrubd.policy.health.array_risk import REPLACE_IN_S
from scrubd.policy.health.verdict import LEVELS

# The model is too rough for a smaller chance to mean anything.
_LATENT_MIN = 1e-4


@click.command("host")
@click.option(
    "--horizon", "horizon_h", type=SPAN_H, default="1y", show_default=True, help="How far to look."
)
@click.option(
    "--afr", type=AFR, help="The share of your new disks that fail in a year. [default: measured]"
)
@click.option(
    "--replace-in",
    "replace_h",
    type=Parsed("duration", parse_hours),
    default=format_duration(REPLACE_IN_S),
    show_default=True,
    help="The time from a disk's failure to the end of its array's rebuild.",
)
@shared_options
def command(shared: Shared, horizon_h: float, afr: float | None, replace_h: float) -> None:
    """This host's disks by their health, and its arrays.

    It asks the daemon, or reads its last known state, and touches no disk.
    """
    from scrubd.disk.health import host_array_risks
    from scrubd.host.access import open_host

    life = None if afr is None else Life.with_first_year_failure(afr, Life.shape)
    with open_host(load_config(shared.config_path)) as host:
        status = host.status
    disks = host_disks(status.disks, time.time())
    if not disks and status.running:
        raise ScrubdError("the daemon scrubs no disks", "`scrubd plan` says why")
    if not disks:
        raise ScrubdError(
            "the daemon is not running, and has left no record of a disk",
            f"{how_to_start()}, or see `scrubd risk --help`",
        )
    if not status.running:
        saved_at = format_time(status.saved_at or 0)
        warn(f"the daemon is not running; this is what it knew at {saved_at}")

    def gravity(disk: HostDisk) -> tuple[float, ...]:
        return LEVELS.index(disk.health.level), disk.failure(life, horizon_h) or 0, disk.latent

    disks.sort(key=gravity, reverse=True)
    risks = host_array_risks(status.disks, replace_h * HOUR_S)
    if shared.plot_path is not None:
        from scrubd.models.risk.plots import plot_host

        plot_host(disks, life, horizon_h, shared.plot_path)
    assumptions = _assumptions(afr, with_arrays=bool(risks))
    if shared.as_json:
        print_json(
            {
                "disks": [_to_json(disk, life, horizon_h) for disk in disks],
                "arrays": list(map(arrays.to_json, risks)),
                "running": status.running,
                "horizon_hours": horizon_h,
                "replace_in_hours": replace_h,
                "assumes": assumptions,
            }
        )
        return
    paragraph("This host's disks, the worst first.")
    print_table(
        ("Disk", ">Age", "Health", f">Fails in {span(horizon_h)}", ">Unread for", ">Hidden error"),
        (_row(disk, life, horizon_h) for disk in disks),
    )
    for disk in (disk for disk in disks if disk.health.reasons):
        paragraph(f"{disk.name}: {' '.join(disk.health.reasons)}")
        say()
    if risks:
        arrays.show(risks, replace_h)
    paragraph(assumptions)


def _row(disk: HostDisk, life: Life | None, horizon_h: float) -> tuple[str, ...]:
    failure = disk.failure(life, horizon_h)
    least = "over " if disk.health.level == "urgent" else ""
    return (
        disk.name,
        "?" if disk.age_h is None else span(disk.age_h),
        disk.health.level if disk.is_judged else "unknown",
        "not known" if failure is None else least + chance(failure).removeprefix(least),
        "no pass yet" if disk.unread_h is None else span(disk.unread_h),
        chance(disk.latent) if disk.latent >= _LATENT_MIN else f"under {share(_LATENT_MIN)}",
    )


def _to_json(disk: HostDisk, life: Life | None, horizon_h: float) -> dict[str, object]:
    return {
        "id": disk.id,
        "device": disk.device,
        "age_hours": disk.age_h,
        "health": encode(disk.health),
        "warnings": disk.warnings,
        "failure_probability": disk.failure(life, horizon_h),
        "unread_hours": disk.unread_h,
        "hidden_error_probability": disk.latent,
    }


def _assumptions(afr: float | None, *, with_arrays: bool) -> str:
    sentences = [
        "The chances of failure were measured on Backblaze's SATA hard disks of 2013 to 2016, and "
        "are not known for other disks. A third of failures show nothing beforehand."
    ]
    if afr is not None:
        sentences.append(
            f"Disks that are ok or not measured age on Li, Miller and Long's curve instead, with "
            f"{share(afr)} failing in their first year."
        )
    if with_arrays:
        sentences.append(
            "In an array, disks fail independently, each like a hard disk of its health, and one "
            "that is missing now stays missing."
        )
    sentences.append(
        "A hidden error is a bad sector that no read has met yet. One is taken to arise every "
        f"{span(BLOCK_MTBF_H)} on average, over the time that the oldest data has gone unread; "
        "on a disk with damage, expect far more."
    )
    return " ".join(sentences)
