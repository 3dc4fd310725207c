"""`scrubd repair`: has md, btrfs or ZFS rewrite the unreadable sectors."""

import signal
from typing import TYPE_CHECKING, Any

import click

from scrubd.cli import control, options
from scrubd.cli.findings import Damaged, damaged_disks, say_wrapped
from scrubd.config.load import load_config
from scrubd.config.settings import Config
from scrubd.core.codec import encode
from scrubd.core.errors import Exit, ScrubdError, UsageError
from scrubd.core.ranges import Extent
from scrubd.core.units import format_size
from scrubd.host.client import DaemonDownError

if TYPE_CHECKING:
    from scrubd.stack.repair_verdict import RepairResult

_CORRUPT = "it reads, but has changed; scrubd locate names what to compare with a backup"
_TRAP = "reading it resets the drive, which could cost an array this disk; replace the disk"


@click.command()
@control.disk_argument
@click.option("--dry-run", is_flag=True, help="Only say what would be done.")
@click.option(
    "--restore", is_flag=True, help="Only put back the md settings that a killed repair left."
)
@options.config_option
@options.json_option
def command(
    disk: str | None, dry_run: bool, restore: bool, config_path: str | None, as_json: bool
) -> int:
    """Have md, btrfs or ZFS rewrite the unreadable sectors.

    scrubd itself writes nothing. It marks a sector healed if it has been rewritten, and reads
    again. On ZFS that can take hours. Exits 1 if a repair is refused, and 3 if a sector is not
    healed.
    """
    from scrubd.stack.layers.md.check import restore_leftovers

    if restore and (disk or dry_run):
        raise UsageError("--restore takes no DISK and no --dry-run")
    restored = [] if dry_run else restore_leftovers()
    for array in restored:
        options.tell(f"{array}: put back the settings that a killed repair had left")
    if restore:
        if as_json:
            options.print_json({"restored": restored})
        return Exit.OK
    # As an exception, a signal has md's settings put back before this process ends.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    config = load_config(config_path)
    disks, some_missing = damaged_disks(disk, config)
    repairs = []
    for damaged in disks:
        results = _repair(damaged, dry_run)
        repairs += [_to_json(damaged, result) for result in results]
        for result in () if as_json else results:
            _show(damaged, result)
        if healed := [result.extent for result in results if result.status == "healed"]:
            _mark_healed(damaged, healed, config)
    if as_json:
        options.print_json({"repairs": repairs})
    elif not repairs and not some_missing:
        options.say("Nothing to repair.")
    statuses = {repair["status"] for repair in repairs}
    if some_missing or "refused" in statuses:
        return Exit.FAILED
    return Exit.DAMAGE if statuses & {"unreadable", "unproven"} else Exit.OK


def _repair(disk: Damaged, dry_run: bool) -> list["RepairResult"]:
    from scrubd.stack.repair import carry_out, plan_repair
    from scrubd.stack.repair_verdict import RepairResult

    results = [
        RepairResult(extent, "refused", _CORRUPT)
        for extent, kind in disk.findings
        if kind == "corrupt"
    ]
    results += [RepairResult(extent, "refused", _TRAP) for extent in disk.traps]
    unreadable = [e for e, kind in disk.findings if kind == "unreadable" and e not in disk.traps]
    for job in plan_repair(disk.path, unreadable):
        results += job.preview() if dry_run else carry_out(disk.path, job, options.tell)
    return sorted(results)


def _mark_healed(disk: Damaged, extents: list[Extent], config: Config) -> None:
    try:
        try:
            control.recheck(config, disk.id, repaired=extents)
        except DaemonDownError:
            from scrubd.host.offline import heal

            heal(config, disk.id, extents)
    except ScrubdError as error:
        options.warn(f"it is not yet marked healed: {error.one_line()}")


def _to_json(disk: Damaged, result: "RepairResult") -> dict[str, Any]:
    return {
        "disk": disk.id,
        "device": disk.path,
        "offset_bytes": result.extent.start,
        "length_bytes": result.extent.length,
        "status": result.status,
        "message": result.message,
        "command": result.command,
        "checks": encode(result.checks),
    }


def _show(disk: Damaged, result: "RepairResult") -> None:
    size = format_size(result.extent.length, binary=True)
    options.say(f"{disk.path}, {size} at byte {result.extent.start}: {result.status}")
    say_wrapped("  ", result.message)
    if result.command:
        options.say(f"    {result.command}")  # never wrapped, so that it can be pasted
