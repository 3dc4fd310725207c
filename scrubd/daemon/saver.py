"""Saves the wards together, and announces their news only once it is on stable storage."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from scrubd.core.codec import encode
from scrubd.daemon.clock import Clock
from scrubd.daemon.disk.snapshot import status_of
from scrubd.daemon.disk.state import DiskState, Published
from scrubd.daemon.notify.events import Event
from scrubd.daemon.notify.outbox import Outbox
from scrubd.store.database import DamagedError, EmptyError, Store, StoreError
from scrubd.store.records import DiskChange
from scrubd.units import MINUTE_S

log = logging.getLogger(__name__)

_APART_S = 5.0
_WITHIN_BURST_S = MINUTE_S
_RETRY_S = 15.0
_WRITE_LIMIT_S = 10.0
_SET_ASIDE_MAX = 5  # in one run, or a disk that spoils every new file would fill up with them


@dataclass
class _Parcel:
    ward: DiskState
    change: DiskChange
    published: Published
    events: list[Event]


def _pack(ward: DiskState, *, whole: bool) -> _Parcel:
    with ward.lock:
        published, counts = ward.published, ward.record.errors_found
        if (published.version, published.errors_found) != (ward.findings.version, counts):
            published = Published.of(ward.findings, counts)
        change = DiskChange(
            ward.id,
            encode(ward.record),
            status_of(ward, published) | {"shown": ward.shown},
            published.findings if whole or published.version != ward.stored_version else None,
            tuple(ward.history),
        )
        return _Parcel(ward, change, published, list(ward.events))


def _events_of(parcels: list[_Parcel]) -> list[Event]:
    return sorted((e for parcel in parcels for e in parcel.events), key=lambda e: e.unix_s)


class Saver:
    """If the state disk fails, all is announced anyway, kept in memory and saved when it can be.

    A file that is damaged or gone is written anew from memory. `damage` was found at the start.
    """

    def __init__(
        self, store: Store, clock: Clock, outbox: Outbox, damage: DamagedError | None = None
    ) -> None:
        self.problem: str | None = None
        self.set_aside: list[str] = []  # a warning for each damaged file
        self.saved_s = -math.inf  # by time.monotonic()
        self.all_wards: Callable[[], Iterable[DiskState]] = tuple
        self.before_save: Callable[[], None] = lambda: None
        self.after_save: Callable[[], None] = lambda: None
        self._store, self._clock, self._outbox, self._damage = store, clock, outbox, damage
        self._changed = threading.Condition()
        self._dirty: set[DiskState] = set()
        self._due_s = math.inf
        self._last = math.inf  # the number of the last save
        self._begun = self._ended = 0  # saves
        self._writer: threading.Thread | None = None

    def start(self) -> None:
        threading.Thread(target=self._run, name="saver", daemon=True).start()

    def save_later(self, ward: DiskState) -> None:
        """For progress within a burst."""
        if ward not in self._dirty:
            self._ask([ward], time.monotonic() + _WITHIN_BURST_S)

    def save_soon(self, *wards: DiskState) -> None:
        self._ask(wards, self.saved_s + _APART_S)

    def save_now(self, *wards: DiskState, wait_s: float = 2 * _WRITE_LIMIT_S) -> None:
        """Return once the wards are stored and announced. Hold no ward's lock."""
        with self._changed:
            self._ask(wards, -math.inf)
            mine = self._begun + 1
            self._changed.wait_for(lambda: self._ended >= mine, wait_s)

    def save_last(self, *wards: DiskState) -> None:
        """Save, and begin no save after that: the exit would cut it off, and leave a journal."""
        with self._changed:
            self._last = self._begun + 1
            self.save_now(*wards)

    def _ask(self, wards: Iterable[DiskState], due_s: float) -> None:
        with self._changed:
            self._dirty.update(wards)
            if due_s < self._due_s:
                self._due_s = due_s
                self._changed.notify_all()

    def _run(self) -> None:
        while self._begun < self._last:
            with self._changed:
                while (wait_s := self._due_s - time.monotonic()) > 0:
                    self._changed.wait(wait_s if wait_s < math.inf else None)
                wards, self._dirty, self._due_s = self._dirty, set(), math.inf
                self._begun += 1
                self.saved_s = time.monotonic()
            self._save(wards)
            with self._changed:
                self._ended += 1
                self._changed.notify_all()
            self.after_save()

    def _save(self, wards: set[DiskState]) -> None:
        parcels = [_pack(ward, whole=False) for ward in wards]
        error = self._write(parcels, whole=False)
        if isinstance(error, DamagedError | EmptyError):
            parcels = [_pack(ward, whole=True) for ward in {*wards, *self.all_wards()}]
            error = self._write(parcels, whole=True)
        self._note_problem(error)
        self._announce(parcels, stored=error is None)
        if error:
            self._ask(wards, time.monotonic() + _RETRY_S)

    def _note_problem(self, error: StoreError | None) -> None:
        problem = error.one_line() if error else None
        if problem != self.problem:
            if problem:
                log.error("the state is not being saved, but scrubbing goes on: %s", problem)
            else:
                log.info("the state is being saved again")
        self.problem = problem

    def _announce(self, parcels: list[_Parcel], *, stored: bool) -> None:
        events = _events_of(parcels)
        for event in events:
            event.log()
        for parcel in parcels:
            with parcel.ward.lock:
                parcel.ward.published = parcel.published
                parcel.ward.lock.notify_all()
                del parcel.ward.events[: len(parcel.events)]
                if stored:
                    parcel.ward.note_stored(parcel.published.version, parcel.change.history)
        self._outbox.post(events)

    def _write(self, parcels: list[_Parcel], *, whole: bool) -> StoreError | None:
        """Write in a thread of its own, since the state may be on the very disk that hangs."""
        changes = [parcel.change for parcel in parcels]
        waiting = self._outbox.with_events(_events_of(parcels))
        meta = encode({"clock": self._clock.mark(), "outbox": waiting})
        errors: list[StoreError | None] = [
            StoreError(f"the disk that holds {self._store.path} does not answer")
        ]
        if not (self._writer and self._writer.is_alive()):
            self._writer = threading.Thread(
                target=lambda: errors.append(self._try_to_write(changes, meta, whole=whole)),
                name="write",
                daemon=True,
            )
            self._writer.start()
            self._writer.join(_WRITE_LIMIT_S)
        return errors[-1]

    def _try_to_write(
        self, changes: list[DiskChange], meta: dict[str, Any], *, whole: bool
    ) -> StoreError | None:
        self.before_save()
        try:
            if self._damage and len(self.set_aside) < _SET_ASIDE_MAX:
                aside = self._store.set_aside()
                self.set_aside.append(f"{self._damage.message}; it was set aside as {aside}")
                log.error("%s", self.set_aside[-1])
            self._damage = None
            self._store.save(changes, meta, create=whole)
        except DamagedError as error:
            self._damage = error
            return error
        except StoreError as error:
            return error
        return None
