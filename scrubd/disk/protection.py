"""Takes the news of how much of a disk is protected."""

import threading

from scrubd.core.protection import Covered, ParityObstacle
from scrubd.disk.journal import Journal
from scrubd.disk.save_queue import Urgency
from scrubd.store.records import DiskRecord


class ProtectionTracker:
    """A part of `DiskState`. What it is told stays true while the disk is away."""

    def __init__(self, lock: threading.RLock, record: DiskRecord, journal: Journal) -> None:
        self._lock, self._log, self._journal = lock, record.protection, journal

    def note_signed(self, signed: Covered) -> None:
        with self._lock:
            self._save_change(self._log.signed, signed)
            self._log.signed = signed

    def note_parity(self, parity: Covered, waiting_bytes: int = 0) -> None:
        with self._lock:
            self._save_change(self._log.parity, parity)
            self._log.parity, self._log.waiting_bytes = parity, waiting_bytes

    def note_obstacle(self, obstacle: ParityObstacle | None) -> None:
        with self._lock:
            if obstacle != self._log.obstacle:
                self._log.obstacle = obstacle
                self._journal.save(Urgency.SOON)

    def _save_change(self, before: Covered | None, now: Covered) -> None:
        """A gain can wait, but the state should not claim what is gone."""
        if now != before:
            has_shrunk = before is not None and now.size_bytes < before.size_bytes
            self._journal.save(Urgency.SOON if has_shrunk else Urgency.LATER)
