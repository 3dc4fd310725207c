"""The shape of a disk, and what a read of it gives."""

from enum import Enum
from typing import NamedTuple

from scrubd.core.ranges import Extent


class Geometry(NamedTuple):
    size_bytes: int
    logical_bytes: int
    physical_bytes: int


class Outcome(Enum):
    """How one read ended."""

    OK = "ok"
    BAD = "bad"  # an error that the medium may have caused
    GONE = "gone"
    OTHER = "other"


class ReadResult(NamedTuple):
    extent: Extent
    outcome: Outcome
    duration_s: float
    errno: int | None = None  # a failed read has one, unless it just came back short
    data: memoryview | None = None  # a good read has it, until the next read overwrites it
    disturbed: bool = False  # other I/O, or a stall of the daemon, may explain its duration

    @property
    def ok(self) -> bool:
        return self.outcome is Outcome.OK
