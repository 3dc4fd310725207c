"""Brings one receiver its events, in a thread of its own, and tries again until it has them.

A disk's first event of a kind is due at once, and those that follow are due together after a quiet
time. When any event of a disk is due, its earlier ones go first. Other disks have no say in that.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

from scrubd.core.units import MINUTE_S
from scrubd.daemon.notify.backlog import Backlog, WaitingEvent, topic_of
from scrubd.disk.events import FINDINGS, LOCATED, Document, all_located
from scrubd.policy.schedule.pace import LONG_AGO_S

log = logging.getLogger(__name__)

_QUIET_S = 10 * MINUTE_S
_ALONE_AFTER_S = 10.0  # with no further finding for this long, the first was no start of a flood
_RETRY_S_MIN, _RETRY_S_MAX = 5.0, 10 * MINUTE_S


class Receiver(Protocol):
    @property
    def key(self) -> str:
        """Under which its events are stored. Like the name, it holds no secret."""

    @property
    def name(self) -> str: ...

    @property
    def locate_wait_s(self) -> float:
        """How long a finding waits to be told together with what lies there."""

    def wants(self, event: Document) -> bool: ...

    def is_pressing(self, located: Document) -> bool:
        """Say whether this ends the wait of the disk's findings."""

    def choose(self, due: list[list[Document]]) -> list[Document]:
        """Return the events of the next call, given those of each disk. The first has its turn."""

    def send(self, call: Backlog) -> str | None:
        """Return why it failed, or None."""

    def check(self) -> str | None:
        """Return why it cannot work, as far as that shows without sending anything."""


class _Failure(NamedTuple):
    problem: str
    wait_s: float
    retry_s: float


def _subject(event: Document) -> tuple[str | None, ...]:
    """News of free space must not put off the news of a damaged file."""
    return *topic_of(event), event.get("lies_in")


class Delivery:
    def __init__(self, backlog: Backlog, on_sent: Callable[[], None]) -> None:
        self.receiver: Receiver | None = None
        self._on_sent = on_sent
        self._changed = threading.Condition()
        self._waiting, self._sending = backlog, Backlog()
        self._quiet_until_s: dict[tuple[str | None, ...], float] = {}  # by subject
        self._finding_sent_s: dict[str, float] = {}  # by disk
        self._failures: dict[str, _Failure] = {}  # by disk
        self._unusable: str | None = None  # as the receiver's check says
        self._must_check = self._running = False

    @property
    def problem(self) -> str | None:
        with self._changed:
            return next((each.problem for each in self._failures.values()), self._unusable)

    def configure(self, receiver: Receiver | None) -> None:
        """What has failed is tried again at once, since the admin may have just mended it."""
        with self._changed:
            self._must_check |= receiver != self.receiver or bool(self._unusable)
            if receiver != self.receiver:
                self._quiet_until_s, self._failures, self._unusable = {}, {}, None
                self._waiting = Backlog(
                    map(WaitingEvent, self._waiting.events), self._waiting.unlisted
                )
            for disk, failure in self._failures.items():
                self._failures[disk] = failure._replace(retry_s=LONG_AGO_S)
            self.receiver = receiver
            self._changed.notify()

    def start(self) -> None:
        """Its thread ends when it has no receiver."""
        with self._changed:
            if self.receiver and not self._running:
                self._running = True
                threading.Thread(target=self._run, name="events", daemon=True).start()

    def with_events(self, events: Iterable[Document]) -> Backlog:
        """Return what to store: all that is not yet delivered, and these."""
        with self._changed:
            return self._sending + self._waiting + self._as_posted(events)

    def post(self, events: Iterable[Document]) -> None:
        with self._changed:
            self._waiting += self._as_posted(events)
            self._changed.notify()

    def _as_posted(self, events: Iterable[Document]) -> Backlog:
        wanted = filter(self.receiver.wants, events) if self.receiver else ()
        now_s, quiet_until_s = time.monotonic(), self._quiet_until_s
        return Backlog(
            WaitingEvent(e, now_s, quiet_until_s.get(_subject(e), now_s)) for e in wanted
        )

    def _run(self) -> None:
        while turn := self._take():
            receiver, call = turn
            problem = receiver.send(call) if call.entries else receiver.check()
            with self._changed:
                self._sending = Backlog()
                if problem:
                    self._waiting = call + self._waiting
                if receiver == self.receiver:
                    self._note_result(receiver, call, problem)
            if call.entries and not problem:
                self._on_sent()

    def _take(self) -> tuple[Receiver, Backlog] | None:
        """Wait until a call is due. An empty one stands for the receiver's check."""
        with self._changed:
            while receiver := self.receiver:
                now_s, disks = time.monotonic(), self._waiting.by_disk()
                due_s = {disk: self._due_s(receiver, disk, disks[disk]) for disk in disks}
                order = sorted(disks, key=due_s.__getitem__)
                if order and due_s[order[0]] <= now_s:
                    # Those that have failed go along, so that an outage costs few tries.
                    due = [disk for disk in order if due_s[disk] <= now_s or disk in self._failures]
                    events = receiver.choose([[e.event for e in disks[disk]] for disk in due])
                    self._sending, self._waiting = self._waiting.split(events)
                    self._begin_quiet(events, now_s)
                    return receiver, self._sending
                if self._must_check:
                    self._must_check = False
                    return receiver, Backlog()
                self._changed.wait(due_s[order[0]] - now_s if order else None)
            self._running = False
            return None

    def _due_s(self, receiver: Receiver, disk: str, entries: list[WaitingEvent]) -> float:
        if failure := self._failures.get(disk):
            return failure.retry_s
        events, times_s = [entry.event for entry in entries], []
        has_finding = any(event["event"] in FINDINGS for event in events)
        hold_s = 0.0 if all_located(events) else receiver.locate_wait_s
        for event, posted_s, due_s in entries:
            if event["event"] in FINDINGS:
                due_s = max(due_s, posted_s + hold_s)
            elif event["event"] == LOCATED:
                if has_finding and not receiver.is_pressing(event):
                    continue  # it goes along with that, so that a flood makes few calls
                due_s = max(due_s, self._finding_sent_s.get(disk, LONG_AGO_S) + _ALONE_AFTER_S)
            times_s.append(due_s)
        return min(times_s)

    def _begin_quiet(self, events: list[Document], now_s: float) -> None:
        for event in events:
            self._quiet_until_s[_subject(event)] = now_s + _QUIET_S
            if event["event"] in FINDINGS:
                self._finding_sent_s[event["disk"]] = now_s

    def _note_result(self, receiver: Receiver, call: Backlog, problem: str | None) -> None:
        known = {self._unusable, *(failure.problem for failure in self._failures.values())} - {None}
        if not (call.entries and problem):
            self._unusable = problem
        for disk in call.by_disk():
            before = self._failures.pop(disk, None)
            if problem:
                wait_s = min(2 * before.wait_s, _RETRY_S_MAX) if before else _RETRY_S_MIN
                self._failures[disk] = _Failure(problem, wait_s, time.monotonic() + wait_s)
        if problem and problem not in known:
            log.error("%s failed, and will be tried again: %s", receiver.name, problem)
        elif known and not self.problem:
            log.info("%s works again", receiver.name)
