"""What a check against parity found."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet
from scrubd.protect.parity.layout import SEGMENT_BYTES_MIN

RANGES_MAX = 10_000  # of each kind, so that a flood of changes hides no lost sector

# `missing` is what a copy lacks. `zeroed` and `changed` read well, and may be the owner's writes.
Cause = Literal["unreadable", "missing", "zeroed", "changed"]
LOST: tuple[Cause, ...] = ("unreadable", "missing")


class ParityDamage(NamedTuple):
    extent: Extent
    cause: Cause
    rebuildable: bool


@dataclass
class ParityReport:
    size_bytes: int
    is_copy: bool  # not the very disk that the parity was made of
    protected_bytes: int = 0  # where a lost sector would come back
    protected_segment_bytes: int = 0  # where a whole lost segment would
    unchecked: RangeSet = field(default_factory=RangeSet)  # their signatures are damaged
    left_out: RangeSet = field(default_factory=RangeSet)  # unreadable when the file was made
    unlisted: RangeSet = field(default_factory=RangeSet)  # round what `damaged` had no room for
    # Of the segments that differ and were rebuilt: the sectors that are zeros, and that were.
    blank: RangeSet = field(default_factory=RangeSet)
    were_blank: RangeSet = field(default_factory=RangeSet)
    overwritten: set[int] = field(default_factory=set)  # the hashes of sectors' old contents
    written: bool = False  # something differs that no lost sector explains
    columns_differ: bool = False  # something differs, if only where no signature says so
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
        else:
            self.unlisted.add(extent.widened(SEGMENT_BYTES_MIN))
        self.truncated |= not fits
        return fits

    @property
    def damaged(self) -> list[ParityDamage]:
        return sorted(
            ParityDamage(extent, self._named(cause), rebuildable)
            for (cause, rebuildable), ranges in self._ranges.items()
            for extent in ranges
        )

    def not_matching(self, segment_bytes: int) -> RangeSet:
        """Return all that is not known to be as it was."""
        ranges = RangeSet.of([*self.unchecked, *self.left_out])
        for extent in self.unlisted:
            ranges.add(extent.widened(segment_bytes))
        for extent, _, rebuildable in self.damaged:
            is_vague = not rebuildable and self.left_out.gaps(extent)
            ranges.add(extent.widened(segment_bytes) if is_vague else extent)
        return ranges

    @property
    def unchecked_bytes(self) -> int:
        return self.unchecked.size_bytes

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
