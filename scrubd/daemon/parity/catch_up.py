"""Has the segments whose parity waits read again, in rounds, a few at a time."""

import math
import time
from itertools import islice

from scrubd.core.ranges import Extent
from scrubd.core.units import MIB
from scrubd.disk.state import DiskState
from scrubd.protect.parity.store.index import EMPTY, EVIDENCE, WAITING, Index

_STEP_BYTES, _STEP_EVERY_S = 256 * MIB, 8.0  # which makes 20 TB in a week


class CatchUp:
    def __init__(self, state: DiskState) -> None:
        self._state = state
        self._is_due = True
        self._next_place: int | None = None  # of the round that is under way
        self._stepped_s = -math.inf
        self._asked: set[Extent] = set()  # by the last step, and not yet read

    def want_round(self) -> None:
        self._is_due = True

    def has_work(self, index: Index) -> bool:
        """What still waits after a whole round is left to the next pass."""
        return index.waiting > 0 and (self._is_due or self._next_place is not None)

    def note_explained(self, index: Index, place: int) -> None:
        """Folds that were kept as evidence can now be replaced, which takes another read."""
        if index.mark_of(place) in (EVIDENCE, EMPTY):
            index.put(place, WAITING)
            self._is_due = True

    def take_asked(self, segment: Extent) -> bool:
        """Say, once, whether a read of it was asked for here."""
        asked = self._asked
        is_asked = segment in asked
        asked.discard(segment)
        return is_asked

    def step(self, index: Index) -> None:
        """Call this while no slot is on its way to the store."""
        state, shape, now_s = self._state, index.shape, time.monotonic()
        if not self.has_work(index):
            self._next_place = None
            return
        is_time = now_s >= self._stepped_s + _STEP_EVERY_S
        is_wanted = state.awaits_verdict if state.verifying else is_time
        if not (is_wanted and state.parity.may_read_again()):
            return
        if self._next_place is None:
            self._next_place, self._is_due = 0, False
        count = max(_STEP_BYTES // shape.segment_bytes, 1)
        places = list(islice(index.waiting_from(self._next_place), count))
        whole, self._asked = Extent(0, index.header.size_bytes), set()
        for place in places:
            segment = shape.segment_of(place).clipped(whole)
            is_there = segment.length and segment.end <= state.layout.size_bytes
            if is_there and not state.parity.has_finding_in(segment):
                self._asked.add(segment)
                state.confirm(segment)
            else:
                index.put(place, EMPTY)
        self._next_place = places[-1] + 1 if len(places) == count else None
        self._stepped_s = now_s
