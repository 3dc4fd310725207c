"""Watches who else uses a disk."""

import time
from collections.abc import Sequence

from scrubd.linux.io.counters import CounterFiles
from scrubd.policy.idle import UNUSED, Traffic, Use

_COMPLETION_LAG_S = 0.0002


class TrafficWatch:
    """An image file has no counters, and always looks unused."""

    def __init__(self, stat_dirs: Sequence[str]) -> None:
        self.files = CounterFiles(stat_dirs)
        self._counted = bool(stat_dirs)
        self._traffic = Traffic()
        self._just_read = False

    @property
    def blind(self) -> bool:
        return self._traffic.blind

    def note_own_read(self, length_bytes: int) -> None:
        self._traffic.note_own_read(length_bytes)
        self._just_read = True

    def look(self) -> Use:
        if not self._counted:
            return UNUSED
        counters = self.files.read()
        # The kernel wakes a reader a moment before it stops counting the request as in flight.
        if counters.in_flight and self._just_read:
            counters = self.files.read()
            if counters.in_flight:
                time.sleep(_COMPLETION_LAG_S)
                counters = self.files.read()
        self._just_read = False
        return self._traffic.look(counters)

    def close(self) -> None:
        self.files.close()
