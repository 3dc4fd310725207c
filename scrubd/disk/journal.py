"""What one disk has to tell: its events and history until they are stored, and its problems."""

import errno
import logging
import shlex
from collections import deque
from typing import Any

from scrubd.advice.conditions import CONDITIONS, ROWS
from scrubd.advice.remedies import gravity_of
from scrubd.advice.wording import WEAKNESSES, in_words, shown_name
from scrubd.config.settings import Policy
from scrubd.core.codec import encode
from scrubd.core.findings import Finding
from scrubd.core.log import fields
from scrubd.core.ranges import Extent
from scrubd.core.units import binary_size, format_size, format_time
from scrubd.disk.clock import Clock
from scrubd.disk.events import Event
from scrubd.disk.history import History, last_seen
from scrubd.disk.save_queue import SaveQueue, Urgency
from scrubd.policy.decisions import Changes
from scrubd.policy.forecast import is_due
from scrubd.policy.health.verdict import Health
from scrubd.policy.schedule.passes import PassRecord
from scrubd.status import DiskStatus
from scrubd.store.database import HISTORY_MAX
from scrubd.store.records import DiskRecord, HistoryEntry

log = logging.getLogger(__name__)

_RECOVERIES = {
    "ok": "no longer shows any fault",
    "watch": "is steady now, and should be watched",
}
_SMART_ERRORS_MAX = 16


def _span(finding: Finding) -> str:
    return f"of {binary_size(finding.extent.length)} at byte {finding.extent.start}"


def _where(finding: Finding) -> str:
    """A file is named only if all of the finding is known to have been in it."""
    sites = finding.locations
    is_certain = all(site.files and not (site.one_of_several or site.other_files) for site in sites)
    files = {site.files[0] for site in sites} if is_certain else set()
    return f"in {files.pop()}" if len(files) == 1 else _span(finding)


