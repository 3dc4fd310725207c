"""Gives the bytes of a disk, through the scan that every command reads with."""

from typing import NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.reads import Geometry, ReadResult
from scrubd.protect.parity.file.columns import is_blank
from scrubd.protect.parity.file.spool import Spool
from scrubd.protect.parity.layout import BLOCK_BYTES
from scrubd.reader.scan import Scan

_SHARED_MAX = 32  # segments; a sweep reads about a dozen ahead


class Contents(NamedTuple):
    data: bytearray | None  # None stands for all zeros; what is `unread` is zeros too
    unread: list[Extent]  # unreadable, or past the end of a copy that is too short


class SourceError(ScrubdError):
    """The disk has vanished, is failing or is locked."""


class Source:
    def __init__(self, scan: Scan) -> None:
        if (sector_bytes := scan.device.geometry.logical_bytes) > BLOCK_BYTES:
            raise ScrubdError(
                f"{scan.device.path} has sectors of {sector_bytes:,} bytes",
                f"parity works only with sectors of up to {BLOCK_BYTES:,}",
            )
        self.scan = scan
        self._wanted = Extent(0, 0)
        self._data: bytearray | None = None
        self._got = RangeSet()

    @property
    def geometry(self) -> Geometry:
        return self.scan.device.geometry

    def read(self, extent: Extent) -> Contents:
        self._wanted, self._data, self._got = extent, None, RangeSet()
        if (piece := extent.clipped(Extent(0, self.geometry.size_bytes))).length:
            self.scan.run([piece], [self])
        if problem := self.scan.problem:
            way_out = "image it with ddrescue and use the image, or add --keep-going"
            raise SourceError(problem, way_out if self.scan.policy.gave_up else None)
        return Contents(self._data, self._got.gaps(extent))

    def observe(self, result: ReadResult) -> None:
        extent, wanted = result.extent, self._wanted
        if result.data is None or not extent.overlaps(wanted):
            return
        start, end = part = extent.clipped(wanted)
        data = result.data[start - extent.start : end - extent.start]
        if part == wanted:
            self._data = None if is_blank(data) else bytearray(data)
        else:  # round a bad sector, the rest arrives in parts
            self._data = self._data or bytearray(wanted.length)
            self._data[start - wanted.start : end - wanted.start] = data
        self._got.add(part)


class SharedSource(Source):
    """Serves two sweeps that keep in step with one read of each segment."""

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._waiting: dict[Extent, Contents] = {}

    def read(self, extent: Extent) -> Contents:
        if extent in self._waiting:
            return self._waiting.pop(extent)
        data, unread = self._waiting[extent] = super().read(extent)
        if len(self._waiting) > _SHARED_MAX:
            del self._waiting[next(iter(self._waiting))]
        return Contents(data and data.copy(), unread)  # a sweep changes what it is given


class KeepingSource(Source):
    """Keeps what it reads of some places, since a weak sector may give its bytes only once."""

    def __init__(self, scan: Scan, places: RangeSet) -> None:
        super().__init__(scan)
        self._places = places
        self.kept, self.spool = RangeSet(), Spool()

    def read(self, extent: Extent) -> Contents:
        contents = super().read(extent)
        for place in self._places.within(extent):
            for part in [p for read in self._got.within(place) for p in self.kept.gaps(read)]:
                data = contents.data or bytes(extent.length)
                self.spool.keep(part, bytes(data[slice(*part.shifted(-extent.start))]), b"")
                self.kept.add(part)
        return contents
