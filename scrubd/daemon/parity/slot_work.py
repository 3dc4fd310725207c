"""What is done with the slots of an open store: they are written, checked and asked."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from scrubd.core.log import fields
from scrubd.core.ranges import Extent
from scrubd.daemon.parity.queues import Upkeep
from scrubd.disk.state import DiskState
from scrubd.policy.differences import ChangedBlocks
from scrubd.protect.parity.store.files import SlotFile
from scrubd.protect.parity.store.index import EMPTY, EVIDENCE, WAITING, Index
from scrubd.protect.parity.store.slot import Slot, updated

log = logging.getLogger(__name__)

_ANSWER_TURN_S = 0.05
_SAMPLES = 32


class Inquiry(NamedTuple):
    left: deque[tuple[Extent, int, int]]  # each segment with its signed and latest signature
    answers: dict[Extent, ChangedBlocks]
    ended: threading.Event

    def answer(self, store: SlotFile, index: Index) -> None:
        until_s = time.monotonic() + _ANSWER_TURN_S
        while self.left and time.monotonic() < until_s:
            segment, signed, latest = self.left.popleft()
            slot = store.read({place := index.shape.place_of(segment)}).get(place)
            if slot and (changes := slot.changed_blocks(segment, signed, latest)):
                self.answers[segment] = changes
            elif not (slot and slot.imprint_of(signed) and index.mark_of(place) == WAITING):
                self.answers.pop(segment, None)  # it will never know
        if not self.left:
            self.ended.set()


class SlotWork:
    def __init__(self, state: DiskState, earlier_slot: Callable[[Upkeep], Slot | None]) -> None:
        self._state, self._earlier_slot = state, earlier_slot
        self.suspect_until_pass = -1

    def write(self, store: SlotFile, index: Index, batch: list[Upkeep]) -> None:
        before = store.read({upkeep.place for upkeep in batch})
        slots: dict[int, Slot | None] = dict(before)
        marks = {}
        for upkeep in batch:
            place = upkeep.place
            stored = slots[place] if place in slots else self._earlier_slot(upkeep)
            slots[place], marks[place] = _after(upkeep, stored)
            if upkeep.is_audit and slots[place] != stored:
                self._note_damage(index, place)
        wiped = {upkeep.place for upkeep in batch if not upkeep.fresh}
        store.write({p: slot for p, slot in slots.items() if slot != before.get(p) or p in wiped})
        for place, mark in marks.items():
            index.put(place, mark)

    def check_samples(self, store: SlotFile, index: Index) -> None:
        """One wrong slot may have rotted. With more, this is not the store that the index is of."""
        places = index.shape.places(index.header.size_bytes)
        spread = {places * number // _SAMPLES for number in range(_SAMPLES)}
        samples = {place for place in spread if index.mark_of(place) >= EVIDENCE}
        slots = store.read(samples)
        wrong = [place for place in samples if index.is_belied(place, slots.get(place))]
        for place in wrong:
            self._note_damage(index, place)
        if len(wrong) > 1:
            index.put_all(WAITING)

    def _note_damage(self, index: Index, place: int) -> None:
        index.put(place, WAITING)
        if self.suspect_until_pass <= (passes := self._state.parity.passes_completed):
            self.suspect_until_pass = passes + 1
            told = fields(disk=self._state.id, path=index.header.path)
            log.warning("damaged parity is made anew: %s", told)


def _after(upkeep: Upkeep, stored: Slot | None) -> tuple[Slot | None, int]:
    """Return what the slot is to hold, and its mark."""
    if not upkeep.fresh:
        return None, EMPTY
    is_open = upkeep.standing == "open"
    slot = updated(stored, upkeep.fresh, upkeep.signed, is_open=is_open)
    if not slot:
        return None, EMPTY
    if slot.folded == upkeep.fresh.folded and not is_open:
        return slot, upkeep.tag
    return slot, EVIDENCE if slot.folded.signature == upkeep.signed else EMPTY