class Journal:
    """A part of `DiskState`, and used only under its lock. Whatever is told asks for its save."""

    def __init__(self, record: DiskRecord, clock: Clock, saves: SaveQueue) -> None:
        self.events: list[Event] = []
        self.history: deque[HistoryEntry] = deque(maxlen=HISTORY_MAX)
        self.recent = History(recent=True)
        self.problems: dict[str, str] = {}  # by the part that has one
        self._record, self._clock, self._saves = record, clock, saves

    def save(self, urgency: Urgency) -> None:
        self._saves.request(urgency, self._record.id)

    def log(self, level: int, text: str, **details: object) -> None:
        where = fields(disk=self._record.id, dev=self._record.device, **details)
        log.log(level, "%s: %s", text, where)

    def announce(self, kind: str, predicate: str, **details: Any) -> None:
        """Queue an event, whose message is the disk's name and then `predicate`."""
        record, unix_s = self._record, self._clock.wall_s()
        absent = "missing" in record.announced
        name = shown_name(last_seen(record), absent=absent)
        told = f"{name} {predicate}", details, absent, name
        self.events.append(Event(kind, record.id, record.device, unix_s, *told))
        self.save(Urgency.SOON if kind == "pass" else Urgency.FINDING)

    def remember(self, kind: str, data: dict[str, Any]) -> None:
        self.history.append(HistoryEntry(kind, self._clock.wall_s(), data))
        self.recent.add(self.history[-1])
        self.save(Urgency.SOON)

    def forget_stored(self, history: tuple[HistoryEntry, ...]) -> None:
        for entry in history:
            if self.history and self.history[0] is entry:
                self.history.popleft()

    def note_conditions(self, status: DiskStatus) -> None:
        """Follow the conditions that no other code announces."""
        for row in CONDITIONS:
            if row.polled and row.log_phrase:
                self.note_condition(row.kind, bool(row.test(status)), row.reason(status))

    def note_condition(self, kind: str, holds: bool, reason: str | None = None) -> None:
        """Announce a condition once each time that it begins."""
        if holds == (kind in self._record.announced):
            return
        if holds:
            self._record.announced.append(kind)
            self.announce(
                kind, ROWS[kind].phrase + (f": {reason}" if reason else ""), reason=reason
            )
        else:
            self._record.announced.remove(kind)
            self.log(logging.INFO, f"disk is no longer {kind}")
            self.save(Urgency.FINDING)

    def note_due(self, policy: Policy, *, absent: bool) -> None:
        """Announce it once. A disk that is plugged in, but not read, has not fallen due anew."""
        record, oldest_s = self._record, self._record.memory.oldest_read_s
        if not is_due(policy, oldest_s, self._clock.now_s()):
            self.note_condition("due", False)
        elif absent and "due" not in record.announced:
            record.announced.append("due")
            name = shown_name(last_seen(record), absent=True)
            message = (
                f"{name} is due: some of its data has gone unread for "
                f"{in_words(self._clock.now_s() - oldest_s)}. "
                f"Plug it in, and run: scrubd verify {shlex.quote(record.id)}"
            )
            details = {"name": name, "oldest_read_at": format_time(self._clock.unix_s(oldest_s))}
            # Its last device may be another disk's by now.
            self.events.append(
                Event("due", record.id, None, self._clock.wall_s(), message, details)
            )
            self.save(Urgency.FINDING)

    def note_health(self, health: Health) -> None:
        """Whatever makes a disk `watch` has an event of its own, so that change is not told."""
        record, before = self._record, self._record.announced_level
        if health.level != before and (health.condemned or before not in ("ok", "watch")):
            record.announced_level = health.level
            phrase = _RECOVERIES.get(health.level) or ROWS[health.level].phrase
            self.announce("health", " ".join((f"{phrase}.", *health.reasons)), **encode(health))

    def note_problem(self, part: str, problem: str | None) -> None:
        """Keep a lasting problem for `status`, and log it once."""
        if problem is None:
            self.problems.pop(part, None)
        elif problem != self.problems.get(part):
            self.problems[part] = problem
            self.log(logging.WARNING, f"{part}: {problem}")

    def note_smart_error(self, offsets_bytes: list[int]) -> None:
        """Count it now. The read that confirms one of its addresses then finds no second error."""
        self._count("smart")
        smart = self._record.smart
        smart.counted_bytes = [*smart.counted_bytes, offsets_bytes][-_SMART_ERRORS_MAX:]

    def note_changes(self, changes: Changes, number: int | None, unreadable_bytes: int) -> None:
        """`number` is the errno of the last failed read."""
        cause = errno.errorcode.get(number or 0)
        for finding in changes.found:
            if not self._counted_by_smart(finding.extent):
                self._count(finding.source)
            harm = ", and reading it resets or hangs the drive" * finding.trap
            what = f"{binary_size(finding.extent.length)} of {finding.status} data"
            text = f"has {what} at byte {finding.extent.start}{harm}"
            trap = {"trap": True} if finding.trap else {}
            self._announce_finding(finding, text, errno=finding.errno, **trap)
        for finding in changes.weak:
            text = f"has a weak place {_span(finding)}, which {WEAKNESSES[finding.reason]}"
            self._announce_finding(finding, text, reason=finding.reason)
        if changes.store_first:
            self.save(Urgency.NOW)
        for finding in changes.healed:
            self._announce_finding(finding, f"no longer has the error {_where(finding)}")
        if changes.skipped:
            self.log(logging.WARNING, "range left unread", **changes.skipped.to_json(), errno=cause)
        if changes.restarted:
            self._record.surface.restart_pass()
        if changes.ended:
            self._announce_pass(changes.ended, unreadable_bytes)

    def note_located(self, extent: Extent, locations: list[dict[str, Any]]) -> None:
        self.save(Urgency.FINDING)
        gravest = min(locations, key=lambda location: gravity_of(location["kind"]))
        if gravest["layers"][0]["type"] == "device" and "rebuilt" not in gravest:
            return  # nothing on the disk is recognisable, which is not worth an event
        self.announce(
            "located",
            f"at byte {extent.start}: {gravest['summary']}",
            **extent.to_json(),
            lies_in=gravest["kind"],
            paths=[path for location in locations for path in location["paths"]],
            summary=gravest["summary"],
            command=gravest["command"],
            **{key: gravest[key] for key in gravest.keys() & {"rebuilt"}},
        )

    def _count(self, source: str) -> None:
        self._record.errors_found[source] = self._record.errors_found.get(source, 0) + 1

    def _counted_by_smart(self, extent: Extent) -> bool:
        smart = self._record.smart
        before = smart.counted_bytes
        smart.counted_bytes = [
            named for named in before if not any(extent.start <= at < extent.end for at in named)
        ]
        return len(smart.counted_bytes) < len(before)

    def _announce_finding(self, finding: Finding, predicate: str, **more: Any) -> None:
        self.announce(
            finding.status,
            predicate,
            **finding.extent.to_json(),
            exact=finding.exact,
            source=finding.source,
            **more,
        )

    def _announce_pass(self, ended: PassRecord, unreadable_bytes: int) -> None:
        took_s = ended.ended_s - ended.began_s
        self._record.surface.end_pass()
        details = {
            "size_bytes": ended.size_bytes,
            "duration_s": round(took_s, 1),
            "complete": not ended.unread_bytes,
            "unread_bytes": ended.unread_bytes,
            "unreadable_bytes": unreadable_bytes,
            "mean_read_s": self._record.surface.last_pass_read_s,
        }
        self.remember("pass", details)
        unread = f", but for {format_size(ended.unread_bytes)}" if ended.unread_bytes else ""
        self.announce("pass", f"was read through in {in_words(took_s)}{unread}", **details)
