"""`scrubd smart`: what scrubd makes of a drive's report, or of saved smartctl output."""

import os
import stat
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from scrubd.advice.wording import health_text
from scrubd.cli.options import config_option, json_option, print_json, say, warn
from scrubd.core.codec import encode
from scrubd.core.errors import Exit, ScrubdError
from scrubd.core.text import printable
from scrubd.core.units import DAY_S, HOUR_S, format_duration
from scrubd.policy.health.verdict import Evidence, Health, judge
from scrubd.policy.smart.report import COUNTS, SmartReport

if TYPE_CHECKING:
    from scrubd.linux.disk import Disk
    from scrubd.linux.smart.parse import SmartAnswer

_LABEL_WIDTH = 30
_LINE_WIDTH = 79
_ABSENT = "not reported"


@click.command("smart")
@click.argument("name", metavar="DISK|FILE")
@click.option("--wake", is_flag=True, help="Ask the disk even if that spins it up.")
@json_option
@config_option
def command(name: str, wake: bool, as_json: bool, config_path: str | None) -> int:
    """Show what a drive says of its health.

    FILE is saved smartctl output, as text or JSON; - is standard input. A disk
    that may be asleep is left alone without --wake. Exits 3 if the drive
    expects to fail or has pending sectors.
    """
    answer, disk = _answer(name, config_path, wake)
    report = answer.report
    health = _health(report, disk, config_path) if report else None
    if as_json:
        print_json((report or SmartReport()).to_json() | {"health": encode(health)})
    if report is None or health is None:
        if answer.problem:
            raise ScrubdError(f"{name}: {answer.problem}")
        state = "is asleep" if answer.power.value == "asleep" else "may be asleep"
        message = f"the disk {state}, and was not asked; --wake spins it up"
        if disk is None:
            message = "the drive was asleep when this was saved, so it holds no values"
        click.echo(printable(f"{name}: {message}"), err=as_json)
        return Exit.OK
    if not as_json:
        _show(report, health)
    if answer.problem:
        warn(answer.problem)
    failed = report.healthy is False and health.condemned
    return Exit.DAMAGE if failed or _has_pending(report) else Exit.OK


def _health(report: SmartReport, disk: "Disk | None", config_path: str | None) -> Health:
    from scrubd.config.load import load_config
    from scrubd.disk.health import health_with, is_record_of
    from scrubd.host.disks import stored_disks

    for stored in stored_disks(load_config(config_path), [disk]) if disk else ():
        if disk and is_record_of(stored.record, disk, report):
            return health_with(report, stored)
    return judge(Evidence(report, flash=bool(disk and disk.drive.flash)), 0)


def _answer(name: str, config_path: str | None, wake: bool) -> tuple["SmartAnswer", "Disk | None"]:
    """Return the answer, and the disk that gave it unless it is a saved one."""
    from scrubd.config.load import load_config
    from scrubd.host.disks import named_disk
    from scrubd.linux.discovery.inventory import find_disk
    from scrubd.linux.smart.parse import NOT_A_REPORT, TOO_LARGE, parse_report
    from scrubd.linux.smart.query import ask_disk
    from scrubd.linux.tools import OUTPUT_BYTES_MAX

    mode = os.stat(name).st_mode if os.path.exists(name) else 0
    if not (name == "-" or stat.S_ISREG(mode) or stat.S_ISFIFO(mode)):
        disk = named_disk(name, load_config(config_path))
        return ask_disk(disk, wake=wake), disk
    with click.open_file(name, "rb") as file:
        answer = parse_report(file.read(OUTPUT_BYTES_MAX + 1))
    if answer.problem not in (NOT_A_REPORT, TOO_LARGE):
        return answer, None
    # With a smart_type in the config, an image file too counts as having SMART.
    if stat.S_ISREG(mode) and (config := load_config(config_path)).disks:
        disk = find_disk(name, config)
        if disk.smart_type:
            return ask_disk(disk, wake=wake), disk
    raise ScrubdError(f"{name}: {answer.problem}")


def _show(report: SmartReport, health: Health) -> None:
    for label, value in _rows(report):
        for index, line in enumerate(textwrap.wrap(value, _LINE_WIDTH - _LABEL_WIDTH)):
            say(f"{'' if index else label:{_LABEL_WIDTH}}{line}")
    say()
    for line in textwrap.wrap(f"Health: {health_text(health)}", _LINE_WIDTH):
        say(line)
    say(_next_step(report, health))


def _has_pending(report: SmartReport) -> bool:
    return bool(report.counts.get("pending_sectors") or report.pending_lbas)


def _next_step(report: SmartReport, health: Health) -> str:
    if health.condemned:
        return "Copy the data off, and replace it."
    if _has_pending(report):
        return "The drive has sectors that it could not read. `scrubd scan` finds them."
    if report.too_hot:
        return "Check its cooling. Heat alone is no reason to replace it."
    if health.reasons:
        return "Steady counts are common; growth is the warning."
    if report.healthy is None and not report.counts:
        return "The device says nothing of its health. It can still be scrubbed."
    return "The drive knows of no damage. Only reading every sector can rule it out."


def _rows(report: SmartReport) -> Iterator[tuple[str, str]]:
    """Yield labels and values. A row whose value is empty is not shown."""
    yield "Model", report.model or _ABSENT
    yield "Serial", report.serial or _ABSENT
    yield "Protocol", report.protocol or _ABSENT
    yield "Overall health", {True: "passed", False: "FAILED", None: _ABSENT}[report.healthy]
    yield "Powered on", _hours(report.power_on_hours)
    celsius = report.temperature_celsius
    yield "Temperature", _ABSENT if celsius is None else f"{celsius} C"
    for name, label in COUNTS.items():
        count = getattr(report, name)
        note = " (ignored: it means something else here)" if name in report.misnamed else ""
        absent = "" if name == "reported_uncorrectable" else _ABSENT
        yield label.capitalize(), absent if count is None else f"{count:,}{note}"
    yield "Errors in other logs", _shown("{:,}", report.past_errors or None)
    yield "Attributes failing now", ", ".join(report.failing_attributes)
    yield "The drive warns that", "; ".join(report.alarms)
    yield "Rated life used", _shown("{}%", report.wear_percent)
    yield "Spare blocks left", _shown("{}%", report.spare_percent)
    yield "Cable errors (CRC)", _shown("{:,}", report.crc_errors)
    yield "Failed self-tests in the log", str(len(report.failed_self_tests) or "")
    yield "Read errors in the log", str(len(report.logged_errors) or "")
    yield "Suspect sectors (LBA)", ", ".join(map(str, report.error_lbas))
    yield "Sector size", _shown("{} bytes", report.sector_bytes if report.error_lbas else None)
    yield "Self-test", "running" if report.self_test_running else ""
    recovery = {True: "on", False: "off or unsupported", None: ""}
    yield "Error recovery time limit", recovery[report.error_recovery_limited]


def _shown(form: str, value: int | None) -> str:
    return "" if value is None else form.format(value)


def _hours(hours: int | None) -> str:
    if hours is None:
        return _ABSENT
    rounded = f" ({format_duration(hours * HOUR_S)})" if hours * HOUR_S >= DAY_S else ""
    return f"{hours:,} h{rounded}"
