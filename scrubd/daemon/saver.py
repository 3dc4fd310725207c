"""Saves the wards together, and announces their news only once it is on stable storage."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from scrubd.daemon.clock import Clock
from scrubd.daemon.events import Event
from scrubd.daemon.outbox import Outbox
from scrubd.daemon.snapshot import status_of
from scrubd.daemon.ward import Published, Ward
from scrubd.store.codec import encode
from scrubd.store.database import DamagedError, Store, StoreError
from scrubd.store.records import DiskChange
from scrubd.units import MINUTE_S

log = logging.getLogger(__name__)

_APART_S = 5.0
_WITHIN_BURST_S = MINUTE_S
_RETRY_S = 15.0
_WRITE_LIMIT_S = 10.0


@dataclass
class _Parcel:
    ward: Ward
    change: DiskChange
    published: Published
    events: list[Event]


def _pack(ward: Ward) -> _Parcel:
    with ward.lock:
        published, events, ward.events = ward.published, ward.events, []
        counts = ward.record.errors_found
        if (published.version, published.errors_found) != (ward.findings.version, counts):
            published = Published.of(ward.findings, counts)
        change = DiskChange(
            ward.id,
            encode(ward.record),
            status_of(ward, published) | {"shown": ward.shown},
            None if published.version == ward.stored_version else published.findings,
            tuple(ward.history),
        )
    return _Parcel(ward, change, published, events)


class Saver:
    """If the state disk fails, all is announced anyway, kept in memory and saved when it can be."""

    def __init__(self, store: Store, clock: Clock, outbox: Outbox) -> None:
        self.problem: str | None = None
        self.saved_s = -math.inf  # by time.monotonic()
        self.before_save: Callable[[], None] = lambda: None
        self.after_save: Callable[[], None] = lambda: None
        self._store, self._clock, self._outbox = store, clock, outbox
        self._changed = threading.Condition()
        self._dirty: set[Ward] = set()
        self._due_s = math.inf
        self._begun = self._ended = 0  # saves
        self._writer: threading.Thread | None = None

    def start(self) -> None:
        threading.Thread(target=self._run, name="saver", daemon=True).start()

    def save_later(self, ward: Ward) -> None:
        """For progress within a burst."""
        if ward not in self._dirty:
            self._ask([ward], time.monotonic() + _WITHIN_BURST_S)

    def save_soon(self, *wards: Ward) -> None:
        self._ask(wards, self.saved_s + _APART_S)

    def save_now(self, *wards: Ward, wait_s: float = 2 * _WRITE_LIMIT_S) -> None:
        """Return once the wards are stored and announced. Hold no ward's lock."""
        with self._changed:
            self._ask(wards, -math.inf)
            mine = self._begun + 1
            self._changed.wait_for(lambda: self._ended >= mine, wait_s)

    def _ask(self, wards: Iterable[Ward], due_s: float) -> None:
        with self._changed:
            self._dirty.update(wards)
            if due_s < self._due_s:
                self._due_s = due_s
                self._changed.notify_all()

    def _run(self) -> None:
        while True:
            with self._changed:
                while (wait_s := self._due_s - time.monotonic()) > 0:
                    self._changed.wait(wait_s if wait_s < math.inf else None)
                wards, self._dirty, self._due_s = self._dirty, set(), math.inf
                self._begun += 1
                self.saved_s = time.monotonic()
            self._save([_pack(ward) for ward in wards])
            with self._changed:
                self._ended += 1
                self._changed.notify_all()
            self.after_save()

    def _save(self, parcels: list[_Parcel]) -> None:
        events = sorted((e for parcel in parcels for e in parcel.events), key=lambda e: e.unix_s)
        meta = {"clock": self._clock.mark(), "outbox": self._outbox.with_events(events)}
        problem = self._write([parcel.change for parcel in parcels], encode(meta))
        if problem != self.problem:
            if problem:
                log.error("the state is not being saved, but scrubbing goes on: %s", problem)
            else:
                log.info("the state is being saved again")
        self.problem = problem
        for event in events:
            event.log()
        for parcel in parcels:
            with parcel.ward.lock:
                parcel.ward.published = parcel.published
                if not problem:
                    parcel.ward.note_stored(parcel.published.version, parcel.change.history)
        self._outbox.post(events)
        if problem:
            self._ask((parcel.ward for parcel in parcels), time.monotonic() + _RETRY_S)

    def _write(self, changes: list[DiskChange], meta: dict[str, Any]) -> str | None:
        """Write in a thread of its own, since the state may be on the very disk that hangs."""
        problems: list[str | None] = [f"the disk that holds {self._store.path} does not answer"]

        def write() -> None:
            self.before_save()
            try:
                self._store.save(changes, meta)
                problems.append(None)
            except DamagedError as error:
                problems.append(f"{error.message}; restart scrubd, which sets it aside")
            except StoreError as error:
                problems.append(error.one_line())

        if not (self._writer and self._writer.is_alive()):
            self._writer = threading.Thread(target=write, name="write", daemon=True)
            self._writer.start()
            self._writer.join(_WRITE_LIMIT_S)
        return problems[-1]
