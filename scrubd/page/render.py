"""Fills in the template. The daemon imports this only when the page is first asked for."""

import base64
import hashlib
import re
import socket
import time
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup

from scrubd import __version__
from scrubd.advice import steps, wording
from scrubd.advice.drive_past import age_text
from scrubd.advice.protection import protection_brief, protection_facts
from scrubd.core import units
from scrubd.core.surface import ZONES
from scrubd.core.text import counted, printable
from scrubd.host.monitoring import public_warnings
from scrubd.page.view import STANDINGS, DiskView, public_view
from scrubd.status import DiskDetail, DiskStatus

REPORT_START = b"<!DOCTYPE html>\n<!-- scrubd report -->"
_COMMAND_IN_PROSE = re.compile(r"`((?:scrubd|systemctl|\w+: )[^`]*)`")


def render_page(
    disks: Iterable[tuple[DiskStatus, DiskDetail]],
    faults: Sequence[str],
    warnings: Sequence[str] = (),
) -> bytes:
    """Return the page that is open to every local user. `faults` are scrubd's failing parts."""
    warnings = public_warnings(faults, warnings)
    views = [public_view(*disk) for disk in disks]
    return _render(views, warnings, has_fault=bool(faults), is_report=False)


def render_report(
    disks: list[DiskView], warnings: Sequence[str], *, has_fault: bool = False
) -> bytes:
    return _render(disks, warnings, has_fault=has_fault, is_report=True)


def _render(
    disks: list[DiskView], warnings: Sequence[str], *, has_fault: bool, is_report: bool
) -> bytes:
    statuses = [disk.status for disk in disks]
    headline: tuple[str, str] = "No disks are being scrubbed.", "info"
    if disks:
        headline = steps.headline(statuses, has_fault=has_fault)
    subject = socket.gethostname()
    if is_report and len(disks) == 1:
        [disk] = disks
        if disk.for_seller:
            subject = " ".join(filter(None, (disk.model, disk.serial))) or "a drive"
        if disk.for_seller or disk.troubles or disk.failed_verification:
            headline = f"This disk {disk.verdict}", disk.tone
    text = _template().render(
        disks=sorted(disks, key=lambda disk: disk.rank),
        headline=headline,
        standings=STANDINGS,
        warnings=warnings,
        is_report=is_report,
        subject=subject,
        now=f"{wording.local_time(time.time())} {time.strftime('%Z')}",
    )
    return text.encode()


def _command(text: str) -> Markup:
    """A browser would end a line at any hyphen, so such words are kept whole."""
    whole = Markup("<span>{}</span>")
    words = printable(text).split(" ")
    return Markup(" ").join(whole.format(word) if "-" in word else word for word in words)


def _prose(text: str) -> Markup:
    code, parts = Markup("<code>{}</code>"), _COMMAND_IN_PROSE.split(printable(text))
    return Markup().join(code.format(_command(p)) if n % 2 else p for n, p in enumerate(parts))


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("scrubd.page", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.globals |= {"version": __version__, "zones": ZONES, "counted": counted}
    environment.globals |= {"age_text": age_text, "trap_warning": wording.TRAP_WARNING}
    script = Path(__file__).with_name("live.js").read_text()
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    # The Content-Security-Policy lets only this very script run.
    environment.globals |= {"script": Markup(script), "script_hash": f"sha256-{digest}"}
    environment.filters |= {
        "size": units.format_size,
        "duration": wording.in_words,
        "number": "{:,}".format,
        "ms": lambda duration_us: f"{duration_us / 1000:,.1f} ms",
        "sentence": lambda text: text[:1].upper() + text[1:],
        "command": _command,
        "prose": _prose,
        "argument": wording.argument,
        "doing": wording.doing,
        "shown_name": wording.shown_name,
        "shown_state": wording.shown_state,
        "last_read": wording.last_read,
        "next_read": wording.next_read,
        "pass_progress": wording.pass_progress,
        "differences": wording.differences_text,
        "protection_brief": protection_brief,
        "protection_facts": protection_facts,
        "kind_of": wording.kind_of,
        "sectors": wording.sectors,
        "ago": wording.ago,
        "time": wording.local_time,
    }
    return environment.get_template("page.html")
