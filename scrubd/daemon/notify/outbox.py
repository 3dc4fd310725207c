"""Runs `on_event`: the first event of a kind at once, those that follow as one, and again if
it fails. Events stay in the state until the command has taken them.

What lies at a finding is told in the next call about findings, so that a flood of errors makes
two calls in all. Only when none is in sight does it get a call of its own.
"""

import json
import logging
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from scrubd.daemon.notify.events import Event
from scrubd.linux.tools import ToolError, run_tool
from scrubd.text import counted, quoted
from scrubd.units import MINUTE_S

log = logging.getLogger(__name__)

HOOK_LIMIT_S = 30.0
_QUIET_S = 10 * MINUTE_S
_FINDINGS, _LOCATED = ("unreadable", "corrupt", "weak"), "located"
_ALONE_AFTER_S = 10.0  # with no further finding for this long, the first was no start of a flood
_RETRY_S_MIN, _RETRY_S_MAX = 5.0, 10 * MINUTE_S
_LISTED_MAX = 1000  # of one kind in one call; the rest are counted by disk

Document = dict[str, Any]


@dataclass
class Batch:
    events: list[Document] = field(default_factory=list)
    unlisted: dict[str, int] = field(default_factory=dict)  # by disk

    def add(self, event: Document) -> None:
        if len(self.events) < _LISTED_MAX:
            self.events.append(event)
        else:
            self.unlisted[event["disk"]] = self.unlisted.get(event["disk"], 0) + 1

    def followed_by(self, later: "Batch") -> "Batch":
        both = Batch(list(self.events), dict(self.unlisted))
        for event in later.events:
            both.add(event)
        for disk, count in later.unlisted.items():
            both.unlisted[disk] = both.unlisted.get(disk, 0) + count
        return both

    def to_json(self) -> Document:
        """Return the first event, with all of them under `events`."""
        first, count = self.events[0], len(self.events) + sum(self.unlisted.values())
        named = (event["disk"] for event in self.events if event["disk"])
        disks = list(dict.fromkeys([*named, *self.unlisted]))
        message = first["message"]
        if count > 1:
            message += f" (and {count - 1:,} more like it, on {counted(len(disks), 'disk')})"
        return first | {"message": message, "count": count, "disks": disks, "events": self.events}


def run_hook(command: tuple[str, ...], batch: Batch, located: Batch | None = None) -> str | None:
    """Return why the command failed, or None."""
    call = batch.to_json()
    if located:
        call[_LOCATED] = located.to_json()
        call["message"] += f"; {call[_LOCATED]['message']}"
    text = json.dumps(call) + "\n"
    try:
        result = run_tool(command, timeout_s=HOOK_LIMIT_S, stdin=text.encode(), plain_locale=False)
    except ToolError as error:
        return error.one_line()
    if not result.exit_code:
        return None
    code = result.exit_code
    ending = f"exited with status {code}" if code > 0 else f"was killed by signal {-code}"
    said = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    return f"{command[0]} {ending}" + (f", saying {quoted(said, 200)}" if said else "")


class _Failure(NamedTuple):
    problem: str
    retry_s: float


class Outbox:
    def __init__(
        self, waiting: dict[str, Batch], on_sent: Callable[[], None] = lambda: None
    ) -> None:
        self._on_sent = on_sent
        self._changed = threading.Condition()
        self.command: tuple[str, ...] | None = None
        self._waiting = waiting  # by kind
        self._sending: dict[str, Batch] = {}
        self._not_before_s: dict[str, float] = {}
        # By kind too: a hook that ignores one kind succeeds at that, however broken it is.
        self._failures: dict[str, _Failure] = {}

    @property
    def problem(self) -> str | None:
        with self._changed:
            return next((failure.problem for failure in self._failures.values()), None)

    def start(self) -> None:
        threading.Thread(target=self._run, name="events", daemon=True).start()

    def configure(self, command: tuple[str, ...] | None) -> None:
        """What has failed is tried again at once, since the admin may have just mended it."""
        with self._changed:
            for kind in self._failures:
                self._not_before_s.pop(kind, None)
            if command != self.command:
                self.command, self._not_before_s, self._failures = command, {}, {}
            self._changed.notify()

    def with_events(self, events: Iterable[Event]) -> dict[str, Batch]:
        """Return what to store: all that is not yet delivered, and these."""
        with self._changed:
            return self._joined(self._joined(self._sending, self._waiting), self._batches(events))

    def post(self, events: Iterable[Event]) -> None:
        with self._changed:
            self._waiting = self._joined(self._waiting, self._batches(events))
            self._changed.notify()

    def _batches(self, events: Iterable[Event]) -> dict[str, Batch]:
        batches: dict[str, Batch] = {}
        for event in events if self.command else ():
            batches.setdefault(event.kind, Batch()).add(event.document)
        return batches

    @staticmethod
    def _joined(earlier: dict[str, Batch], later: dict[str, Batch]) -> dict[str, Batch]:
        return earlier | {
            kind: earlier.get(kind, Batch()).followed_by(batch) for kind, batch in later.items()
        }

    def _run(self) -> None:
        while True:
            command, batches = self._take()
            problem = run_hook(command, *batches)
            with self._changed:
                if problem:
                    self._waiting = self._joined(self._sending, self._waiting)
                kinds, self._sending = list(self._sending), {}
                if command == self.command:
                    self._put_off(kinds, problem)
            if not problem:
                self._on_sent()

    def _put_off(self, kinds: list[str], problem: str | None) -> None:
        now_s, not_before_s = time.monotonic(), self._not_before_s
        if kinds[0] in _FINDINGS:
            not_before_s[_LOCATED] = max(not_before_s.get(_LOCATED, 0), now_s + _ALONE_AFTER_S)
        for kind in kinds:
            not_before_s[kind] = now_s + self._note_result(kind, problem)

    def _note_result(self, kind: str, problem: str | None) -> float:
        """Return how long the next call of this kind must wait."""
        known = [failure.problem for failure in self._failures.values()]
        before = self._failures.pop(kind, None)
        if problem is None:
            if before and not self._failures:
                log.info("on_event works again")
            return _QUIET_S
        if problem not in known:
            log.error("on_event failed, and will be tried again: %s", problem)
        retry_s = min(2 * before.retry_s, _RETRY_S_MAX) if before else _RETRY_S_MIN
        self._failures[kind] = _Failure(problem, retry_s)
        return retry_s

    def _take(self) -> tuple[tuple[str, ...], list[Batch]]:
        """Wait until a call is due, and return its command and batches."""
        with self._changed:
            while True:
                wait_s = None
                if self.command and self._waiting:
                    kinds = min(self._calls(), key=lambda call: self._not_before_s.get(call[0], 0))
                    wait_s = self._not_before_s.get(kinds[0], 0) - time.monotonic()
                    if wait_s <= 0:
                        self._sending = {kind: self._waiting.pop(kind) for kind in kinds}
                        return self.command, list(self._sending.values())
                self._changed.wait(wait_s)

    def _calls(self) -> list[list[str]]:
        """Return the calls that wait, each as its own kind and any that goes along with it."""
        joined = _LOCATED in self._waiting and any(kind in self._waiting for kind in _FINDINGS)
        return [
            [kind, _LOCATED] if joined and kind in _FINDINGS else [kind]
            for kind in self._waiting
            if not (joined and kind == _LOCATED)
        ]
