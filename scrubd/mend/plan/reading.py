"""The reads that go before and after every write."""

from collections.abc import Iterable

from scrubd.core.errors import ScrubdError, describe_errno
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.reads import Outcome
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume
from scrubd.reader.scan import Scan
from scrubd.stack.answers import cut

_REACH = 8  # so many sectors in a row must fail before any are passed over
_PLAN_SHARE = 0.25  # of the failed reads that a run is allowed


class Reader:
    """Reads a volume of the disk through its scan. `traps` are those on the volume."""

    def __init__(self, scan: Scan, volume: Volume, traps: RangeSet) -> None:
        self._scan, self._volume, self.traps = scan, volume, traps
        self._device = None if volume.path == scan.device.path else Device(volume.path)
        self.logical_bytes = (self._device or scan.device).geometry.logical_bytes
        self.sector_bytes = max(scan.device.geometry.physical_bytes, self.logical_bytes)
        self.last_read_s = 0.0

    def read(self, extent: Extent) -> bytes | None:
        """Return None if the medium may be at fault. Any other failure ends the job."""
        if self.traps.within(extent):
            raise ScrubdError("a trap lies there, and reading it resets the drive")
        result = self._scan.read(extent.shifted(self._volume.base_bytes), self._device)
        self.last_read_s = result.duration_s
        if result.outcome in (Outcome.GONE, Outcome.OTHER):
            raise ScrubdError(
                f"cannot read {self._volume.label}: {describe_errno(result.errno)}",
                "see the kernel's log (dmesg)",
            )
        return None if result.data is None else bytes(result.data)

    def sectors(
        self, extent: Extent, stride: int = 1, *, for_plan: bool = False
    ) -> dict[Extent, bytes | None]:
        """Try the edges, every `stride`th sector, and all that lie near one that reads.

        Return those that were tried, with their data if they read. A plan leaves most of the
        allowed failures to the work, and does without the rest.
        """
        tried: dict[Extent, bytes | None] = {}

        def reads(sector: Extent) -> bool:
            if sector not in tried and (may_plan(self._scan) or not for_plan):
                tried[sector] = self.read(sector)
            return tried.get(sector) is not None

        sectors = list(cut(extent, self.sector_bytes))
        for sector in sectors[::stride] + sectors[-1:]:
            reads(sector)
        for walk in (sectors, sectors[::-1]):
            misses = _REACH
            for sector in walk:
                if misses < _REACH or sector in tried:
                    misses = 0 if reads(sector) else misses + 1
        return tried

    def edges(self, extent: Extent) -> dict[Extent, bytes | None]:
        """Try a place for a plan: its ends and its middle, and more only where those read."""
        return self.sectors(extent, max(extent.length // self.sector_bytes // 2, 1), for_plan=True)

    def salvage(self, extent: Extent, stride: int = 1) -> tuple[bytearray, RangeSet]:
        """Return the data, with zeros for what has failed or was passed over, and what that is."""
        tried, data, lost = self.sectors(extent, stride), bytearray(), RangeSet()
        for sector in cut(extent, self.sector_bytes):
            if (read := tried.get(sector)) is None:
                lost.add(sector)
            data += read or bytes(sector.length)
        return data, lost

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._device:
            self._device.close()


def may_plan(scan: Scan) -> bool:
    return scan.used_share < _PLAN_SHARE


def expect_tries(scan: Scan, places: int) -> None:
    """Say that a plan is about to try so many unreadable places, as far as it may."""
    limit = scan.give_up_after
    scan.expect_failures(min(places, int(limit * _PLAN_SHARE)) if limit else places)


def stride_for(scan: Scan, extents: Iterable[Extent]) -> int:
    """Return how far apart sectors are tried, for dead places to take half of `give_up_after`."""
    sectors = sum(extent.length for extent in extents) // scan.device.geometry.physical_bytes
    return max(-(-2 * sectors // scan.give_up_after), 1) if scan.give_up_after else 1
