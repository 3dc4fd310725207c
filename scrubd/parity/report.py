"""What a check against parity found, in memory that does not grow with the disk."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from scrubd.core.ranges import Extent, RangeSet
from scrubd.errors import ScrubdError

RANGES_MAX = 10_000  # of each kind, so that a flood of changes hides no lost sector

# `missing` is what a copy lacks. `zeroed` and `changed` read well, and may be the owner's writes.
Cause = Literal["unreadable", "missing", "zeroed", "changed"]
LOST: tuple[Cause, ...] = ("unreadable", "missing")


class Damage(NamedTuple):
    extent: Extent
    cause: Cause
    rebuildable: bool


@dataclass
class Report:
    size_bytes: int
    is_copy: bool  # not the very disk that the parity was made of
    protected_bytes: int = 0  # where a lost sector would come back
    protected_segment_bytes: int = 0  # where a whole lost segment would
    unchecked_bytes: int = 0  # their signatures are in a damaged part of the file
    written: bool = False  # something differs that no lost sector explains
    zeros_are_lost: bool = False  # only zeros differ, so they are what this copy lacks
    truncated: bool = False
    problem: ScrubdError | None = None  # why the disk was not read to its end
    _ranges: dict[tuple[Cause, bool], RangeSet] = field(default_factory=dict)
    _bytes: Counter[tuple[Cause, bool]] = field(default_factory=Counter)

    def add(self, extent: Extent, cause: Cause, *, rebuildable: bool) -> bool:
        """Say whether there was room to list it."""
        ranges = self._ranges.setdefault((cause, rebuildable), RangeSet())
        self._bytes[cause, rebuildable] += extent.length
        if fits := len(ranges) < RANGES_MAX:
            ranges.add(extent)
        self.truncated |= not fits
        return fits

    @property
    def damaged(self) -> list[Damage]:
        return sorted(
            Damage(extent, self._named(cause), rebuildable)
            for (cause, rebuildable), ranges in self._ranges.items()
            for extent in ranges
        )

    @property
    def damaged_bytes(self) -> int:
        return self._bytes.total()

    @property
    def rebuildable_bytes(self) -> int:
        return sum(size for (_, rebuildable), size in self._bytes.items() if rebuildable)

    @property
    def shows_writes(self) -> bool:
        return self.written or any(self._named(cause) not in LOST for cause, _ in self._ranges)

    def _named(self, cause: Cause) -> Cause:
        return "missing" if cause not in LOST and self.zeros_are_lost else cause
