"""Gets a drive's SMART report, or reads a saved one, and judges it as the daemon would."""

import os
import stat
import sys
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

from scrubd.config.load import load_config
from scrubd.core.errors import ScrubdError
from scrubd.disk.health import health_with, is_record_of
from scrubd.host.access import NamedDisk, open_host
from scrubd.host.offline import stored_disks
from scrubd.linux.smart.parse import NOT_A_REPORT, TOO_LARGE, SmartAnswer, parse_report
from scrubd.linux.smart.query import ask_disk
from scrubd.linux.tools import OUTPUT_BYTES_MAX
from scrubd.policy.health.verdict import Evidence, Health, judge
from scrubd.policy.smart.age import DriveAge, age_after
from scrubd.policy.smart.report import COUNTS as COUNTS
from scrubd.policy.smart.report import SmartReport as SmartReport
from scrubd.policy.smart.summary import SmartSummary


@dataclass(frozen=True)
class JudgedReport:
    report: SmartReport
    health: Health
    known_age: DriveAge = field(default_factory=DriveAge)  # from earlier reports

    @property
    def summary(self) -> SmartSummary:
        return SmartSummary.of(self.report, age_after(self.report, self.known_age))

    @property
    def has_pending(self) -> bool:
        return bool(self.report.counts.get("pending_sectors") or self.report.pending_lbas)

    @property
    def says_nothing(self) -> bool:
        return self.report.healthy is None and not self.report.counts

    @property
    def is_alarming(self) -> bool:
        return (self.report.healthy is False and self.health.condemned) or self.has_pending

    @property
    def next_step(self) -> str:
        if self.health.level == "replace" and self.has_pending:
            return "Save the damaged files first (see `scrubd errors`), and then replace it."
        if self.health.condemned:
            return "Copy the data off, and replace it."
        if self.has_pending:
            return "The drive has sectors that it could not read. `scrubd scan` finds them."
        if (age := self.summary.age).counter == "reset" and not age.accepted:
            return "Its hours were reset. If it was sold as newer than it is, return it."
        if self.report.loses_helium:
            return "It is losing its helium. Check your backup, and plan to replace it."
        if self.report.too_hot:
            return "Check its cooling. Heat alone is no reason to replace it."
        if self.health.reasons:
            return "Many drives run for years with such counts. Replace it if they grow."
        if self.says_nothing:
            return "The device says nothing of its health. It can still be scrubbed."
        return "The drive knows of no damage. Only reading every sector can rule it out."


class SmartLook(NamedTuple):
    answer: SmartAnswer
    judged: JudgedReport | None
    is_saved: bool = False


def look(name: str, config_path: str | None, *, wake: bool) -> SmartLook:
    """A saved report needs no config, which its reader may not be allowed to see."""
    mode = os.stat(name).st_mode if os.path.exists(name) else 0
    if not (name == "-" or stat.S_ISREG(mode) or stat.S_ISFIFO(mode)):
        with open_host(load_config(config_path)) as host:
            return _ask(host.disk(name, wake=False), wake=wake)
    with nullcontext(sys.stdin.buffer) if name == "-" else open(name, "rb") as file:
        answer = parse_report(file.read(OUTPUT_BYTES_MAX + 1))
    if answer.problem not in (NOT_A_REPORT, TOO_LARGE):
        report = answer.report
        judged = JudgedReport(report, judge(Evidence(report), 0)) if report else None
        return SmartLook(answer, judged, is_saved=True)
    # With a smart_type in the config, an image file too counts as having SMART.
    if stat.S_ISREG(mode) and (config := load_config(config_path)).disks:
        with open_host(config) as host:
            if (disk := host.disk(name, wake=False)).node.smart_type:
                return _ask(disk, wake=wake)
    raise ScrubdError(f"{name}: {answer.problem}")


def _ask(disk: NamedDisk, *, wake: bool) -> SmartLook:
    answer = ask_disk(node := disk.node, wake=wake)
    if not (report := answer.report):
        return SmartLook(answer, None)
    for stored in stored_disks(disk.host.config, [node]):
        if is_record_of(stored.record, node, report):
            age = stored.record.smart.age
            return SmartLook(answer, JudgedReport(report, health_with(report, stored), age))
    health = judge(Evidence(report, flash=node.drive.flash), 0)
    return SmartLook(answer, JudgedReport(report, health))
