"""Writes over sectors that have been found unreadable, and over no others."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from scrubd.advice.wording import TRAP_WARNING
from scrubd.core.proof import Check, not_shown, proven
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import KIB
from scrubd.mend import verdict
from scrubd.mend.journal import MendJournal, SavedPiece
from scrubd.mend.plan import Outcome, Plan, RefusedError, Result
from scrubd.mend.reading import Reader
from scrubd.mend.subject import Subject
from scrubd.mend.target import Place, Target, Write
from scrubd.mend.verdict import PRESENT, UNPROVEN, Checks
from scrubd.stack.answers import cut

_PIECE_BYTES = 64 * KIB
_OWN_BYTES = not_shown(
    PRESENT,
    "it could be read this time, so it got its own bytes back. Nothing shows that no other tool "
    "has written there since it failed, so compare the data with a backup",
)
_AGREE = proven(PRESENT, "it could be read this time, and had the very bytes of the copy")
_BETWEEN = proven(PRESENT, "it lay between bad sectors, and has kept its own bytes")

# Gives the bytes that belong in an extent of the target's volume.
Source = Callable[[Extent], bytes]


def listed_as_lost(subject: Subject, plan: Plan) -> RangeSet:
    """Return the unreadable findings that may be tried. One that reads now may fail again."""
    listed, traps, choice = RangeSet(), subject.traps, subject.choice
    for extent in traps.within(subject.window):
        is_meant = not choice.is_limited or any(map(choice.takes, subject.trails([extent])))
        status: Outcome = "unreadable" if is_meant else "skipped"
        plan.results.append(Result(extent, status, f"{TRAP_WARNING} Replace the disk."))
    for found in subject.ranges("unreadable").within(subject.window):
        for extent in traps.gaps(found):
            listed.add(extent)
    return listed


def still_failing(subject: Subject, places: list[Place]) -> RangeSet:
    """Try the places again, and return their sectors that fail, on the disk."""
    with subject.reader() as reader:
        pieces = (piece for place in places for piece in cut(place.extent, _PIECE_BYTES))
        lost = RangeSet.of(sectors for piece in pieces for sectors in reader.salvage(piece)[1])
    if lost:
        subject.check_answers()
    return lost


def choose_bytes(
    own: bytes | None, offered: bytes, present: Check, *, is_given_up: bool
) -> tuple[bytes, Check]:
    """Return what to write to a sector, and whether those are its present bytes.

    `own` is what it has just given, if it read. `is_given_up` says that an earlier run has put
    bytes there that it could not prove. Zeros are what other tools leave in a bad sector.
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
    present: Check = UNPROVEN,
    *,
    is_free: bool = False,
    command: str | None = None,
) -> Iterator[Result]:
    """Write every sector of these places, read it back, and store the verdict.

    `present` says whether the bytes of `source` are those that belong there now. `is_free` says
    that any bytes will do, and `command` is the way on for bytes that stay in doubt.
    """
    with (
        target.opened() as write,
        Reader(target.volume, subject.geometry.physical_bytes) as top,
        subject.reader() as disk,
    ):
        subject.check_attached()
        subject = subject.up_to_date()
        rewriter = _Rewriter(subject, target, source, present, is_free, write, top, disk)
        # Places that share a unit are written together, or the second would seem to read again.
        for units in RangeSet.of(place.on_volume.widened(target.unit_bytes) for place in places):
            there = [place for place in places if place.on_volume.overlaps(units)]
            done: dict[tuple[int, Checks], RangeSet] = defaultdict(RangeSet)
            for piece in cut(units, max(_PIECE_BYTES, target.unit_bytes)):
                for place, extent, checks in rewriter.rewrite(piece, there):
                    done[there.index(place), checks].add(extent)
            for (index, checks), extents in done.items():
                for extent in extents:
                    yield verdict.conclude(subject, extent, checks, there[index].trail, command)


@dataclass
class _Rewriter:
    subject: Subject
    target: Target
    source: Source
    present: Check
    is_free: bool
    write: Write
    top: Reader  # of the target's volume
    disk: Reader

    def rewrite(self, piece: Extent, places: list[Place]) -> Iterator[tuple[Place, Extent, Checks]]:
        """Write a piece of the volume. Yield the checks of the places' parts of it, on the disk."""
        data, lost = self.top.salvage(piece)
        planned = RangeSet.of(place.on_volume.widened(self.top.sector_bytes) for place in places)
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
                reads_back = self._read_back(whole, on_disk, bytes(written))
                yield place, sector.shifted(on_disk), Checks(verdict.WRITTEN, reads_back, present)

    def _choose(
        self, sector: Extent, own: bytes | None, places: list[Place]
    ) -> tuple[bytes, Check]:
        if self.is_free:
            return own or self.source(sector), self.present
        on_disk = [sector.clipped(place.on_volume).shifted(-place.shift_bytes) for place in places]
        is_given_up = any(map(self.subject.given_up.within, on_disk))
        if own and any(own) and not (is_given_up or any(map(self.subject.untried.gaps, on_disk))):
            return own, _BETWEEN
        return choose_bytes(own, self.source(sector), self.present, is_given_up=is_given_up)

    def _keep(self, extent: Extent) -> None:
        """Save bytes that read before they are replaced, in case they are the owner's after all."""
        if data := self.disk.read(extent):
            journal = MendJournal(self.subject.config.state_dir, self.subject.disk.id)
            journal.keep(SavedPiece(extent.start, data))

    def _read_back(self, sector: Extent, to_disk_bytes: int, written: bytes) -> Check:
        """The disk itself is read too, as proof that the write has reached the sector."""
        is_stacked = self.target.volume != self.subject.volume
        if is_stacked and self.disk.read(sector.shifted(to_disk_bytes)) is None:
            return verdict.STILL_FAILS
        if (data := self.top.read(sector)) is None:
            return verdict.STILL_FAILS
        return verdict.READS_BACK if data == written else verdict.READS_OTHERWISE
