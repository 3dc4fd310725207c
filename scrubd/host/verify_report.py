"""What the daemon answers about a verification. It need not load what the command is made of."""

import os
from dataclasses import dataclass, field, replace

from scrubd.disk.verdict import judged
from scrubd.policy.health.verdict import LEVELS
from scrubd.status import DiskStatus, Places
from scrubd.store.records import Verification


@dataclass(frozen=True)
class VerifyReport:
    verification: Verification
    done_bytes: int
    disk: DiskStatus
    places: Places | None = None  # once it has ended
    unsaved: str | None = None  # why the result is not recorded
    daemon_pid: int = field(default_factory=os.getpid)

    def outcome(self, size_now_bytes: int | None) -> Verification:
        """Return the verification that has ended, judged with all that has been learnt since."""
        assert self.places
        result = replace(self.verification, cable=self.verification.cable or self.disk.cable)
        result.health = max(result.health, self.disk.health, key=lambda h: LEVELS.index(h.level))
        if size_now_bytes and size_now_bytes != result.size_bytes:
            result.other_size_bytes = size_now_bytes
        errors = [error for error in self.places.errors if error.extent.end <= result.size_bytes]
        unreadable_bytes = sum(e.length_bytes for e in errors if e.status == "unreadable")
        corrupt_bytes = sum(e.length_bytes for e in errors if e.status == "corrupt")
        result.unreadable_bytes = max(result.unreadable_bytes, unreadable_bytes)
        result.corrupt_bytes = max(result.corrupt_bytes, corrupt_bytes)
        return judged(result, self.unsaved)
