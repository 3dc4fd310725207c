"""Says what the kept bytes can do for a disk's findings, for `scrubd-mend` and for the advice."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.findings import Source, Status
from scrubd.core.proof import Check, not_shown, proven
from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux.disk import Disk
from scrubd.linux.tools import GiveWay
from scrubd.policy.old_data import Made, is_witness
from scrubd.protect.parity.kept.keeping import ReadSound, present_bytes
from scrubd.protect.parity.kept.time_doubts import TimeDoubts, is_lazy_mount
from scrubd.protect.parity.layout import BLOCK_BYTES
from scrubd.protect.parity.prover import NEAR_BYTES, PRESENT, Offer, Prover, Surroundings
from scrubd.protect.signatures.vouch import is_unwritten, stored_records
from scrubd.protect.signatures.writes import look_at
from scrubd.stack.answers import cut
from scrubd.stack.climb import Trail
from scrubd.stack.files import mounts_of
from scrubd.status import FindingStatus
from scrubd.store.kept_bytes import KeptBytes, KeptSegment
from scrubd.store.own_writes import OwnWriteNotes

_UNWRITTEN = proven(PRESENT, "the disk has not been written since the parity was made")
_ACCEPTED = not_shown(PRESENT, "a change there has been acknowledged since, and may be wanted")
_FOUND_WITHIN_S = 1.0  # a command is told the time of a finding in whole seconds


class Listed(NamedTuple):
    """What counts here of a finding."""

    extent: Extent
    status: Status
    source: Source
    found_s: float

    @classmethod
    def all_of(cls, findings: Iterable[FindingStatus]) -> list["Listed"]:
        return [cls(f.extent, f.status, f.source, f.found_at) for f in findings]


class Survey(NamedTuple):
    """Of some listed places. Each part of each is in one of these."""

    offers: list[Offer]
    lacking: list[Trail]  # nothing is kept for them
    sound: list[Trail]  # listed with their segment, but just as they were signed


class KeptProver(Prover):
    def __init__(
        self,
        state_dir: str,
        disk: Disk,
        listed: Sequence[Listed],
        read: ReadSound,
        give_way: GiveWay | None = None,
        only: RangeSet | None = None,
    ) -> None:
        """`listed` are all of the disk's findings. `only` may name all that will be asked about."""
        listed = [one for one in listed if one.status in ("unreadable", "corrupt")]
        super().__init__(disk.path, OwnWriteNotes(state_dir, disk.id), give_way)
        self._state_dir, self._node, self._read = state_dir, disk, read
        self._kept, self._doubts = KeptBytes(state_dir, disk.id), TimeDoubts.load(state_dir)
        self._load = lru_cache(4)(self._kept.load)
        self._unreadable = RangeSet.of(one.extent for one in listed if one.status == "unreadable")
        self._corrupt = RangeSet.of(one.extent for one in listed if one.status == "corrupt")
        self._rotten = RangeSet.of(one.extent for one in listed if one.source == "signature")
        self._accepted = RangeSet()
        self._segments: list[Extent] = []
        self._covered = RangeSet()
        self._unwritten_segments: set[Extent] = set()
        self.is_written = False
        noted = self._kept.unwritten(counters) if (counters := self._counters()) else set()
        wanted = [one for one in self._kept.segments() if only is None or only.within(one)]
        for kept in filter(None, map(self._load, wanted)):
            self._take(kept, listed, is_noted=kept.extent in noted)

    def _take(self, kept: KeptSegment, listed: Sequence[Listed], *, is_noted: bool) -> None:
        """Bytes that were signed after a place was listed may be the very ones that are wrong."""
        segment = kept.extent
        self._segments.append(segment)
        self._covered.add(segment)
        for one in listed:
            if one.extent.overlaps(segment) and one.found_s + _FOUND_WITHIN_S < kept.date.at_s:
                self._covered.remove(one.extent.clipped(segment))
        records = stored_records(self._state_dir, self._node.id, segment)
        stands = [(its, record.signed.signature) for its, record in records] == [kept[:2]]
        if [its for its, _ in records] == [segment] and not stands:  # it has been signed anew
            for part in self._rotten.within(segment):
                self._accepted.add(part)
        if is_noted or (stands and is_unwritten(self._state_dir, self._node, segment)):
            self._unwritten_segments.add(segment)

    def _counters(self) -> str | None:
        look = look_at(self._node)
        return f"{look.attachment.hex()} {look.writes}" if look and not look.writing else None

    def note_own_writes(self, held: Extent) -> None:
        """Call this after writing, while no other program can write to that part of the disk."""
        segments = {segment for segment in self._unwritten_segments if segment.overlaps(held)}
        if segments and not self.is_written and (counters := self._counters()):
            with suppress(OSError):  # they then count as any other writes
                self._kept.note_unwritten(counters, segments)

    def _segment_at(self, offset_bytes: int) -> Extent:
        return next(one for one in self._segments if one.start <= offset_bytes < one.end)

    def _kept_at(self, offset_bytes: int) -> KeptSegment:
        if not (kept := self._load(self._segment_at(offset_bytes))):
            raise ScrubdError("its rebuilt bytes are no longer there", "run this again")
        return kept

    def _by_segment(self, extents: Iterable[Extent]) -> Iterator[Extent]:
        for extent in extents:
            yield from (extent.clipped(one) for one in self._segments if one.overlaps(extent))

    def old_bytes(self, extent: Extent) -> bytes:
        data = b""
        for part in self._by_segment([extent]):
            kept = self._kept_at(part.start)
            data += kept.data[slice(*part.shifted(-kept.extent.start))]
        if len(data) != extent.length:
            raise ScrubdError(f"byte {extent.start} has not been rebuilt", "run this again")
        return data

    def survey(self, trails: Iterable[Trail]) -> Survey:
        damaged: list[Trail] = []
        lacking: list[Trail] = []
        sound: list[Trail] = []
        for trail in trails:
            covered = [] if trail.repairer else self._covered.within(trail.extent)
            lacking += [replace(trail, extent=e) for e in RangeSet.of(covered).gaps(trail.extent)]
            for part in self._by_segment(covered):
                same = self._as_signed(part)
                damaged += [replace(trail, extent=extent) for extent in same.gaps(part)]
                sound += [replace(trail, extent=extent) for extent in same]
        return Survey(self.offers(damaged, are_lost=True), lacking, sound)

    def _as_signed(self, extent: Extent) -> RangeSet:
        """Only a finding by a signature can be disproved so. Others doubt those very bytes."""
        blocks = (b for part in self._rotten.within(extent) for b in self._blocks(part) or ())
        return RangeSet.of(block for block, old, now in blocks if old == now)

    def _blocks(self, extent: Extent) -> list[tuple[Extent, bytes, bytes]] | None:
        """Return each block that is not lost, or the rest of one, as it was and as it is."""
        whole = extent.widened(BLOCK_BYTES).clipped(self._segment_at(extent.start))
        if (now := present_bytes(whole, self._unreadable, self._read)) is None:
            return None
        old = self.old_bytes(whole)
        blocks = (b for part in self._unreadable.gaps(extent) for b in cut(part, BLOCK_BYTES))
        places = ((block, slice(*block.shifted(-whole.start))) for block in blocks)
        return [(block, old[within], now[within]) for block, within in places]

    def offers(self, trails: Sequence[Trail], *, are_lost: bool) -> list[Offer]:
        """Each segment has a date of its own, so a place gets an offer for each."""
        parts = [replace(t, extent=part) for t in trails for part in self._by_segment([t.extent])]
        return list(map(self._unless_accepted, super().offers(parts, are_lost=are_lost)))

    def _unless_accepted(self, offer: Offer) -> Offer:
        """Accepted bytes get a new signature. To that, the older ones would be the corruption."""
        is_accepted = offer.present.holds and self._accepted.within(offer.trail.extent)
        return offer._replace(present=_ACCEPTED) if is_accepted else offer

    def _made_of(self, extent: Extent) -> Made:
        date = self._kept_at(extent.start).date
        return Made(self._doubts.settled_s(date), date.at_s, was_idle=True)

    def _near(self, extent: Extent) -> Extent:
        wider = Extent(extent.start - NEAR_BYTES, extent.end + NEAR_BYTES)
        return wider.clipped(self._segment_at(extent.start))

    def _compare(self, place: Extent, run: Extent, *, is_lost: bool) -> Surroundings:
        """The disk is read anew, since a file may have been moved here after the rebuild."""
        blocks = self._blocks(run) or []
        return Surroundings(
            has_witness=any(is_witness(old, now) for _, old, now in blocks),
            has_changes=any(old != now and self._corrupt.gaps(b) for b, old, now in blocks),
            was_blank=not any(self.old_bytes(place)),
        )

    def _clock_went_back(self, trail: Trail) -> bool:
        return time.time() < self._kept_at(trail.extent.start).date.at_s

    def _had_lazy_crash(self, trail: Trail) -> bool:
        date = self._kept_at(trail.extent.start).date
        is_lazy_now = any(map(is_lazy_mount, mounts_of(trail.volume).mounts))
        return self._doubts.may_have_lost_times(self._node.id, date, is_lazy_now=is_lazy_now)

    def _unwritten(self, trail: Trail) -> Check | None:
        is_counted = self._segment_at(trail.extent.start) in self._unwritten_segments
        return _UNWRITTEN if is_counted and not self.is_written else None
