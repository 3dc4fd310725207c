"""The daemon's own timeline, which no setting of the wall clock moves."""

import time
from dataclasses import dataclass

from scrubd.linux.sysfs import read_text
from scrubd.units import DAY_S, HOUR_S, MINUTE_S

_JUMP_S = 2.0


@dataclass(frozen=True)
class ClockMark:
    """One moment on three clocks, stored so that the timeline goes on after a restart."""

    now_s: float
    unix_s: float
    boot_id: str | None
    boot_s: float


class Clock:
    """Counts the time since boot, suspends included. Only across a reboot is the wall clock
    asked how much time has passed."""

    def __init__(self, last: ClockMark | None) -> None:
        self._boot_id = read_text("/proc/sys/kernel/random/boot_id")
        boot_s, unix_s = time.clock_gettime(time.CLOCK_BOOTTIME), time.time()
        now_s = unix_s
        if last:
            same_boot = self._boot_id is not None and last.boot_id == self._boot_id
            now_s = last.now_s + max(boot_s - last.boot_s if same_boot else unix_s - last.unix_s, 0)
        self._base_s = now_s - boot_s
        self._to_unix_s = last.unix_s - last.now_s if last else 0.0
        self.follow_wall()

    def now_s(self) -> float:
        return time.clock_gettime(time.CLOCK_BOOTTIME) + self._base_s

    def unix_s(self, moment_s: float) -> float:
        """Return a moment as the wall clock would now date it, so that ages stay true."""
        return moment_s + self._to_unix_s

    def follow_wall(self) -> bool:
        """Say whether the wall clock has jumped since the last call."""
        to_unix_s = time.time() - self.now_s()
        jumped = abs(to_unix_s - self._to_unix_s) > _JUMP_S
        if jumped:
            self._to_unix_s = to_unix_s
        return jumped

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
