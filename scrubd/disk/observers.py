"""What watches a disk's reads in the daemon. `Worker` has the list."""

import math
import time
from bisect import bisect_left
from collections.abc import Callable

from scrubd.core.reads import ReadResult
from scrubd.policy.decisions import Changes

READ_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0)
_AFTER_REST_S, _SPINUP_S = 5.0, 0.25


class DiskObserver:
    """An observer of the read loop, and what else it may want to hear. None of it may block."""

    def observe(self, result: ReadResult) -> None:
        raise NotImplementedError

    def resume(self) -> None:
        """The worker has woken, so the config or the findings may have changed."""

    def note_narrowed(self) -> None:
        """No failed read is being narrowed down any more."""

    def note_changes(self, changes: Changes) -> None:
        """The policy has drawn conclusions from a read."""

    def flush(self) -> None:
        """The state is being saved. The saver's thread calls this."""

    def close(self, *, for_good: bool) -> None:
        """The worker is retired, `for_good` if the config drops its disk. From the main thread."""


class ReadDurations(DiskObserver):
    """Since the daemon started. Only the disk's worker writes here, so it needs no lock."""

    def __init__(self) -> None:
        self.counts = [0] * (len(READ_BUCKETS_S) + 1)
        self.total_s = 0.0

    def observe(self, result: ReadResult) -> None:
        self.counts[bisect_left(READ_BUCKETS_S, result.duration_s)] += 1
        self.total_s += result.duration_s


class SurfaceTimes(DiskObserver):
    """Passes on the reads whose time is the surface's own: not a spin-up's, nor other I/O's."""

    def __init__(self, note_read_time: Callable[[ReadResult], None]) -> None:
        self._note_read_time = note_read_time
        self._ended_s = -math.inf

    def observe(self, result: ReadResult) -> None:
        before_s, self._ended_s = self._ended_s, time.monotonic()
        rested = self._ended_s - result.duration_s - before_s > _AFTER_REST_S
        if result.ok and not result.disturbed and not (rested and result.duration_s > _SPINUP_S):
            self._note_read_time(result)
