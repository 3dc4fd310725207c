"""The shape of a disk, and what a read of it gives."""

from enum import Enum
from typing import NamedTuple

from scrubd.core.ranges import Extent
from scrubd.core.units import KIB

HARD_DISK_SECTOR_BYTES = 4096  # on all recent ones, whatever a bridge shows


class Geometry(NamedTuple):
    size_bytes: int
    logical_bytes: int
    physical_bytes: int

    def has_shape_of(self, other: "Geometry") -> bool:
        """The physical sector is no part of that, since not every source knows its size."""
        return (self.size_bytes, self.logical_bytes) == (other.size_bytes, other.logical_bytes)

    def with_sectors_of(self, physical_bytes: int | None) -> "Geometry":
        """A bridge may hide how large the sectors are, so the largest size that is told holds."""
        told_bytes = min(physical_bytes or 0, HARD_DISK_SECTOR_BYTES)  # flash may give its pages
        return self._replace(physical_bytes=max(self.physical_bytes, told_bytes))


class Outcome(Enum):
    """How one read ended."""

    OK = "ok"
    BAD = "bad"  # an error that the medium may have caused
    GONE = "gone"
    OTHER = "other"


class Way(Enum):
    """How a read is made. All but `PLAIN` need an `sd` disk, and fall back on it elsewhere."""

    PLAIN = "plain"  # through the block layer, with the kernel's retries
    ONCE = "once"  # by SG_IO: one try, and the drive's own answer
    FUA = "fua"  # as `ONCE`, and past the drive's cache; just `ONCE` where the kernel has no FUA
    VERIFY = "verify"  # as `ONCE`, but the drive sends no data


VERIFY_TIMED_BYTES_MIN = 128 * KIB  # the medium's time for less is lost in that of the command


class ReadRequest(Extent):
    """An extent with the way to read it. Any other extent is read plainly."""

    way = Way.PLAIN


def by_way(extent: Extent, way: Way) -> Extent:
    request = ReadRequest(*extent)
    request.way = way
    return request


def way_of(extent: Extent) -> Way:
    return extent.way if isinstance(extent, ReadRequest) else Way.PLAIN


class ReadResult(NamedTuple):
    extent: Extent
    outcome: Outcome
    duration_s: float
    errno: int | None = None  # a failed read has one, unless it just came back short
    data: memoryview | None = None  # a good read has it, until the next read overwrites it
    disturbed: bool = False  # other I/O, or a stall of the daemon, may explain its duration
    way: Way = Way.PLAIN  # how it was made in the end, whatever was asked for
    failed_part: Extent | None = None  # the sector that the drive named, or the command's extent
    timed_out: bool | None = None  # None if only its duration can tell
    failed_commands: int = 1  # what a failure has cost the drive, as far as the kernel tells
    verify_faked: bool = False  # VERIFY was answered too soon, so this read was made in its place

    @property
    def ok(self) -> bool:
        return self.outcome is Outcome.OK
