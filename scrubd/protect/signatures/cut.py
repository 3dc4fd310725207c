"""How a table cuts a disk into segments. It keeps that cut, whatever the size of later reads."""

from collections.abc import Iterator
from typing import NamedTuple

from scrubd.core.ranges import Extent, RangeSet, round_up
from scrubd.protect.signatures.signature import sign
from scrubd.protect.signatures.writes import Look


class Sample(NamedTuple):
    extent: Extent
    signature: int
    look: Look | None  # taken just after the read
    signature_to_old_end: int | None = None  # if the disk once ended within this segment


class Cut(NamedTuple):
    size_bytes: int
    segment_bytes: int
    grown_from_bytes: int = 0

    def on_disk(self, size_bytes: int) -> "Cut":
        """Return it as it will be once the table has followed the disk's size."""
        if size_bytes <= self.size_bytes:
            return self
        return Cut(size_bytes, self.segment_bytes, self.size_bytes)

    def segments_in(self, extent: Extent, data: memoryview) -> Iterator[tuple[Extent, memoryview]]:
        """Yield the whole segments that a read has given."""
        first = round_up(extent.start, self.segment_bytes)
        for start in range(first, min(extent.end, self.size_bytes), self.segment_bytes):
            segment = Extent(start, min(start + self.segment_bytes, self.size_bytes))
            if segment.end <= extent.end:
                yield segment, data[slice(*segment.shifted(-extent.start))]

    def sample(self, segment: Extent, data: memoryview, look: Look | None) -> Sample:
        old_length_bytes = self.grown_from_bytes - segment.start
        to_old_end = sign(data[:old_length_bytes]) if 0 < old_length_bytes < len(data) else None
        return Sample(segment, sign(data), look, to_old_end)


class Parts:
    """An extent whose read has failed. If no sector of it is lost, all still arrives, in parts."""

    def __init__(self, extent: Extent) -> None:
        self.extent = extent
        self._arrived, self._data = RangeSet(), bytearray()

    def add(self, extent: Extent, data: memoryview) -> None:
        part = extent.clipped(self.extent)
        self._data = self._data or bytearray(self.extent.length)
        place = slice(*part.shifted(-self.extent.start))
        self._data[place] = data[slice(*part.shifted(-extent.start))]
        self._arrived.add(part)

    def joined(self) -> Iterator[tuple[Extent, memoryview]]:
        for extent in self._arrived:
            yield extent, memoryview(self._data)[slice(*extent.shifted(-self.extent.start))]
