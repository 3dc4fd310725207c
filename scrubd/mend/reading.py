"""The reads that go before and after every write."""

from scrubd.core.errors import ScrubdError, describe_errno
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.reads import Outcome
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume
from scrubd.stack.answers import cut


class Reader:
    """Reads a volume past the page cache. `sector_bytes` is the least that its drive can lose."""

    def __init__(self, volume: Volume, sector_bytes: int) -> None:
        self._volume, self._device = volume, Device(volume.path)
        self.sector_bytes = max(sector_bytes, self._device.geometry.logical_bytes)
        self.last_read_s = 0.0

    def read(self, extent: Extent) -> bytes | None:
        """Return None if the medium may be at fault. Any other failure ends the job."""
        result = self._device.read(extent.shifted(self._volume.base_bytes))
        self.last_read_s = result.duration_s
        if result.outcome in (Outcome.GONE, Outcome.OTHER):
            raise ScrubdError(
                f"cannot read {self._volume.label}: {describe_errno(result.errno)}",
                "see the kernel's log (dmesg)",
            )
        return None if result.data is None else bytes(result.data)

    def salvage(self, extent: Extent) -> tuple[bytearray, RangeSet]:
        """Read sector by sector. Return the data, with zeros for what is lost, and what is."""
        data, lost = bytearray(), RangeSet()
        for sector in cut(extent, self.sector_bytes):
            if (read := self.read(sector)) is None:
                lost.add(sector)
            data += read or bytes(sector.length)
        return data, lost

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *exception: object) -> None:
        self._device.close()
