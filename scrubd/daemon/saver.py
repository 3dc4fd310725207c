"""Saves the disks together, and announces their events only once those are on stable storage."""

import logging
import threading
import time
from collections.abc import Callable
from operator import methodcaller

from scrubd.core.background import JobQueue
from scrubd.core.codec import encode
from scrubd.core.log import log_bug
from scrubd.daemon.notify.backlog import meta_of
from scrubd.daemon.notify.outbox import Outbox
from scrubd.daemon.recovery import SignsRecord
from scrubd.daemon.registry import Registry
from scrubd.disk.clock import Clock
from scrubd.disk.events import Event, EventLog
from scrubd.disk.save_queue import SaveQueue
from scrubd.disk.state import DiskState, Unsaved
from scrubd.store import set_aside
from scrubd.store.database import DamagedError, EmptyError, Store, StoreError

log = logging.getLogger(__name__)

WRITE_LIMIT_S = 10.0
_RETRY_S = 15.0
_CHECKING_SHARE_MAX = 0.005  # of the time
_SET_ASIDE_MAX = 5  # in one run, or a disk that spoils every new file would fill up with them


def _events_of(disks: list[Unsaved]) -> list[Event]:
    return sorted((event for disk in disks for event in disk.events), key=lambda e: e.unix_s)


class Saver:
    """If the state disk fails, all is announced anyway, kept in memory and saved when it can be.

    A file that is damaged or gone is written anew from memory. `damage` was found at the start.
    The disks that are left out of the registry are saved only then, or after an order.
    """

    def __init__(
        self,
        store: Store,
        damage: DamagedError | None,
        clock: Clock,
        queue: SaveQueue,
        registry: Registry,
        outbox: Outbox,
        signs: SignsRecord | None = None,
    ) -> None:
        self.problem: str | None = None
        self.damaged_files = set_aside.unacknowledged(store.state_dir)
        self.event_log = EventLog()
        self._store, self._damage, self._clock = store, damage, clock
        self._queue, self._registry, self._outbox = queue, registry, outbox
        self._writer = JobQueue("write")  # the state may be on the very disk that hangs
        self._signs = signs or SignsRecord()
        self._check_from_s = 0.0
        self._replaced = 0
        self._damage_told = False

    def acknowledge_damage(self) -> str | None:
        """Return what was done, if anything."""
        if not self.damaged_files:
            return None
        done = set_aside.acknowledge(self._store.state_dir)
        self.damaged_files = set_aside.unacknowledged(self._store.state_dir)
        return done

    def start(self, after_save: Callable[[], None]) -> None:
        threading.Thread(target=self._run, args=[after_save], name="saver", daemon=True).start()

    def _run(self, after_save: Callable[[], None]) -> None:
        while (disk_ids := self._queue.begin_save()) is not None:
            self._registry.flush_observers()
            self._save(disk_ids)
            self._queue.end_save()
            after_save()

    def _save(self, disk_ids: set[str]) -> None:
        error: StoreError | None = self._damage
        if not error:
            states = [s for s in self._registry.known if s.id in disk_ids]
            events = _events_of(unsaved := [self._unsaved(state) for state in states])
            error = self._write(unsaved, events, whole=False)
        if isinstance(error, DamagedError | EmptyError):
            states = self._registry.known
            events = _events_of(unsaved := [self._unsaved(state) for state in states])
            events += self._news_of_damage()
            error = self._write(unsaved, events, whole=True)
        self._note_problem(error)
        self._announce(events)
        for state, part in zip(states, unsaved, strict=True):
            state.note_announced(part, stored=error is None)
        if error:
            self._queue.request_by(self._clock.now_s() + _RETRY_S, *disk_ids)

    def _unsaved(self, state: DiskState) -> Unsaved:
        unsaved = state.unsaved()
        unsaved.change.status = self._registry.stored_status(state) or unsaved.change.status
        return unsaved

    def _news_of_damage(self) -> list[Event]:
        if not self._damage or self._damage_told:
            return []
        self._damage_told, reason = True, self._damage.message
        message = f"{reason}. scrubd keeps what is intact, but findings may be missing"
        return [Event("state", None, None, self._clock.wall_s(), message, {"reason": reason})]

    def _note_problem(self, error: StoreError | None) -> None:
        problem = error.one_line() if error else None
        if problem != self.problem:
            if problem:
                log.error("the state is not being saved, but scrubbing goes on: %s", problem)
            else:
                log.info("the state is being saved again")
        self.problem = problem

    def _announce(self, events: list[Event]) -> None:
        self.event_log.write(events, time.monotonic())
        self._outbox.post(events)

    def _write(
        self, disks: list[Unsaved], events: list[Event], *, whole: bool
    ) -> StoreError | None:
        waiting = self._outbox.with_events(events)
        save = methodcaller(
            "save",
            changes=[disk.change for disk in disks],
            meta=encode({"clock": self._clock.mark(), "signs": self._signs, **meta_of(waiting)}),
            events={key: backlog.events for key, backlog in waiting.items()},
            create=whole,
        )
        errors: list[StoreError | None] = [
            StoreError(f"the disk that holds {self._store.path} does not answer")
        ]
        if not len(self._writer):
            self._writer.submit(lambda: errors.append(self._try(save)))
            self._writer.wait_until_done(WRITE_LIMIT_S)
        return errors[-1]

    def _check_rows(self) -> None:
        """Notice damage while all that it has hit is still in memory."""
        if (began_s := time.monotonic()) >= self._check_from_s and not self._damage:
            cpu_s = time.thread_time()
            self._store.check_rows()
            self._check_from_s = began_s + (time.thread_time() - cpu_s) / _CHECKING_SHARE_MAX

    def _try(self, save: Callable[[Store], None]) -> StoreError | None:
        try:
            if self._damage and self._replaced < _SET_ASIDE_MAX:
                self._store.replace_damaged(save)
                self._replaced += 1
                self.damaged_files = set_aside.unacknowledged(self._store.state_dir)
                for warning in set_aside.warnings_of(self.damaged_files):
                    log.error("%s", warning)
            else:
                self._check_rows()
                save(self._store)
            self._damage, self._damage_told = None, False
        except DamagedError as error:
            self._damage = error
            return error
        except StoreError as error:
            return error
        except Exception as error:  # a restart would lose the findings that are in memory
            if (problem := f"bug in scrubd: {error!r}") != self.problem:
                log_bug()
            return StoreError(problem)
        return None
