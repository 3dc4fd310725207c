"""How far a disk's pass has come, and what that proves about the age of its data."""

from dataclasses import dataclass, field

from scrubd.core.ranges import Extent, RangeSet
from scrubd.policy.schedule.order import Layout

_SLICES = 64
_UNREAD_RANGES_MAX = 1000


@dataclass(frozen=True)
class PassRecord:
    began_s: float
    ended_s: float
    size_bytes: int
    unread_bytes: int  # what errors other than the medium's kept it from


@dataclass
class Passes:
    """A pass is cut into slices, and the time at which each was begun is kept for two passes.

    Everything ahead of the cursor was read in the last pass, after its slice was begun there.

    A sitting, in which a disk is read without rests, leaves the staggered order after its first
    round and goes on by address. So there are two cursors, and what is behind either has been read.
    """

    layout: Layout
    last_marks_s: list[float]  # before the first pass: when the disk was first seen
    marks_s: list[float] = field(default_factory=list)
    step: int = 0  # the first of the layout's order that has not been read
    address_bytes: int = 0  # a sitting has read all below this
    ended: int = 0
    completed: int = 0  # passes that left nothing unread
    completed_s: float | None = None
    unread: RangeSet = field(default_factory=RangeSet)
    unread_bytes: int = 0
    unread_since_s: float | None = None  # set from a skipped range until a pass is complete

    @property
    def next_extent(self) -> Extent:
        return self.layout.extent_at(self.step)

    @property
    def next_in_sitting(self) -> Extent:
        layout, offset_bytes = self.layout, self.address_bytes
        if self.step < layout.first_round_steps:
            return self.next_extent
        while layout.step_of(offset_bytes) < self.step:
            offset_bytes += layout.segment_bytes
        return layout.segment_at(offset_bytes)

    @property
    def left_bytes(self) -> int:
        layout = self.layout
        ahead_bytes = self.address_bytes and layout.bytes_left_below(self.address_bytes, self.step)
        return layout.size_bytes - layout.bytes_before(self.step) - ahead_bytes

    @property
    def oldest_read_s(self) -> float:
        """Every readable byte has been read since then."""
        if self.unread_since_s is not None:
            return self.unread_since_s
        return self.covered_since_s

    @property
    def covered_since_s(self) -> float:
        """Every byte has been tried since then."""
        return self.last_marks_s[min(self._slice, len(self.last_marks_s) - 1)]

    @property
    def _slice(self) -> int:
        return self.step * _SLICES // self.layout.steps

    def restart(self, layout: Layout) -> None:
        """Begin the pass anew in another layout, in which the old slices mean nothing."""
        self.last_marks_s = [self.covered_since_s]
        self._begin(layout)

    def disown(self) -> None:
        """Let this pass show nothing about the age of the data. It must then be restarted."""
        self.last_marks_s = self.last_marks_s[:1]

    def skip(self, extent: Extent) -> None:
        """Note that the next extent could not be read, before moving past it."""
        self.unread_since_s = self.oldest_read_s
        self.unread_bytes += extent.length
        if len(self.unread) < _UNREAD_RANGES_MAX:
            self.unread.add(extent)

    def skip_locked(self, length_bytes: int) -> None:
        if length_bytes:
            self.unread_since_s = self.oldest_read_s
            self.unread_bytes += length_bytes

    def note_read_after_all(self, extent: Extent) -> None:
        """Take back a `skip` of this pass."""
        self.unread.remove(extent)
        self.unread_bytes -= extent.length

    def has_read(self, offset_bytes: int) -> bool:
        """Say whether some pass has come by a place."""
        in_sitting = offset_bytes < self.address_bytes
        return self.ended > 0 or in_sitting or self.layout.step_of(offset_bytes) < self.step

    def advance(self, extent: Extent, began_s: float, now_s: float) -> PassRecord | None:
        """Move past either next extent. At the end of the pass, begin another and say so."""
        by_address = self.layout.step_of(extent.start) != self.step
        # Reading by address begins every slice that is left.
        while len(self.marks_s) <= (_SLICES - 1 if by_address else self._slice):
            self.marks_s.append(began_s)
        if by_address:
            self.address_bytes = extent.end
        else:
            self.step += 1
        if self.address_bytes:
            self.step = self.layout.first_step_above(self.address_bytes, self.step)
        if self.step < self.layout.steps:
            return None
        record = PassRecord(self.marks_s[0], now_s, self.layout.size_bytes, self.unread_bytes)
        self.ended += 1
        if not self.unread_bytes:
            self.completed += 1
            self.completed_s, self.unread_since_s, self.unread = now_s, None, RangeSet()
        self.last_marks_s = self.marks_s
        self._begin(self.layout)
        return record

    def _begin(self, layout: Layout) -> None:
        self.layout, self.step, self.marks_s, self.unread_bytes = layout, 0, [], 0
        self.address_bytes = 0
