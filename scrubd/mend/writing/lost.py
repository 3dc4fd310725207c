"""Writes over sectors that have been found unreadable, and over no others."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from scrubd.advice.wording import TRAP_WARNING
from scrubd.cli.display import progress_bars
from scrubd.core.errors import ScrubdError
from scrubd.core.proof import Check, not_shown, proven
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import KIB
from scrubd.mend.plan.reading import Reader, stride_for
from scrubd.mend.plan.subject import Subject
from scrubd.mend.targets.target import Place, Target, Write
from scrubd.mend.writing import verdict
from scrubd.mend.writing.journal import MendJournal, SavedPiece
from scrubd.mend.writing.read_back import ReadBack, settle_with_the_plan
from scrubd.mend.writing.verdict import PRESENT, Checks
from scrubd.stack.answers import cut
from scrubd.stack.plan import Plan, RefusedError, Result, ResultStatus

_PIECE_BYTES = 64 * KIB
_OWN_BYTES = not_shown(
    PRESENT,
    "it could be read this time, so it got its own bytes back. Nothing shows that no other tool "
    "has written there since it failed, so compare the data with a backup",
)
_AGREE = proven(PRESENT, "it could be read this time, and had the very bytes of the copy")
_DISPUTED = not_shown(PRESENT, "a sector between the bad ones reads, and differs from the copy")
_BETWEEN = proven(PRESENT, "it lay between bad sectors, and has kept its own bytes")

# Gives the bytes that belong in an extent of the target's volume.
Source = Callable[[Extent], bytes]


def listed_as_lost(subject: Subject, plan: Plan) -> RangeSet:
    """Return the unreadable findings that may be tried. One that reads now may fail again."""
    listed, traps, choice = RangeSet(), subject.traps, subject.choice
    for extent in traps.within(subject.window):
        is_meant = not choice.is_limited or any(map(choice.takes, subject.trails([extent])))
        status: ResultStatus = "unreadable" if is_meant else "skipped"
        plan.results.append(Result(extent, status, f"{TRAP_WARNING} Replace the disk."))
    for found in subject.ranges("unreadable").within(subject.window):
        for extent in traps.gaps(found):
            listed.add(extent)
    return listed


def reads_just_now(subject: Subject, extents: list[Extent]) -> bool:
    """Try the places' edges for a plan, up to the first that fails. A failing disk is spared."""
    if subject.status and subject.status.health.condemned:
        return False
    with subject.reader() as reader:
        for extent in extents:
            if not (tried := reader.edges(extent)):
                return False
            if None in tried.values():
                subject.check_answers()
                return False
    return True


