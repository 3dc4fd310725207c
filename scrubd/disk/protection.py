"""Takes the news of how much of a disk is protected, and makes its status of that."""

import threading
from dataclasses import replace

from scrubd.config.settings import Policy
from scrubd.core.codec import Timestamp
from scrubd.core.protection import Covered, ParityObstacle, ProtectionLog
from scrubd.disk.journal import Journal
from scrubd.disk.save_queue import Urgency
from scrubd.status import DiskStatus, ParityFileStatus, ParityStoreStatus, ProtectionStatus
from scrubd.store.records import DiskRecord


class ProtectionTracker:
    """A part of `DiskState`. What it is told stays true while the disk is away."""

    def __init__(self, lock: threading.RLock, record: DiskRecord, journal: Journal) -> None:
        self._lock, self._log, self._journal = lock, record.protection, journal
        self.files: tuple[ParityFileStatus, ...] = ()
        self.lacks_store = False  # it counts only while the disk is away

    def shown_in(self, disk: DiskStatus, policy: Policy) -> DiskStatus:
        is_gone = self.lacks_store and disk.state == "missing"
        log = replace(self._log, parity=None) if is_gone else self._log
        return with_protection(disk, log, policy, self.files)

    def note_signed(self, signed: Covered) -> None:
        with self._lock:
            self._save_change(self._log.signed, signed)
            self._log.signed = signed

    def note_parity(self, parity: Covered, waiting_bytes: int = 0) -> None:
        with self._lock:
            self._save_change(self._log.parity, parity)
            self.lacks_store &= parity == self._log.parity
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


def with_protection(
    disk: DiskStatus, log: ProtectionLog, policy: Policy, files: tuple[ParityFileStatus, ...]
) -> DiskStatus:
    """What is stored under a setting that is off now is not kept up, and so does not count."""

    def dated_share(covered: Covered) -> tuple[float, Timestamp | None]:
        share = min(covered.size_bytes / max(disk.size_bytes, 1), 1.0)
        return share, (covered.as_of or disk.oldest_read_at) if share else None

    signed, parity, store = log.signed or Covered(), log.parity or Covered(), None
    covers: list[tuple[float, Timestamp | None]] = [(file.share, file.as_of) for file in files]
    if policy.parity:
        sound_bytes = max(disk.size_bytes - disk.unreadable_bytes - disk.corrupt_bytes, 0)
        size_bytes = min(parity.size_bytes, signed.size_bytes, sound_bytes)
        cover = dated_share(Covered(size_bytes, parity.as_of or signed.as_of))
        folder = policy.parity if isinstance(policy.parity, str) else None
        store = ParityStoreStatus(*cover, folder, log.waiting_bytes, log.obstacle)
        covers.insert(0, cover)
    signed_share, signed_at = dated_share(signed) if policy.signatures else (None, None)
    parity_share, parity_at = max(covers, key=lambda cover: cover[0]) if covers else (None, None)
    protection = ProtectionStatus(signed_share, signed_at, parity_share, parity_at, store, files)
    return replace(disk, protection=protection)
