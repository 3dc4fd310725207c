"""What is on its way from the read loop to the store. Its memory is bounded."""

import math
import threading
import time
import weakref
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from scrubd.core.units import MIB
from scrubd.linux.io import buffers
from scrubd.protect.parity.store.index import EMPTY, Index
from scrubd.protect.parity.store.slot import Slot, slot_bytes

# How a read stands to the segment's signature. An open difference is one that no write explains.
Standing = Literal["matches", "new", "unsorted", "open"]

_COPIES_BYTES_MAX = _QUEUE_BYTES_MAX = 2 * MIB


class _Bounded:
    """Once a wait for room has been in vain, the scrub goes on without, until there is some."""

    _wait_s_max = 1.0

    def __init__(self) -> None:
        self._changed = threading.Condition()  # never held across I/O
        self._is_stalled = False

    def _await_room(self, has_room: Callable[[], bool]) -> bool:
        with self._changed:
            limit_s = 0 if self._is_stalled else self._wait_s_max
            self._is_stalled = not self._changed.wait_for(has_room, limit_s)
            return not self._is_stalled


@dataclass(eq=False)
class SegmentCopy:
    data: memoryview


class Copies(_Bounded):
    """A copy is in use for as long as anything refers to it."""

    in_use = 0
    _wait_s_max = 5.0  # a save of the table can take seconds

    def of(self, data: memoryview) -> SegmentCopy | None:
        with self._changed:
            if not self._await_room(lambda: self.in_use < max(_COPIES_BYTES_MAX // len(data), 1)):
                return None
            self.in_use += 1
        buffer = buffers.take_buffer(len(data))  # fresh memory would cost a fault for each page
        buffer[: len(data)] = data
        copy = SegmentCopy(buffer[: len(data)])
        weakref.finalize(copy, self._drop, buffer)
        return copy

    def _drop(self, buffer: memoryview) -> None:
        buffers.spare.append(buffer)
        with self._changed:
            self.in_use -= 1
            self._changed.notify_all()


@dataclass(frozen=True)
class Upkeep:
    """A read of a segment, for its slot."""

    index: Index
    place: int
    fresh: Slot | None  # None wipes the slot
    tag: int = EMPTY
    signed: int = 0
    standing: Standing = "new"
    is_audit: bool = False  # the index has the slot as sound


class UpkeepQueue(_Bounded):
    def __init__(self) -> None:
        super().__init__()
        self.pending: Counter[int] = Counter()  # by place, whether queued or under way
        self.since_s = math.inf  # when the queue was last empty
        self._queue: deque[Upkeep] = deque()
        self._explained: set[int] = set()  # of the pending places

    def __len__(self) -> int:
        return len(self._queue)

    def has_room(self, segment_bytes: int) -> bool:
        slots_max = max(_QUEUE_BYTES_MAX // slot_bytes(segment_bytes), 1)
        return self._await_room(lambda: len(self._queue) < slots_max)

    def add(self, upkeep: Upkeep) -> None:
        with self._changed:
            if not self._queue:
                self.since_s = time.monotonic()
            self._queue.append(upkeep)
            self.pending[upkeep.place] += 1

    def note_explained(self, place: int) -> bool:
        """Say whether the place is pending. If so, `settle` will tell of this."""
        with self._changed:
            if place in self.pending:
                self._explained.add(place)
            return place in self.pending

    def take(self, count: int, seeks_max: float = math.inf) -> list[Upkeep]:
        batch: list[Upkeep] = []
        with self._changed:
            while self._queue and len(batch) < count:
                if not batch or self._queue[0].place != batch[-1].place + 1:
                    seeks_max -= 1
                if seeks_max < 0:
                    break
                batch.append(self._queue.popleft())
            self._changed.notify_all()
        return batch

    def settle(self, upkeep: Upkeep) -> bool:
        """It is done with. Say whether its difference has been explained meanwhile."""
        place = upkeep.place
        with self._changed:
            self.pending[place] -= 1
            if self.pending[place]:
                return False
            del self.pending[place]
            is_explained = place in self._explained
            self._explained.discard(place)
            self._changed.notify_all()
            return is_explained

    def wait_until_settled(self, limit_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self.pending, limit_s)