def untried_note(subject: Subject, extents: list[Extent]) -> str:
    """Return the end of a plan that writes unproven bytes, if it does not try every sector."""
    stride, sector_bytes = stride_for(subject.scan, extents), subject.geometry.physical_bytes
    if stride == 1 or all(extent.length <= 2 * sector_bytes for extent in extents):
        return ""
    apart = min(stride, _PIECE_BYTES // sector_bytes)
    return (
        f". To spare the drive, only one sector in {apart} is tried where reads keep failing, and "
        "THOSE BETWEEN ARE GIVEN UP even if some would read. With --keep-going, each is tried"
    )


def choose_bytes(
    own: bytes | None, offered: bytes, present: Check, *, is_given_up: bool
) -> tuple[bytes, Check]:
    """Return what to write to a sector, and whether those are its present bytes.

    `own` is what it has just given, if it read. `is_given_up` says that those bytes are listed as
    corrupt, as when an earlier run could not prove them. Zeros are what other tools leave in a
    bad sector.
    """
    if own is None:
        return offered, present
    is_witness = any(own) and not is_given_up
    if own == offered:
        return own, _AGREE if is_witness and not present.holds else present
    if present.holds and not is_witness:
        return offered, present
    return own, _OWN_BYTES


def rewrite_lost(
    subject: Subject,
    target: Target,
    places: list[Place],
    source: Source,
    present: Check,
    *,
    is_free: bool = False,
) -> Iterator[Result]:
    """Write every sector of these places, read it back, and store the verdict.

    `present` says whether the bytes of `source` are those that belong there now. `is_free` says
    that any bytes will do.
    """
    with (
        subject.writing(target) as write,
        subject.reader(target.volume) as top,
        subject.reader() as disk,
        progress_bars() as add_bar,
    ):
        subject.check_attached()
        subject = subject.up_to_date()
        stride = stride_for(subject.scan, (place.extent for place in places))
        rewriter = _LostWriter(subject, target, source, present, is_free, write, top, disk, stride)
        # Places that share a unit are written together, or the second would seem to read again.
        wanted = RangeSet.of(place.on_volume.widened(target.unit_bytes) for place in places)
        advance = add_bar(subject.disk.path, wanted.size_bytes)
        written: list[_WrittenSector] = []
        stopped = None
        try:
            for units in wanted:
                there = [place for place in places if place.on_volume.overlaps(units)]
                for piece in cut(units, max(_PIECE_BYTES, target.unit_bytes)):
                    written.extend(rewriter.rewrite(piece, there))
                    advance(piece.length)
        except ScrubdError as error:
            stopped = error  # What is written by now is stored, so that the next run goes on.
        read_backs = [one.back for one in written if isinstance(one.back, ReadBack)]
        is_waiting = any(back.is_waiting for back in read_backs)
        results = [] if is_waiting else rewriter.conclude(written, places, present)
    if is_waiting:
        yield from settle_with_the_plan(read_backs)
        results = rewriter.conclude(written, places, present)
    yield from results
    if stopped:
        raise stopped


class _WrittenSector(NamedTuple):
    place: Place
    extent: Extent  # on the disk
    present: Check
    back: ReadBack | Check  # a check if it has failed at once


@dataclass
class _LostWriter:
    subject: Subject
    target: Target
    source: Source
    present: Check
    is_free: bool
    write: Write
    top: Reader  # of the target's volume
    disk: Reader
    stride: int

    def rewrite(self, piece: Extent, places: list[Place]) -> Iterator[_WrittenSector]:
        """Write a piece of the volume, and yield the places' sectors in it."""
        planned = RangeSet.of(place.on_volume.widened(self.top.sector_bytes) for place in places)
        data, lost = bytearray(), RangeSet()
        for part in sorted(planned.within(piece) + planned.gaps(piece)):
            read, failing = self.top.salvage(part, self.stride if part.start in planned else 1)
            data, lost = data + read, RangeSet.of([*lost, *failing])
        if any(planned.gaps(sectors) for sectors in lost):
            raise RefusedError(
                "more sectors fail here than scrubd knows of",
                "have it read the disk, and run this again",
                f"scrubd verify {self.subject.argument}",
            )
        if lost:
            self.subject.check_answers()
        replaced = RangeSet()
        filled: dict[Check, RangeSet] = defaultdict(RangeSet)
        for sector in (
            s for part in planned.within(piece) for s in cut(part, self.top.sector_bytes)
        ):
            within = slice(*sector.shifted(-piece.start))
            own = None if sector.start in lost else bytes(data[within])
            data[within], present = self._choose(sector, own, places)
            if own and any(own) and own != data[within]:
                replaced.add(sector)
            filled[present].add(sector)
        parts = [
            (place, part, present)
            for present, sectors in filled.items()
            for place in places
            for part in sectors.within(place.on_volume)
        ]
        for place, part, present in parts:
            verdict.note_doubt(self.subject, part.shifted(-place.shift_bytes), present, place.trail)
        for place in places:
            for part in replaced.within(place.on_volume):
                self._keep(part.shifted(-place.shift_bytes))
        self.write(piece.start, bytes(data))
        for place, part, present in parts:
            for sector in cut(part, self.top.sector_bytes):
                whole, on_disk = sector.widened(self.top.sector_bytes), -place.shift_bytes
                written = data[slice(*whole.shifted(-piece.start))]
                back = self._read_back(whole, on_disk, bytes(written))
                yield _WrittenSector(place, sector.shifted(on_disk), present, back)

    def conclude(
        self, written: list[_WrittenSector], places: list[Place], planned: Check
    ) -> list[Result]:
        """The `planned` check of the bytes may have been disputed since a sector was written."""
        done: dict[tuple[int, Checks], RangeSet] = defaultdict(RangeSet)
        for place, extent, present, back in written:
            checks = Checks(
                verdict.WRITTEN,
                back.check if isinstance(back, ReadBack) else back,
                self.present if present == planned else present,
            )
            done[places.index(place), checks].add(extent)
        return [
            verdict.conclude(self.subject, extent, checks, places[index].trail)
            for (index, checks), extents in done.items()
            for extent in extents
        ]

    def _choose(
        self, sector: Extent, own: bytes | None, places: list[Place]
    ) -> tuple[bytes, Check]:
        if self.is_free:
            return own or self.source(sector), self.present
        on_disk = [sector.clipped(place.on_volume).shifted(-place.shift_bytes) for place in places]
        is_given_up = any(map(self.subject.ranges("corrupt").within, on_disk))
        if own and any(own) and not (is_given_up or any(map(self.subject.untried.gaps, on_disk))):
            if self.present.holds and own != self.source(sector):
                self.present = _DISPUTED  # the plan could not try this sector
                raise RefusedError(_DISPUTED.text, "give another copy")
            return own, _BETWEEN
        return choose_bytes(own, self.source(sector), self.present, is_given_up=is_given_up)

    def _keep(self, extent: Extent) -> None:
        """Save bytes that read before they are replaced, in case they are the owner's after all."""
        if data := self.disk.read(extent):
            journal = MendJournal(self.subject.config.state_dir, self.subject.disk.id)
            journal.keep(SavedPiece(extent.start, data))

    def _read_back(self, sector: Extent, to_disk_bytes: int, written: bytes) -> ReadBack | Check:
        """The disk itself is read too, as proof that the write has reached the sector."""
        on_disk, is_stacked = (
            sector.shifted(to_disk_bytes),
            self.target.volume != self.subject.volume,
        )
        stored = self.disk.read(on_disk) if is_stacked else written
        if stored is None or (data := self.top.read(sector)) is None:
            return verdict.STILL_FAILS
        if data != written:
            return verdict.READS_OTHERWISE
        return ReadBack(self.subject, self.target, on_disk, stored)
