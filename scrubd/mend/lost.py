"""Writes over sectors that cannot be read, and over no others."""

from collections.abc import Callable, Iterator

from scrubd.api.status import Mended
from scrubd.api.wording import TRAP_WARNING
from scrubd.core.ranges import Extent, RangeSet
from scrubd.locate.answers import cut
from scrubd.mend.plan import Plan, RefusedError, Result
from scrubd.mend.reading import Reader
from scrubd.mend.subject import Subject
from scrubd.mend.target import Place, Target, Write
from scrubd.units import KIB

_PIECE_BYTES = 64 * KIB

# Gives the bytes that belong in an extent of the target's volume.
Source = Callable[[Extent], bytes]


def find_lost(subject: Subject, plan: Plan) -> RangeSet:
    """Try the unreadable findings again, and return the sectors that still fail."""
    lost, traps = RangeSet(), subject.traps
    for extent in traps.within(subject.window):
        plan.results.append(Result(extent, "unreadable", f"{TRAP_WARNING} Replace the disk."))
    with subject.reader() as reader:
        for found in subject.ranges("unreadable").within(subject.window):
            for extent in traps.gaps(found):
                for piece in cut(extent, _PIECE_BYTES):
                    for sectors in reader.salvage(piece)[1]:
                        lost.add(sectors)
                for part in lost.gaps(extent):
                    plan.results.append(Result(part, "healed", "it reads again, with no write"))
    if lost:
        subject.check_answers()
    return lost


def rewrite_lost(
    subject: Subject,
    target: Target,
    places: list[Place],
    source: Source,
    before_write: Callable[[Extent], None] = lambda on_disk: None,
) -> Iterator[Result]:
    """Fill what still fails at these places from `source`, and read the disk again as proof."""
    sector_bytes = subject.geometry.physical_bytes
    with target.opened() as write, Reader(target.volume, sector_bytes) as reader:
        subject.check_attached()
        planned = RangeSet.of(place.on_volume.widened(reader.sector_bytes) for place in places)
        for place in places:
            units = place.on_volume.widened(target.unit_bytes)
            for piece in cut(units, max(_PIECE_BYTES, target.unit_bytes)):
                data, lost = reader.salvage(piece)
                if any(planned.gaps(sectors) for sectors in lost):
                    raise RefusedError(
                        "more sectors fail here than scrubd knows of",
                        "have it read the disk, and run this again",
                        f"scrubd verify {subject.argument}",
                    )
                if lost:
                    subject.check_answers()
                for sectors in lost:
                    data[sectors.start - piece.start : sectors.end - piece.start] = source(sectors)
                    for other in (p for p in places if p.on_volume.overlaps(sectors)):
                        before_write(sectors.clipped(other.on_volume).shifted(-other.shift_bytes))
                _write_units(write, target.unit_bytes, piece, data, lost)
            yield from _prove(subject, place.extent)


def _write_units(
    write: Write, unit_bytes: int, piece: Extent, data: bytearray, lost: RangeSet
) -> None:
    for start, end in RangeSet.of(sectors.widened(unit_bytes) for sectors in lost):
        write(start, bytes(data[start - piece.start : end - piece.start]))


def _prove(subject: Subject, extent: Extent) -> Iterator[Result]:
    with subject.reader() as reader:
        bad = RangeSet.of(
            s for piece in cut(extent, _PIECE_BYTES) for s in reader.salvage(piece)[1]
        )
    if healed := bad.gaps(extent):
        subject.tell(Mended(healed=healed))
    yield from (Result(part, "healed", "it has been rewritten, and reads again") for part in healed)
    for part in bad:
        yield Result(part, "unreadable", "it still fails after the write; replace the disk")
