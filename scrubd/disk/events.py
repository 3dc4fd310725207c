"""The things that the daemon announces, to the log and to the receivers."""

import logging
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from scrubd.advice.conditions import CONDITIONS, row_of_event
from scrubd.core.log import fields
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.text import printable
from scrubd.core.units import MINUTE_S, format_time

log = logging.getLogger(__name__)

_LEVELS = {"critical": logging.ERROR, "warning": logging.WARNING, "info": logging.INFO}
# The kinds that announce no condition, with the level of the log line and its fixed phrase.
NEWS = {
    "healed": (logging.INFO, "range healed"),
    "located": (logging.WARNING, "finding located"),
    "health": (logging.INFO, "disk health changed"),  # for the better
    "pass": (logging.INFO, "pass ended"),
}
_LINES_MAX, _WINDOW_S = 40, 10 * MINUTE_S
FINDINGS = tuple(row.kind for row in CONDITIONS if row.of_findings)
LOCATED = "located"

Document = dict[str, Any]  # an event as JSON


def extent_of(event: Document) -> Extent | None:
    """Return the place that an event is about, or None if it is about the whole disk."""
    start = event.get("offset_bytes")
    return None if start is None else Extent(start, start + event["length_bytes"])


def all_located(events: Sequence[Document]) -> bool:
    """Say whether each finding among one disk's events has its `located` event there too."""
    places = (extent_of(event) for event in events if event["event"] == LOCATED)
    located = RangeSet.of(filter(None, places))
    findings = (extent_of(event) for event in events if event["event"] in FINDINGS)
    return all(map(located.within, filter(None, findings)))


@dataclass(frozen=True)
class Event:
    kind: str
    disk: str | None
    device: str | None
    unix_s: float
    message: str  # a sentence for people, which names the disk
    details: dict[str, Any] = field(default_factory=dict)
    absent: bool = False  # so that `device` may be another disk's by now
    name: str | None = None  # with which the message starts

    @cached_property
    def document(self) -> Document:
        """The JSON. It is always the same object, by which the store knows that it has it."""
        return {
            "event": self.kind,
            "disk": self.disk,
            "device": self.device,
            "name": self.name,
            "time": format_time(self.unix_s),
            "message": printable(self.message),
        } | self.details


@dataclass
class _Window:
    ends_s: float
    events: int = 0


class EventLog:
    """Of a flood of events about one disk's findings, logs the first few and then a count."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._windows: dict[tuple[str, str | None], _Window] = {}  # by kind and disk

    def write(self, events: Iterable[Event], now_s: float) -> None:
        """Call this now and then without events too, so that the counts are told."""
        with self._lock:
            self._end_windows(now_s)
            for event in filter(lambda event: self._has_room(event, now_s), events):
                row = row_of_event(event.kind, event.details.get("level"))
                level, phrase = (_LEVELS[row.severity], row.log_phrase) if row else NEWS[event.kind]
                device = None if event.absent else event.device
                where = fields(disk=event.disk, dev=device, **event.details)
                log.log(level, "%s: %s", phrase, where)

    def _has_room(self, event: Event, now_s: float) -> bool:
        if "offset_bytes" not in event.details:
            return True
        window = self._windows.setdefault((event.kind, event.disk), _Window(now_s + _WINDOW_S))
        window.events += 1
        if window.events == _LINES_MAX + 1:
            where = fields(disk=event.disk, event=event.kind)
            log.warning("too many to log each one; `scrubd errors` lists them all: %s", where)
        return window.events <= _LINES_MAX

    def _end_windows(self, now_s: float) -> None:
        for (kind, disk), window in list(self._windows.items()):
            if now_s >= window.ends_s:
                del self._windows[kind, disk]
                if (count := window.events - _LINES_MAX) > 0:
                    log.warning("events not logged: %s", fields(disk=disk, event=kind, count=count))
