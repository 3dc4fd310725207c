"""Takes the reads of one disk, and what the comparison with its signatures makes of them."""

from collections.abc import Callable, Iterable

from scrubd.config.settings import Config
from scrubd.core.ranges import Extent
from scrubd.daemon.parity.queues import Copies, SegmentCopy, Standing, Upkeep
from scrubd.daemon.parity.writer import StoreWriter
from scrubd.disk.state import DiskState
from scrubd.linux.disk import Disk
from scrubd.policy.differences import ChangedBlocks
from scrubd.protect.parity.store.index import EMPTY, WAITING, Index, tag_of
from scrubd.protect.parity.store.slot import summarize
from scrubd.protect.signatures.signature import sign
from scrubd.protect.signatures.signer import Signer

_AUDIT_EVERY_PASSES, _AUDIT_RUN_SLOTS = 4, 32


class Keeper:
    """It outlives the disk's workers. No method raises for a failing disk, or waits long.

    `hold` is for the read loop, and the methods below it are for the thread of the disk's table.
    """

    def __init__(
        self, state: DiskState, disk: Disk, config: Config, states: Callable[[], list[DiskState]]
    ) -> None:
        self._state, self._copies = state, Copies()
        self.writer = StoreWriter(state, disk, config, self._copies, states)

    @property
    def _index(self) -> Index | None:
        return self.writer.index if self.writer.folder else None

    def hold(self, data: memoryview) -> SegmentCopy | None:
        """Return a copy for `note_read`, unless too many are in use."""
        return self._copies.of(data) if self.writer.folder else None

    def follow(self, signer: Signer) -> None:
        """Cut the disk as its table does, and answer what the sorting asks."""
        if cut := signer.cut:
            self.writer.fit(cut.size_bytes, cut.segment_bytes)
            differing = signer.differing
            differing.changed_blocks, differing.on_replaced = self._changed_blocks, self._replaced
            # A verification that can store its parity must come to a verdict.
            differing.may_put_off = lambda: self.writer.is_obstructed or not self._state.verifying

    def note_read(
        self, segment: Extent, copy: SegmentCopy | None, signed: int, standing: Standing
    ) -> None:
        """`signed` is the signature that stands after this read."""
        if not (index := self._index):
            return
        place, tag = index.shape.place_of(segment), tag_of(copy.data) if copy else None
        if standing == "unsorted" and self._state.parity.has_finding_in(segment):
            standing = "open"
        with self.writer.using_index():
            is_sound = standing == "matches" and index.mark_of(place) == tag
            if is_sound and not self._audits(place):
                return
            if not is_sound:
                index.put(place, WAITING)
            if copy and tag and self.writer.has_room(index):
                fresh = summarize(copy.data, sign(copy.data), index.shape.segment_bytes)
                self.writer.submit(Upkeep(index, place, fresh, tag, signed, standing, is_sound))
            elif not is_sound:
                self.writer.catch_up.want_round()

    def _audits(self, place: int) -> bool:
        """Parity can rot too. Each pass reads a part of it, and all once any is found damaged."""
        passes = self._state.parity.passes_completed
        is_its_turn = (place // _AUDIT_RUN_SLOTS - passes) % _AUDIT_EVERY_PASSES == 0
        is_suspect = passes <= self.writer.slots.suspect_until_pass
        return is_its_turn or is_suspect or bool(self._state.verifying)

    def _replaced(self, segment: Extent) -> None:
        """Its difference is explained, and it has the signature of its last read."""
        if index := self._index:
            place = index.shape.place_of(segment)
            if not self.writer.queue.note_explained(place):
                with self.writer.using_index():
                    self.writer.catch_up.note_explained(index, place)

    def note_overwritten(self, segment: Extent) -> None:
        """The contents whose parity waited are gone, so it waits no longer."""
        if index := self._index:
            with self.writer.using_index():
                place = index.shape.place_of(segment)
                if index.mark_of(place) == WAITING:
                    index.put(place, EMPTY)

    def note_erased(self, segment: Extent) -> None:
        """Its slot would give some of the old data away."""
        if index := self._index:
            with self.writer.using_index():
                place = index.shape.place_of(segment)
                index.put(place, WAITING)
                if self.writer.has_room(index):
                    self.writer.submit(Upkeep(index, place, None))
                else:
                    self.writer.catch_up.want_round()

    def _changed_blocks(
        self, differences: Iterable[tuple[Extent, int, int]]
    ) -> dict[Extent, ChangedBlocks]:
        """Take segments with their signed and latest signatures. Those not known are left out."""
        if not (index := self._index):
            return {}
        return self.writer.inquire(sorted(differences, key=lambda d: index.shape.place_of(d[0])))
