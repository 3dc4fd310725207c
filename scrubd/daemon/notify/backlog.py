"""The events that one receiver has yet to take, and the form in which they are stored."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from scrubd.core.codec import decode
from scrubd.disk.events import Document
from scrubd.policy.schedule.pace import LONG_AGO_S
from scrubd.store.records import ON_EVENT_LIST, Stored

_LISTED_MAX = 20_000  # of one kind; the rest are only counted, but for each disk's first
_PASSES_LISTED_MAX = 1000  # they ask for no attention, and each takes a KiB of memory

Topic = tuple[str, str]  # a disk's id, and a kind of event


def topic_of(event: Document) -> Topic:
    return event["disk"], event["event"]


class WaitingEvent(NamedTuple):
    event: Document
    posted_s: float = LONG_AGO_S
    due_s: float = LONG_AGO_S


class Backlog:
    """Its entries are in the order in which they happened."""

    def __init__(
        self, entries: Iterable[WaitingEvent] = (), unlisted: Counter[Topic] | None = None
    ):
        self.entries: list[WaitingEvent] = []
        self.unlisted = Counter(unlisted)
        kinds: Counter[str] = Counter()
        topics = set()
        for entry in entries:
            _, kind = topic = topic_of(entry.event)
            limit = _PASSES_LISTED_MAX if kind == "pass" else _LISTED_MAX
            if kinds[kind] < limit or topic not in topics:
                self.entries.append(entry)
                kinds[kind] += 1
                topics.add(topic)
            else:
                self.unlisted[topic] += 1

    def __add__(self, later: "Backlog") -> "Backlog":
        return Backlog(self.entries + later.entries, self.unlisted + later.unlisted)

    @property
    def events(self) -> list[Document]:
        return [entry.event for entry in self.entries]

    def by_disk(self) -> dict[str, list[WaitingEvent]]:
        disks: dict[str, list[WaitingEvent]] = {}
        for entry in self.entries:
            disks.setdefault(entry.event["disk"], []).append(entry)
        return disks

    def split(self, events: list[Document]) -> tuple["Backlog", "Backlog"]:
        """Return these events and the rest. A count goes with the last event of its topic."""
        chosen = set(map(id, events))
        taken = [entry for entry in self.entries if id(entry.event) in chosen]
        left = [entry for entry in self.entries if id(entry.event) not in chosen]
        topics = {topic_of(entry.event) for entry in left}
        counts = Counter({topic: n for topic, n in self.unlisted.items() if topic in topics})
        return Backlog(taken, self.unlisted - counts), Backlog(left, counts)


def united(backlogs: Iterable[Backlog]) -> Backlog:
    """Return all that is in any of them, once, and due at once."""
    events: dict[str, Document] = {}
    unlisted: Counter[Topic] = Counter()
    for backlog in sorted(backlogs, key=lambda backlog: -len(backlog.entries)):
        events |= {repr(event): event for event in backlog.events}
        unlisted |= backlog.unlisted
    return Backlog(map(WaitingEvent, sorted(events.values(), key=lambda e: e["time"])), unlisted)


@dataclass
class Batch:
    """What an earlier scrubd stored of one kind of event, for `on_event`."""

    events: list[Document] = field(default_factory=list)  # in format 1 only
    unlisted: dict[str, int] = field(default_factory=dict)  # by disk


@dataclass
class _StoredOutbox:
    outbox: dict[str, Batch] = field(default_factory=dict)
    unlisted: dict[str, list[tuple[str, str, int]]] = field(default_factory=dict)  # by receiver


def meta_of(backlogs: dict[str, Backlog]) -> dict[str, Any]:
    """Return what the state holds of the backlogs besides their events."""
    counts = {key: [(*t, n) for t, n in each.unlisted.items()] for key, each in backlogs.items()}
    return {"outbox": {}, "unlisted": {key: rows for key, rows in counts.items() if rows}}


def stored_backlogs(stored: Stored) -> dict[str, Backlog]:
    """Return them by their receivers' keys. Raises ValueError or TypeError for another shape."""
    meta, backlogs = decode(_StoredOutbox, stored.meta), {}
    for key, events in stored.events.items():
        counts = Counter({(disk, kind): n for disk, kind, n in meta.unlisted.get(key, ())})
        backlogs[key] = Backlog(map(WaitingEvent, events), counts)
    if batches := meta.outbox.items():
        older = sorted((e for _, batch in batches for e in batch.events), key=lambda e: e["time"])
        counts = Counter({(d, kind): n for kind, b in batches for d, n in b.unlisted.items()})
        newer = backlogs.get(ON_EVENT_LIST, Backlog())
        backlogs[ON_EVENT_LIST] = Backlog(map(WaitingEvent, older), counts) + newer
    return backlogs
