"""`scrubd scan`: one pass now, which needs no daemon."""

import signal
import threading

import click

from scrubd.advice.wording import TRAP_WARNING
from scrubd.cli import options
from scrubd.config.load import load_config
from scrubd.core.findings import Finding
from scrubd.core.ranges import Extent
from scrubd.core.text import counted, more_in_json, shell_word
from scrubd.core.units import format_duration, format_size, format_speed
from scrubd.host.scans import ScannedDisk, ScanRequest, exit_code_of

_RANGES_SHOWN_MAX = 50


@click.command()
@click.argument("devices", metavar="DEVICE...", nargs=-1, required=True)
@options.config_option
@options.json_option
@click.option(
    "--order",
    type=click.Choice(["staggered", "sequential"], case_sensitive=False),
    help="sequential is faster on a hard disk; staggered meets a cluster of errors sooner. "
    "[default: as in the config]",
)
@click.option("--idle", is_flag=True, help="Yield to other I/O, as the daemon does.")
@click.option("--start", "start_bytes", type=options.BYTES, help="Start at this byte offset.")
@click.option("--end", "end_bytes", type=options.BYTES, help="End before this byte offset.")
@options.keep_going_option
@click.option(
    "--read-traps", is_flag=True, help="Also read the places that are known to reset the drive."
)
def command(
    devices: tuple[str, ...],
    config_path: str | None,
    as_json: bool,
    order: str | None,
    idle: bool,
    start_bytes: int | None,
    end_bytes: int | None,
    keep_going: bool,
    read_traps: bool,
) -> int:
    """Read disks or image files once, now, at full speed.

    Needs no daemon. What it finds is added to scrubd's record of the disk, if there is one. Several
    devices are read at the same time. A sleeping disk is woken. Ctrl-C stops the scan and reports
    what it has found. For a verdict on a whole disk, use `scrubd verify`.
    """
    from scrubd.cli.display import progress_bars

    request = ScanRequest(
        load_config(config_path), order, idle, start_bytes, end_bytes, keep_going, read_traps
    )
    targets = [ScannedDisk(name) for name in dict.fromkeys(devices)]
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    interrupted = False
    with progress_bars() as add_bar:
        threads = [
            threading.Thread(target=target.run, args=(request, add_bar), daemon=True)
            for target in targets
        ]
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()
        except KeyboardInterrupt:
            interrupted = True
    try:
        if as_json:
            options.print_json({"disks": [_to_json(target) for target in targets]})
        for target in targets:
            if not as_json:
                _describe(target)
            if target.problem:
                options.complain(target.problem)
    finally:
        for target in targets:
            target.close()
    return 128 + signal.SIGINT if interrupted else exit_code_of(targets)


def _to_json(disk: ScannedDisk) -> dict[str, object]:
    scan, unreadable = disk.scan, disk.found("unreadable")
    return {
        "device": disk.name,
        "size_bytes": scan and scan.device.geometry.size_bytes,
        "sector_bytes": scan and scan.device.geometry.logical_bytes,
        "read_bytes": scan.policy.read_bytes if scan else 0,
        "complete": bool(scan and scan.complete),
        "problem": disk.problem,
        "unreadable": [f.extent.to_json() | {"exact": f.exact} for f in unreadable],
        "traps": [f.extent.to_json() for f in unreadable if f.trap],
        "weak": [
            {"disk": disk.disk_id, **f.extent.to_json(), "reason": f.reason}
            for f in disk.found("weak")
        ],
        "failed_reads": disk.failed_reads,
        "cable": disk.blames_cable,
        "locked_bytes": scan.policy.locked_bytes if scan else 0,
    }


def _describe(disk: ScannedDisk) -> None:
    if not (scan := disk.scan):
        return
    read_bytes, sector_bytes = scan.policy.read_bytes, scan.device.geometry.logical_bytes
    damage, weak = disk.found("unreadable"), disk.found("weak")
    verdict = counted(len(damage), "unreadable range") if damage else "no unreadable sector"
    timing = ""
    if disk.took_s:
        timing = f" in {format_duration(disk.took_s)} ({format_speed(read_bytes / disk.took_s)})"
    extent = "" if scan.complete else "INCOMPLETE: "
    options.say(f"{disk.name}: {extent}read {format_size(read_bytes)}{timing}, {verdict}")
    _list(damage, sector_bytes)
    if weak:
        options.say(f"  {counted(len(weak), 'weak place')}, to be copied while there is time:")
        _list(weak, sector_bytes)
    failed = counted(disk.failed_reads, "read")
    if disk.blames_cable:
        options.say(f"  {failed} failed at random: check the cable and the power supply.")
    elif disk.failed_reads and not (damage or weak or disk.problem):
        options.say(f"  {failed} failed while the disk did not answer: see dmesg.")
    if first := next(iter(damage + weak), None):
        locate = f"scrubd locate {shell_word(disk.name)} {first.extent.start}"
        options.say(f"  To see what lies there: {locate}")


def _list(findings: list[Finding], sector_bytes: int) -> None:
    for finding in findings[:_RANGES_SHOWN_MAX]:
        note = finding.reason or ("" if finding.exact else "not all of them tried")
        options.say(f"  {_sectors(finding.extent, sector_bytes)}{note and ', '}{note}")
        if finding.trap:
            options.say(f"    {TRAP_WARNING}")
    if len(findings) > _RANGES_SHOWN_MAX:
        options.say(f"  {more_in_json(len(findings) - _RANGES_SHOWN_MAX)}")


def _sectors(extent: Extent, sector_bytes: int) -> str:
    sectors = counted(-(-extent.length // sector_bytes), f"{sector_bytes}-byte sector")
    return f"at byte {extent.start} (LBA {extent.start // sector_bytes}): {sectors}"
