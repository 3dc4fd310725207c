"""Ranges of bytes on a disk, and sets of them."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple, TypeVar

T = TypeVar("T")


class Extent(NamedTuple):
    """The bytes from `start` up to, but not including, `end`."""

    start: int
    end: int

    @property
    def length(self) -> int:
        return self.end - self.start

    def overlaps(self, other: "Extent") -> bool:
        return self.start < other.end and other.start < self.end

    def shifted(self, by_bytes: int) -> "Extent":
        return Extent(self.start + by_bytes, self.end + by_bytes)

    def widened(self, unit_bytes: int) -> "Extent":
        """Return the whole units that this touches."""
        return Extent(round_down(self.start, unit_bytes), round_up(self.end, unit_bytes))

    def clipped(self, bounds: "Extent") -> "Extent":
        if bounds.start <= self.start <= self.end <= bounds.end:
            return self
        start = min(max(self.start, bounds.start), bounds.end)
        return Extent(start, max(min(self.end, bounds.end), start))

    def to_json(self) -> dict[str, object]:
        return {"offset_bytes": self.start, "length_bytes": self.length}


def batches(items: Iterable[T], size: int) -> Iterator[list[T]]:
    """Python 3.12 has this as `itertools.batched`."""
    waiting = iter(items)
    while batch := list(islice(waiting, size)):
        yield batch


def round_down(offset_bytes: int, unit_bytes: int) -> int:
    return offset_bytes - offset_bytes % unit_bytes


def round_up(offset_bytes: int, unit_bytes: int) -> int:
    return offset_bytes + -offset_bytes % unit_bytes


@dataclass
class RangeSet:
    """A set of bytes. `edges` rises strictly, and alternates starts and ends."""

    edges: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, extents: Iterable[Extent]) -> "RangeSet":
        ranges = cls()
        for extent in extents:
            ranges.add(extent)
        return ranges

    def __bool__(self) -> bool:
        return bool(self.edges)

    def __len__(self) -> int:
        return len(self.edges) // 2

    def __iter__(self) -> Iterator[Extent]:
        return map(Extent, self.edges[::2], self.edges[1::2])

    def __contains__(self, offset_bytes: int) -> bool:
        return bisect_right(self.edges, offset_bytes) % 2 == 1

    @property
    def size_bytes(self) -> int:
        return sum(self.edges[1::2]) - sum(self.edges[::2])

    def add(self, extent: Extent) -> None:
        self._paint(extent, outside_parity=0)

    def remove(self, extent: Extent) -> None:
        self._paint(extent, outside_parity=1)

    def _paint(self, extent: Extent, outside_parity: int) -> None:
        if extent.start >= extent.end:
            return
        low, high = bisect_left(self.edges, extent.start), bisect_right(self.edges, extent.end)
        self.edges[low:high] = [
            edge
            for edge, index in ((extent.start, low), (extent.end, high))
            if index % 2 == outside_parity
        ]

    def within(self, bounds: Extent) -> list[Extent]:
        """Return the parts of `bounds` that are in the set."""
        return self._parts(bounds, parity=1)

    def gaps(self, bounds: Extent) -> list[Extent]:
        """Return the parts of `bounds` that are not in the set."""
        return self._parts(bounds, parity=0)

    def _parts(self, bounds: Extent, parity: int) -> list[Extent]:
        if bounds.start >= bounds.end:
            return []
        low, high = bisect_right(self.edges, bounds.start), bisect_left(self.edges, bounds.end)
        if low == high:  # as for nearly every read
            return [bounds] if low % 2 == parity else []
        edges = [bounds.start, *self.edges[low:high], bounds.end]
        first = 0 if low % 2 == parity else 1
        return list(map(Extent, edges[first::2], edges[first + 1 :: 2]))
