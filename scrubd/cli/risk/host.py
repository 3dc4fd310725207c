"""`scrubd risk host`: the risk to this host's disks, from what the daemon knows of them."""

import time

import click

from scrubd.cli.modelling.options import AFR, SPAN_H, Shared, shared_options
from scrubd.cli.modelling.text import chance, paragraph, print_table, share, span
from scrubd.cli.options import print_json, warn
from scrubd.config.load import load_config
from scrubd.errors import ScrubdError
from scrubd.models.risk.host import BLOCK_MTBF_H, UNKNOWN_AGE_H, HostDisk, host_disks
from scrubd.models.weibull import WARNED_HAZARD, YEAR_H, Life
from scrubd.units import format_time

# The model is too rough for a smaller chance to mean anything.
_LATENT_MIN = 1e-4


@click.command("host")
@click.option(
    "--horizon", "horizon_h", type=SPAN_H, default="1y", show_default=True, help="How far to look."
)
@click.option(
    "--afr", type=AFR, help="The share of new disks that fail in a year. [default: the paper's]"
)
@shared_options
def command(shared: Shared, horizon_h: float, afr: float | None) -> None:
    """This host's disks, by age, SMART state and last scrub.

    It asks the daemon, or reads its last known state, and touches no disk.
    """
    from scrubd.api.client import read_status
    from scrubd.models.risk.plots import plot_host

    life = Life() if afr is None else Life.with_first_year_failure(afr, Life.shape)
    status = read_status(load_config(shared.config_path))
    disks = host_disks(status.disks, time.time())
    if not disks and status.running:
        raise ScrubdError("the daemon scrubs no disks", "`scrubd plan` says why")
    if not disks:
        raise ScrubdError(
            "the daemon is not running, and has left no record of a disk",
            "start it with `systemctl start scrubd`, or see `scrubd risk --help`",
        )
    if not status.running:
        saved_at = format_time(status.saved_at or 0)
        warn(f"the daemon is not running; this is what it knew at {saved_at}")
    disks.sort(key=lambda disk: (-disk.failure(life, horizon_h), -disk.latent, disk.name))
    if shared.plot_path is not None:
        plot_host(disks, life, horizon_h, shared.plot_path)
    assumptions = _assumptions(life, disks)
    if shared.as_json:
        documents = [_to_json(disk, life, horizon_h) for disk in disks]
        basis = {"running": status.running, "horizon_hours": horizon_h, "assumes": assumptions}
        print_json({"disks": documents} | basis)
        return
    paragraph("This host's disks, the most likely to fail first.")
    print_table(
        ("Disk", ">Age", "Warning", f">Fails in {span(horizon_h)}", ">Unread for", ">Hidden error"),
        (_row(disk, life, horizon_h) for disk in disks),
    )
    paragraph(assumptions)


def _row(disk: HostDisk, life: Life, horizon_h: float) -> tuple[str, ...]:
    return (
        disk.name,
        "?" if disk.age_h is None else span(disk.age_h),
        disk.warnings[0] if disk.warnings else "none" if disk.has_smart else "no SMART",
        chance(disk.failure(life, horizon_h)),
        "no pass yet" if disk.unread_h is None else span(disk.unread_h),
        chance(disk.latent) if disk.latent >= _LATENT_MIN else f"under {share(_LATENT_MIN)}",
    )


def _to_json(disk: HostDisk, life: Life, horizon_h: float) -> dict[str, object]:
    return {
        "id": disk.id,
        "device": disk.device,
        "age_hours": disk.age_h,
        "warnings": disk.warnings,
        "failure_probability": disk.failure(life, horizon_h),
        "unread_hours": disk.unread_h,
        "hidden_error_probability": disk.latent,
    }


def _assumptions(life: Life, disks: list[HostDisk]) -> str:
    unknown = f" An unknown age counts as {span(UNKNOWN_AGE_H)}."
    return (
        "These are models of hard disks, not of flash: trust the order more than the figures. "
        f"Disks age on Li, Miller and Long's curve, with {chance(life.failure(YEAR_H))} failing "
        "in their first year (field rates are 0.3% to 3%; `scrubd risk host --afr` sets it), and "
        f"a warning makes failure {WARNED_HAZARD} times as likely."
        + (unknown if any(disk.age_h is None for disk in disks) else "")
        + " A hidden error is a bad sector that no read has met yet. One is taken to arise every "
        f"{span(BLOCK_MTBF_H)} on average, over the time that the oldest data has gone unread; "
        "on a disk with a warning, expect far more."
    )
