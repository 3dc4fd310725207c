"""What a comparison found, in memory that does not grow with the disk."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from scrubd.core.ranges import Extent, RangeSet
from scrubd.policy.differences import Sorted as Sorted
from scrubd.policy.differences import Verdict as Verdict

PLACES_MAX = 10_000


class SuspectRange(NamedTuple):
    extent: Extent
    path: str | None


@dataclass
class SuspectRanges:
    """Ranges, each with the file that it is laid to. They are added in rising order."""

    listed: list[SuspectRange] = field(default_factory=list)
    truncated: bool = False
    _last_of: dict[str | None, int] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.listed)

    def add(self, extent: Extent, path: str | None = None) -> None:
        last = self._last_of.get(path)
        if last is not None and self.listed[last].extent.end == extent.start:
            self.listed[last] = SuspectRange(
                Extent(self.listed[last].extent.start, extent.end), path
            )
        elif len(self.listed) < PLACES_MAX:
            self._last_of[path] = len(self.listed)
            self.listed.append(SuspectRange(extent, path))
        else:
            self.truncated = True


@dataclass
class SignatureReport:
    size_bytes: int
    compared_bytes: int = 0
    differing_bytes: int = 0
    differences: SuspectRanges = field(default_factory=SuspectRanges)  # the path is the suspect
    unreadable: SuspectRanges = field(default_factory=SuspectRanges)
    sorted: list[Sorted] | None = None  # the differences, where a disk was searched for their files
    unsigned_bytes: Counter[str] = field(default_factory=Counter)  # by file
    were_zeros: RangeSet = field(default_factory=RangeSet)  # of the differences
    are_zeros: RangeSet = field(default_factory=RangeSet)

    @property
    def damaged(self) -> bool:
        return bool(self.differences or self.unreadable)
