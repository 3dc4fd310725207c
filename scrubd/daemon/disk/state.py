"""One disk in the daemon's care, attached or not: all that is known of it, under one lock."""

import logging
import math
import threading
import time
from bisect import bisect_left
from collections import deque
from dataclasses import dataclass
from typing import Any

from scrubd.config.settings import Policy
from scrubd.core.findings import Finding, Findings
from scrubd.core.ranges import Extent
from scrubd.core.reads import Geometry, Outcome
from scrubd.daemon.clock import Clock
from scrubd.daemon.log import fields
from scrubd.daemon.notify.events import Event
from scrubd.linux.disk import Disk
from scrubd.policy.decisions import Changes, Drive, Read, State, Wait
from scrubd.policy.host import Host
from scrubd.policy.schedule.passes import PassRecord
from scrubd.policy.scrubber import Scrubber
from scrubd.store.database import HISTORY_MAX
from scrubd.store.records import DiskRecord, HistoryEntry
from scrubd.units import format_duration, format_size

log = logging.getLogger(__name__)

READ_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0)
_CONDITIONS = {
    "degrading": "keeps growing errors: replace it",
    "failing": "is failing, and is no longer read: copy the data off",
    "stuck": "has not answered a read for a minute",
    "missing": "is missing",
    "unusable": "cannot be read",
    "overdue": "is overdue: some of it has gone unread for too long",
}


@dataclass(frozen=True)
class Published:
    """The findings that others may be told of, because they have been stored."""

    findings: tuple[Finding, ...]
    errors_found: dict[str, int]
    version: int
    unreadable_bytes: int
    corrupt_bytes: int
    unacknowledged: dict[str, int]  # by status

    @classmethod
    def of(cls, findings: Findings, errors_found: dict[str, int]) -> "Published":
        listed = tuple(findings)
        counts = {
            status: sum(f.status == status and f.needs_attention for f in listed)
            for status in ("unreadable", "corrupt")
        }
        sizes = findings.unreadable.size_bytes, findings.corrupt.size_bytes
        return cls(listed, dict(errors_found), findings.version, *sizes, counts)


