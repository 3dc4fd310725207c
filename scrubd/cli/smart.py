"""`scrubd smart`: what scrubd makes of a drive's report, or of saved smartctl output."""

from collections.abc import Iterator

import click

from scrubd.advice.drive_past import age_text, self_tests_text
from scrubd.advice.health import health_text
from scrubd.cli.options import config_option, json_option, print_json, say, warn
from scrubd.core.codec import encode
from scrubd.core.errors import Exit, ScrubdError
from scrubd.core.text import printable, wrapped
from scrubd.core.units import DAY_S, HOUR_S, format_duration
from scrubd.host import smart
from scrubd.host.smart import COUNTS, JudgedReport, SmartReport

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
    answer, judged, is_saved = smart.look(name, config_path, wake=wake)
    if as_json:
        more = {"age": judged and judged.summary.age, "health": judged and judged.health}
        print_json((answer.report or SmartReport()).to_json() | encode(more))
    if judged is None:
        if answer.problem:
            raise ScrubdError(f"{name}: {answer.problem}")
        state = "is asleep" if answer.power.value == "asleep" else "may be asleep"
        message = f"the disk {state}, and was not asked; --wake spins it up"
        if is_saved:
            message = "the drive was asleep when this was saved, so it holds no values"
        click.echo(printable(f"{name}: {message}"), err=as_json)
        return Exit.OK
    if not as_json:
        _show(judged)
    if answer.problem:
        warn(answer.problem)
    return Exit.DAMAGE if judged.is_alarming else Exit.OK


def _show(judged: JudgedReport) -> None:
    for label, value in _rows(judged):
        for line in wrapped(value, f"{label:{_LABEL_WIDTH}}", columns=_LINE_WIDTH):
            say(line)
    say()
    for line in wrapped(f"Health: {_health(judged)}", columns=_LINE_WIDTH):
        say(line)
    say(judged.next_step)


def _health(judged: JudgedReport) -> str:
    if judged.says_nothing and judged.health.level == "ok":
        return "unknown."
    return health_text(judged.health, "Its report shows no fault.")


def _rows(judged: JudgedReport) -> Iterator[tuple[str, str]]:
    """Yield labels and values. A row whose value is empty is not shown."""
    report, summary = judged.report, judged.summary
    yield "Model", report.model or _ABSENT
    yield "Serial", report.serial or _ABSENT
    yield "Protocol", report.protocol or _ABSENT
    yield "Overall health", {True: "passed", False: "FAILED", None: _ABSENT}[report.healthy]
    yield "Powered on", _hours(report.power_on_hours)
    yield "Powered on, by FARM", "" if report.farm_hours is None else _hours(report.farm_hours)
    yield "Age", age_text(summary) if summary.age.counter or report.farm_problem else ""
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
    yield "Helium level", _shown("{} of 100", report.helium_percent)
    yield "Cable errors (CRC)", _shown("{:,}", report.crc_errors)
    has_tests = report.self_tests is not None or report.self_test_running
    yield "Self-tests", self_tests_text(summary) if has_tests else ""
    yield "Failed self-tests in the log", str(len(report.failed_self_tests) or "")
    yield "Read errors in the log", str(len(report.logged_errors) or "")
    yield "Suspect sectors (LBA)", ", ".join(map(str, report.error_lbas))
    yield "Sector size", _shown("{} bytes", report.sector_bytes if report.error_lbas else None)
    recovery = {True: "on", False: "off or unsupported", None: ""}
    yield "Error recovery time limit", recovery[report.error_recovery_limited]


def _shown(form: str, value: int | None) -> str:
    return "" if value is None else form.format(value)


def _hours(hours: int | None) -> str:
    if hours is None:
        return _ABSENT
    rounded = f" ({format_duration(hours * HOUR_S)})" if hours * HOUR_S >= DAY_S else ""
    return f"{hours:,} h{rounded}"
