"""What the disks of one host share: `host_speed`, and the rights to be woken and to self-test."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from scrubd.core.units import HOUR_S, MIB
from scrubd.policy.schedule.pace import LONG_AGO_S
from scrubd.policy.smart.self_tests import Kind, SelfTestTurns

WAKES_APART_S = 30.0
_SLACK_S = 0.05  # of unused time may be made up, which absorbs late timers
_WAIT_S_MIN = 1e-4


@dataclass
class _Account:
    credit_bytes: int = 0
    slot_s: float | None = None
    first: bool = False


class Host:
    """Every disk's thread calls this, under the lock that the daemon passes in.

    A disk books the next free slot for one quantum of bytes, so disks take turns. Accelerated
    disks book on a line of their own, and the time that they take moves all other slots back.
    """

    def __init__(self, lock: AbstractContextManager[object] | None = None) -> None:
        self._lock = lock or nullcontext()
        self._bytes_per_s: float | None = None
        self._quantum_bytes = MIB
        self._accounts: dict[str, _Account] = {}
        self._free_s = {True: LONG_AGO_S, False: LONG_AGO_S}  # by line
        self._set_back_s = 0.0
        self._wakes_max = 1
        self._up: set[str] = set()
        self._queue: list[str] = []
        self._woke_s = LONG_AGO_S
        self._self_tests = SelfTestTurns()

    def configure(
        self, bytes_per_s: float | None, wakes_max: int, quantum_bytes: int = MIB
    ) -> None:
        with self._lock:
            if (bytes_per_s, quantum_bytes) != (self._bytes_per_s, self._quantum_bytes):
                self._accounts, self._free_s = {}, dict.fromkeys(self._free_s, LONG_AGO_S)
            self._bytes_per_s, self._quantum_bytes = bytes_per_s, quantum_bytes
            self._wakes_max = wakes_max

    def turn_in_s(self, disk: str, length_bytes: int, now_s: float, *, first: bool) -> float:
        """Return how long a read must wait. At 0 it is paid for, and must be made."""
        with self._lock:
            if self._bytes_per_s is None:
                return 0.0
            account = self._accounts.get(disk) or self._accounts.setdefault(disk, _Account())
            cost_s = self._quantum_bytes / self._bytes_per_s
            while account.credit_bytes < length_bytes:
                line_now_s = now_s if first else now_s - self._set_back_s
                if account.slot_s is None or account.first != first:
                    account.slot_s = max(self._free_s[first], line_now_s - _SLACK_S)
                    account.first = first
                    self._free_s[first] = account.slot_s + cost_s
                    if first:
                        self._set_back_s += cost_s
                if (wait_s := account.slot_s - line_now_s) > _WAIT_S_MIN:
                    return wait_s
                account.credit_bytes += self._quantum_bytes
                account.slot_s = None
            account.credit_bytes -= length_bytes
            return 0.0

    def wake_in_s(self, disk: str, now_s: float, *, spinning: bool, urgent: bool) -> float:
        """Return how long to wait before asking again, or 0 if the disk may be kept up."""
        with self._lock:
            room = self._wakes_max - len(self._up)
            if disk in self._up or (spinning and (urgent or room > len(self._queue))):
                return self._admit(disk)
            if disk not in self._queue:
                self._queue.insert(0 if urgent else len(self._queue), disk)
            place = self._queue.index(disk)
            if place >= room:
                return min(WAKES_APART_S * (1 + place - room), HOUR_S)
            wait_s = max(self._woke_s + WAKES_APART_S - now_s, 0) + place * WAKES_APART_S
            if wait_s > _WAIT_S_MIN:
                return wait_s
            self._woke_s = now_s
            return self._admit(disk)

    def is_held_by_max_wakes(self, disk: str) -> bool:
        """Say whether a disk that waits must do so until another is done."""
        with self._lock:
            return disk in self._queue[max(self._wakes_max - len(self._up), 0) :]

    def release(self, disk: str) -> None:
        """The disk need not be up, or cannot be read."""
        with self._lock:
            self._up.discard(disk)
            self._leave_queue(disk)

    def may_self_test(self, disk: str, kind: Kind, now_s: float) -> bool:
        """If so, the turn is this disk's until it is noted that no test is running on it."""
        with self._lock:
            return self._self_tests.take(disk, kind, now_s)

    def note_self_test(self, disk: str, now_s: float, *, running: bool) -> None:
        with self._lock:
            self._self_tests.note_report(disk, now_s, running=running)

    def _admit(self, disk: str) -> float:
        self._up.add(disk)
        self._leave_queue(disk)
        return 0.0

    def _leave_queue(self, disk: str) -> None:
        if disk in self._queue:
            self._queue.remove(disk)
