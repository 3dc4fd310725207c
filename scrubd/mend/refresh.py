"""`--refresh`: writes back the very bytes that it has just read twice.

A fresh recording is stronger than a faded one, and a drive that cannot make one moves the sector.
Each piece is in the journal from before its write until it has been read back.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from scrubd.api.status import Mended
from scrubd.cli.display import progress_bars
from scrubd.core.ranges import Extent, RangeSet
from scrubd.errors import ScrubdError, UsageError
from scrubd.locate.answers import cut
from scrubd.mend.journal import Journal, Piece
from scrubd.mend.plan import Job, Plan, RefusedError, Result
from scrubd.mend.raw import raw_target
from scrubd.mend.reading import Reader
from scrubd.mend.subject import Subject
from scrubd.mend.target import Place, Target, Write, uninterrupted
from scrubd.mend.ways import grouped
from scrubd.policy.faults.timing import Timing
from scrubd.units import MIB

_PIECE_BYTES = 4 * MIB
_FAILURES_MAX = 8
_GOOD = "it is rewritten, and reads well"


def plan_weak_places(subject: Subject, journal: Journal, *, may_fill: bool) -> Plan:
    plan = Plan()
    weak = _readable(subject, plan, subject.ranges("weak").within(subject.window))
    ways: list[tuple[str, Target, list[Place]]] = []
    with suppress(RefusedError):  # On a disk that nothing uses, it matters not what lies there.
        ways = [("it", _whole_disk(subject), [Place(extent, 0) for extent in weak])]
    for group in () if ways else grouped(subject, subject.trails(weak), "weak"):
        with plan.refusing(place.extent for place in group.places):
            target = group.target(journal, may_fill=may_fill)
            ways.append((group.location.what, target, group.places))
    for what, target, places in ways if weak else ():
        intent = f"{what} is read twice, and the same bytes are written {target.way}"
        run = partial(_refresh_weak_places, subject, journal, target, places)
        plan.jobs.append(Job([place.extent for place in places], intent, run))
    return plan


def plan_whole_disk(subject: Subject, journal: Journal) -> Plan:
    plan, whole = Plan(), subject.volume.whole
    if subject.window != whole:
        raise UsageError("--whole-disk is for a whole disk", f"name {subject.disk.path}")
    rest = Extent(min(journal.progress_bytes(), whole.end), whole.end)
    with plan.refusing([rest]):
        if subject.status and subject.status.health.condemned:
            raise RefusedError("the disk is failing, and this would wear it out", "copy it off")
        target = _whole_disk(subject)
        extents = _readable(subject, plan, [rest])
        intent = f"all of it is read twice, and the same bytes are written {target.way}. "
        intent += "An earlier run stopped here. " * bool(rest.start)
        intent += "That takes four times as long as reading it"
        run = partial(_refresh_whole_disk, subject, journal, target, extents)
        plan.jobs.append(Job(extents, intent, run))
    return plan


def _whole_disk(subject: Subject) -> Target:
    return raw_target(subject.volume, subject.geometry.physical_bytes, subject.check_attached)


def _readable(subject: Subject, plan: Plan, extents: list[Extent]) -> list[Extent]:
    unreadable = subject.ranges("unreadable")
    for part in (part for extent in extents for part in unreadable.within(extent)):
        message = "it cannot be read, so there is nothing to write back"
        plan.results.append(Result(part, "skipped", message, f"scrubd locate {subject.argument}"))
    return [gap for extent in extents for gap in unreadable.gaps(extent)]


class _Refresher:
    def __init__(self, journal: Journal, target: Target, write: Write, disk: Reader, top: Reader):
        self._journal, self._target, self._write = journal, target, write
        self._disk, self._top = disk, top

    def refresh(self, place: Place) -> str | None:
        """Return why not, if the place had to be left as it is."""
        units = place.on_volume.widened(self._target.unit_bytes).clipped(self._target.volume.whole)
        on_disk = units.shifted(-place.shift_bytes)
        data = self._top.read(units)
        if data is None or (again := self._top.read(units)) is None:
            return "a read of it failed"
        if data != again:
            return "two reads of it gave different data"
        stored = data if self._top is self._disk else self._disk.read(on_disk)
        if stored is None:
            return "a read of it failed"
        with uninterrupted():
            self._journal.note_piece(piece := Piece(on_disk.start, stored))
            for _ in range(2):
                self._write(units.start, data)
                if self._disk.read(on_disk) == stored:
                    self._journal.drop_piece()
                    return None
            raise ScrubdError(
                "it did not read back as it was written",
                f"its bytes are in {self._journal.set_aside(piece)}; replace the disk",
            )


def _refreshed(
    subject: Subject, journal: Journal, target: Target, places: list[Place]
) -> Iterator[Result]:
    """Yield a result for each piece."""
    sector_bytes, failures = subject.geometry.physical_bytes, 0
    with (
        target.opened() as write,
        subject.reader() as disk,
        Reader(target.volume, sector_bytes) as top,
    ):
        subject.check_attached()
        is_raw = target.volume == subject.volume
        refresher = _Refresher(journal, target, write, disk, disk if is_raw else top)
        for piece in (Place(e, p.shift_bytes) for p in places for e in cut(p.extent, _PIECE_BYTES)):
            if failures >= _FAILURES_MAX:
                raise ScrubdError("too many reads have failed", "copy the data off")
            if cause := refresher.refresh(piece):
                failures += 1
                verify = f"scrubd verify {subject.argument}"
                yield Result(piece.extent, "unreadable", f"{cause}, so it was not written", verify)
            elif disk.last_read_s >= Timing().slow_s:
                yield Result(piece.extent, "weak", "it is rewritten, and still reads slowly")
            else:
                yield Result(piece.extent, "refreshed", _GOOD)


def _refresh_weak_places(
    subject: Subject, journal: Journal, target: Target, places: list[Place]
) -> Iterator[Result]:
    for result in _refreshed(subject, journal, target, places):
        if result.status == "refreshed":
            subject.tell(Mended(refreshed=[result.extent]))
        yield result


def _refresh_whole_disk(
    subject: Subject, journal: Journal, target: Target, extents: list[Extent]
) -> Iterator[Result]:
    good, weak = RangeSet(), subject.ranges("weak")
    try:
        with progress_bars() as add_bar:
            advance = add_bar(subject.disk.path, sum(extent.length for extent in extents))
            for result in _refreshed(subject, journal, target, [Place(e, 0) for e in extents]):
                journal.note_progress(result.extent.end)
                advance(result.extent.length)
                if result.status != "refreshed":
                    yield result
                    continue
                good.add(result.extent)
                if places := weak.within(result.extent):
                    subject.tell(Mended(refreshed=places))
        journal.note_progress(None)
    except ScrubdError:
        yield from _all_refreshed(good)
        raise
    yield from _all_refreshed(good)


def _all_refreshed(good: RangeSet) -> Iterator[Result]:
    return (Result(extent, "refreshed", _GOOD) for extent in good)
