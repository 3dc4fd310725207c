"""The daemon's own timeline, which no setting of the wall clock moves."""

import time
from dataclasses import dataclass

from scrubd.core.units import DAY_S, HOUR_S, MINUTE_S
from scrubd.linux.sysfs import BOOT_ID, read_text

_JUMP_S = 2.0
_SET_WITHIN_S = 15 * MINUTE_S  # of its boot, a host without a battery clock has learnt the time


@dataclass(frozen=True)
class ClockMark:
    """One moment on three clocks, stored so that the timeline goes on after a restart."""

    now_s: float
    unix_s: float
    boot_id: str | None
    boot_s: float


def _boot_s() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class Clock:
    """Counts the time since boot, suspends included. Only across a reboot is the wall clock
    asked how much time has passed. `not_before_s` is a moment known to be past."""

    def __init__(self, last: ClockMark | None, not_before_s: float = 0.0) -> None:
        self._boot_id = read_text(BOOT_ID)
        self._before_reboot: ClockMark | None = None
        self._base_s = not_before_s - _boot_s()
        self._to_unix_s = last.unix_s - last.now_s if last else 0.0
        if last is None:
            self._reach(time.time())
        elif self._boot_id is not None and last.boot_id == self._boot_id:
            self._reach(last.now_s + max(_boot_s() - last.boot_s, 0))
        else:
            self._before_reboot = last
            self._count_downtime(last)
        self.follow_wall()

    def _reach(self, moment_s: float) -> None:
        self._base_s = max(self._base_s, moment_s - _boot_s())

    def _count_downtime(self, last: ClockMark) -> None:
        self._reach(last.now_s + max(time.time() - last.unix_s, 0))

    def now_s(self) -> float:
        return _boot_s() + self._base_s

    @staticmethod
    def wall_s() -> float:
        return time.time()

    @staticmethod
    def suspended_s() -> float:
        """Return how long the host has been suspended since it booted."""
        return _boot_s() - time.monotonic()

    def unix_s(self, moment_s: float) -> float:
        """Return a moment as the wall clock would now date it, so that ages stay true."""
        return moment_s + self._to_unix_s

    def follow_wall(self) -> bool:
        """Say whether the wall clock has jumped since the last call."""
        if abs(time.time() - self.unix_s(self.now_s())) <= _JUMP_S:
            return False
        if self._before_reboot and _boot_s() < _SET_WITHIN_S:
            self._count_downtime(self._before_reboot)  # or old reads would pass for recent ones
        self._to_unix_s = time.time() - self.now_s()
        return True

    def mark(self) -> ClockMark:
        now_s = self.now_s()
        return ClockMark(now_s, self.unix_s(now_s), self._boot_id, now_s - self._base_s)

    @staticmethod
    def week_s() -> float:
        """Return the seconds since Monday 00:00, local time."""
        unix_s = time.time()
        local = time.localtime(unix_s)
        minute_s = min(local.tm_sec, 59) + unix_s % 1
        return local.tm_wday * DAY_S + local.tm_hour * HOUR_S + local.tm_min * MINUTE_S + minute_s
