"""Placeholder."""

from enum import Enum
from typing import NamedTuple


class Geometry(NamedTuple):
    size_bytes: int
    logical_bytes: int
    physical_bytes: int


class Outcome(Enum):
    OK = "ok"
    BAD = "bad"
    GONE = "gone"
    OTHER = "other"