class DiskState:
    """Hold `lock` to use any of this, and never across I/O: so a hung disk holds up nobody."""

    def __init__(
        self, record: DiskRecord, findings: Findings, policy: Policy, clock: Clock, host: Host
    ) -> None:
        self.id = record.id
        self.lock = threading.Condition()
        self.poked = threading.Event()  # set it after a change, and the worker decides anew
        self.record = record
        self.findings = findings
        self.clock = clock
        self.scrubber = Scrubber(self._drive(), policy, record.memory, findings, host)
        self.disk: Disk | None = None
        self.wanted = True  # by the config
        self.was_attached = False  # since the daemon started
        self.activity: tuple[State, str] = ("resting", "starting")
        self.resume_s: float | None = None  # when the present rest ends
        self.trouble: tuple[State, str] | None = None
        self.retry_s = 0.0  # after trouble, by time.monotonic()
        self.problems: dict[str, str] = {}  # by the part that has one
        self.verified_share: float | None = None
        self.read_counts = [0] * (len(READ_BUCKETS_S) + 1)
        self.read_total_s = 0.0
        self.read_bytes_before = record.read_bytes  # by earlier runs of the daemon
        self.published = Published.of(findings, record.errors_found)
        self.stored_version = findings.version
        self.settling = False  # the worker is following news up; reports wait a moment for it
        self.events: list[Event] = []  # announced once they are stored
        self.history: deque[HistoryEntry] = deque(maxlen=HISTORY_MAX)  # not yet stored

    @property
    def shown(self) -> bool:
        return self.wanted and not self.record.forgotten

    @property
    def state(self) -> tuple[State, str]:
        if self.disk is None:
            return "missing", "unplugged" if self.record.usb else "not attached"
        if "stuck" in self.record.announced:
            return "stuck", "a read has not returned for over a minute"
        if self.trouble and self.activity[0] == "asleep":
            state, reason = self.trouble
            return state, f"{reason}; it is tried again at its next spin-up, or by `scrubd now`"
        if self.trouble and self.activity[0] not in ("paused", "failing"):
            return self.trouble
        return self.activity

    def _drive(self) -> Drive:
        record = self.record
        return Drive(record.id, record.medium == "hdd", record.medium == "flash", record.usb)

    def attach(self, disk: Disk) -> None:
        """Take the disk's present names and policy."""
        record = self.record
        record.device, record.aliases, record.place = disk.path, disk.aliases, disk.place
        record.model, record.serial, record.named_by = disk.model, disk.serial, disk.named_by
        record.medium, record.usb, record.forgotten = disk.medium, disk.usb, False
        if self.disk is None:
            self.scrubber.policy = disk.policy  # the time that it was away falls due by its own
            if disk.medium == "flash":
                record.memory.sleep.learnt = None  # it sleeps only while the kernel suspends it
        self.disk, self.scrubber.drive = disk, self._drive()
        self.wanted = self.was_attached = True
        self.scrubber.configure(disk.policy, self.clock.now_s(), self.clock.week_s())
        self.poked.set()

    def announce(self, kind: str, predicate: str, **details: Any) -> None:
        """Queue an event, whose message is the disk's name and then `predicate`."""
        record = self.record
        message = f"{record.device} ({record.id}) {predicate}"
        self.events.append(Event(kind, record.id, record.device, time.time(), message, details))

    def note_condition(self, kind: str, holds: bool, reason: str | None = None) -> bool:
        """Announce a condition once each time that it begins. Returns whether it changed."""
        if holds == (kind in self.record.announced):
            return False
        if holds:
            self.record.announced.append(kind)
            self.announce(
                kind, _CONDITIONS[kind] + (f": {reason}" if reason else ""), reason=reason
            )
        else:
            self.record.announced.remove(kind)
            log.info("disk is no longer %s: %s", kind, fields(disk=self.id, dev=self.record.device))
        return True

    def note_problem(self, part: str, problem: str | None) -> None:
        """Keep a lasting problem for `status`, and log it once."""
        if problem is None:
            self.problems.pop(part, None)
        elif problem != self.problems.get(part):
            self.problems[part] = problem
            log.warning("%s: %s: %s", part, problem, fields(disk=self.id, dev=self.record.device))

    def note_stored(self, findings_version: int, history: tuple[HistoryEntry, ...]) -> None:
        self.stored_version = findings_version
        for entry in history:
            if self.history and self.history[0] is entry:
                self.history.popleft()

    def note_decision(self, decision: Read | Wait, now_s: float) -> None:
        if isinstance(decision, Read):
            self.activity, self.resume_s = ("reading", decision.reason), None
        else:
            self.activity = decision.state, decision.reason
            ends = decision.wait_s < math.inf and not decision.open_ended
            self.resume_s = now_s + decision.wait_s if ends else None

    def note_geometry(self, geometry: Geometry) -> bool:
        """Say whether the disk's shape has changed."""
        before = self.record.memory.geometry
        if geometry.size_bytes != before.size_bytes:
            sizes = {"old_bytes": before.size_bytes, "size_bytes": geometry.size_bytes}
            log.warning(
                "disk was resized, so its pass starts anew: %s", fields(disk=self.id, **sizes)
            )
        self.scrubber.note_geometry(geometry, self.clock.now_s())
        return geometry != before

    def record_read(
        self, extent: Extent, outcome: Outcome, duration_s: float, cause: str | None
    ) -> Changes | None:
        now_s = self.clock.now_s()
        self.count_reads(extent.length if outcome is Outcome.OK else 0, [duration_s])
        if outcome is Outcome.OK:
            self.trouble = None
        elif outcome is Outcome.BAD:
            self.record.smart.watch.note_failed_reads(1, now_s)
        if news := self.scrubber.record(outcome, duration_s, now_s, time.time()):
            self.take_news(news, cause)
        return news

    def count_reads(self, read_bytes: int, durations_s: list[float]) -> None:
        self.record.read_bytes += read_bytes
        for duration_s in durations_s:
            self.read_counts[bisect_left(READ_BUCKETS_S, duration_s)] += 1
        self.read_total_s += sum(durations_s)

    def count_error(self, source: str) -> None:
        self.record.errors_found[source] = self.record.errors_found.get(source, 0) + 1

    def take_news(self, news: Changes, cause: str | None = None) -> None:
        """`cause` names the error of the last failed read. The caller ends `settling`."""
        self.settling = True
        for finding in news.found:
            self.count_error(finding.source)
            self._announce_finding(finding, f"has {{}} of {finding.status} data", errno=cause)
        for finding in news.healed:
            self._announce_finding(finding, "has {} that is sound again")
        if news.skipped:
            where = {"offset_bytes": news.skipped.start, "length_bytes": news.skipped.length}
            log.warning("range left unread: %s", fields(disk=self.id, **where, errno=cause))
        if news.gave_up:
            self.note_condition("failing", True)
        if news.ended:
            self._announce_pass(news.ended)

    def _announce_finding(self, finding: Finding, template: str, **more: Any) -> None:
        start, length_bytes = finding.extent.start, finding.extent.length
        self.announce(
            finding.status,
            f"{template.format(format_size(length_bytes, binary=True))} at byte {start}",
            offset_bytes=start,
            length_bytes=length_bytes,
            exact=finding.exact,
            source=finding.source,
            **more,
        )

    def _announce_pass(self, ended: PassRecord) -> None:
        took_s = ended.ended_s - ended.began_s
        details = {
            "size_bytes": ended.size_bytes,
            "duration_s": round(took_s, 1),
            "complete": not ended.unread_bytes,
            "unread_bytes": ended.unread_bytes,
            "unreadable_bytes": self.findings.unreadable.size_bytes,
        }
        self.history.append(HistoryEntry("pass", time.time(), details))
        unread = f", but for {format_size(ended.unread_bytes)}" if ended.unread_bytes else ""
        self.announce("pass", f"was read through in {format_duration(took_s)}{unread}", **details)
