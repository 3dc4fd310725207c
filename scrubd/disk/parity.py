"""What the upkeep of a disk's parity asks of the disk's state, and tells it."""

import threading
from collections.abc import Callable

from scrubd.core.ranges import Extent
from scrubd.disk.clock import Clock
from scrubd.disk.journal import Journal
from scrubd.disk.save_queue import Urgency
from scrubd.disk.verification import VerificationTracker
from scrubd.policy.scrubber import Scrubber
from scrubd.store.records import DiskRecord, ParityStores


class ParityTracker:
    """A part of `DiskState`."""

    def __init__(
        self,
        lock: threading.RLock,
        record: DiskRecord,
        scrubber: Scrubber,
        journal: Journal,
        verification: VerificationTracker,
        clock: Clock,
    ) -> None:
        self._lock, self._record, self._scrubber = lock, record, scrubber
        self._journal, self._verification, self._clock = journal, verification, clock

    @property
    def stores(self) -> ParityStores:
        return self._record.parity_stores

    @property
    def standing(self) -> tuple[ParityStores, bool]:
        """Where the stores are, and whether the one in use fails. To sleep is not to fail."""
        obstacle = self._record.protection.obstacle
        return self.stores, obstacle is not None and obstacle.kind != "asleep"

    @property
    def passes_completed(self) -> int:
        return self._record.memory.passes_completed

    @property
    def learnt_to_sleep(self) -> bool | None:
        return self._record.memory.learnt_sleeper

    def has_finding_in(self, segment: Extent) -> bool:
        with self._lock:
            findings = self._scrubber.findings
            return bool(findings.unreadable.within(segment) or findings.corrupt.within(segment))

    def may_read_again(self) -> bool:
        with self._lock:
            return self._scrubber.may_read_again(self._clock.now_s())

    def follow(self, is_storing: Callable[[], bool]) -> None:
        """A verification ends only once this says no. It is called under the lock."""
        self._verification.is_storing_parity = is_storing

    def note_stores(self, stores: ParityStores) -> None:
        with self._lock:
            if stores != self.stores:
                self._record.parity_stores = stores
                self._journal.save(Urgency.SOON)
            left = " and ".join(stores.left)
            note = f"{left} is no longer kept up; remove it once you need nothing rebuilt from it"
            self._journal.note_problem("parity", note if left else None)
