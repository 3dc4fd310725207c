"""The shape of a disk, and what a read of it gives."""

from enum import Enum
from typing import NamedTuple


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
