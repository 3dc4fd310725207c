"""Watches who else uses a disk."""

import math
import time
from collections.abc import Sequence

from scrubd.core.ranges import Extent
from scrubd.core.reads import ReadResult
from scrubd.linux.io.counters import CounterFiles
from scrubd.linux.io.device import Device
from scrubd.policy.idle import UNUSED, Counters, Traffic, Use, is_disturbed

_COMPLETION_LAG_S = 0.0002
_SLOW_READ_S = 0.25
_COUNTERS_FRESH_S = 0.02


class TrafficWatch:
    """An image file has no counters, and always looks unused."""

    def __init__(self, stat_dirs: Sequence[str]) -> None:
        self.files = CounterFiles(stat_dirs)
        self._counted = bool(stat_dirs)
        self._traffic = Traffic()
        self._counters, self._counted_s = Counters(0, 0, 0, 0), -math.inf
        self._own_sectors = 0  # read since then

    @property
    def blind(self) -> bool:
        return self._traffic.blind

    def read(self, device: Device, extent: Extent) -> ReadResult:
        """Read the disk, and if that was slow, find out whether the read was disturbed."""
        if not self._counted:
            return device.read(extent)
        if time.monotonic() - self._counted_s > _COUNTERS_FRESH_S:
            self._count()
        result = device.read(extent)
        self._traffic.note_own_read(extent.length)
        self._own_sectors += extent.length // 512
        if result.duration_s < _SLOW_READ_S:
            return result
        before, own_sectors = self._counters, self._own_sectors
        disturbed = is_disturbed(before, self._count(), own_sectors, result.duration_s)
        return result._replace(disturbed=disturbed)

    def look(self) -> Use:
        return self._traffic.look(self._count()) if self._counted else UNUSED

    def _count(self) -> Counters:
        counters = self.files.read()
        # The kernel wakes a reader a moment before it stops counting the request as in flight.
        if counters.in_flight and self._own_sectors:
            counters = self.files.read()
            if counters.in_flight:
                time.sleep(_COMPLETION_LAG_S)
                counters = self.files.read()
        self._counters, self._counted_s, self._own_sectors = counters, time.monotonic(), 0
        return counters

    def close(self) -> None:
        self.files.close()
