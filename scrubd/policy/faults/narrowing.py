"""Reads one piece of a disk, and narrows a failure in it down to the sector.

A failed read costs a real drive seconds and some life, while a good one is nearly free. So the
search goes forward in ever smaller steps instead of bisecting, and a run of bad sectors is
trimmed from its two edges instead of tried all through.
"""

from collections.abc import Callable, Generator, Iterator
from enum import Enum
from typing import NamedTuple

from scrubd.core.findings import Damage
from scrubd.core.ranges import Extent, RangeSet, round_down
from scrubd.core.reads import Geometry, Outcome
from scrubd.units import KIB

OTHER_TRIES_MAX = 3  # for an error that is not the medium's
_STEPS_BYTES = (64 * KIB, 4 * KIB)
_RUN_PROBES_BYTES = (4 * KIB, 32 * KIB)  # and then one in every stride
_RUN_STRIDE_BYTES = 64 * KIB
# Where to ask whether the disk answers at all: far apart, and on no round number.
_CONTROL_PLACES = (0.382, 0.618, 0.854, 0.146, 1.0, 0.0)


class Ending(Enum):
    """How the examination of a piece ended."""

    DONE = "done"  # every byte was read, or is in a finding
    GONE = "gone"
    DEAD = "dead"  # reads fail everywhere, which says nothing about this piece
    OTHER = "other"  # an error that is not the medium's, while other places read well
    SPENT = "spent"  # the allowance of failed reads ran out


class Edges(NamedTuple):
    """Which ends of a known bad range to try again."""

    first: bool = False
    last: bool = False


NO_EDGES = Edges()
BOTH_EDGES = Edges(True, True)


class _Stop(Exception):
    def __init__(self, ending: Ending) -> None:
        self.ending = ending


_Reads = Generator[Extent, Outcome, None]
_Attempt = Generator[Extent, Outcome, bool]


class Examination:
    """Asks for one read at a time: do `wanted`, then `record` how it went, until `ending` is set.

    `known` ranges are read round, except at `edges`. Damage appears in `found` as soon as it is
    sure, which takes a failure, a good read and another failure, and then a good read again.
    """

    def __init__(
        self,
        piece: Extent,
        geometry: Geometry,
        known: RangeSet,
        *,
        edges: Edges = NO_EDGES,
        spent: Callable[[], bool] = lambda: False,
        last_good_bytes: int | None = None,
    ) -> None:
        self.piece = piece
        self.found: list[Damage] = []
        self.good = RangeSet()
        self.ending: Ending | None = None
        self.probing = False  # `wanted` is a sector that is known bad
        self._geometry = geometry
        self._sector_bytes = geometry.physical_bytes
        self._known = known
        self._spent = spent
        self._last_good_bytes = last_good_bytes
        self._settled = RangeSet()
        self._part = piece  # the stretch between known ranges that is being read
        # While single sectors are tried: what is bad if this read fails and is the last.
        self._suspect: Extent | None = None
        self._answered = True  # a read went well since the first failure in this part
        self._reads = self._examine(edges)
        self.wanted = piece
        self._advance(None)

    def record(self, outcome: Outcome) -> None:
        self._advance(outcome)

    def _advance(self, outcome: Outcome | None) -> None:
        try:
            self.wanted = next(self._reads) if outcome is None else self._reads.send(outcome)
        except StopIteration:
            self.ending = Ending.DONE
        except _Stop as stop:
            self.ending = stop.ending

    def _examine(self, edges: Edges) -> _Reads:
        known_parts = self._known.within(self.piece)
        for part in self._known.gaps(self.piece):
            yield from self._cover(part, Extent(part.start - 1, part.start))
        for part in known_parts:
            if (yield from self._reads_again(part, edges)):
                for rest in self._settled.gaps(part):
                    yield from self._cover(rest, None)

    def _reads_again(self, part: Extent, edges: Edges) -> _Attempt:
        ends = ((part.start, edges.first), (part.end - 1, edges.last))
        self._suspect = None
        for sector in dict.fromkeys(self._sector(at, part) for at, wanted in ends if wanted):
            self.probing = True
            reads = yield from self._try(sector)
            self.probing = False
            if reads:
                return True
        return False

    def _cover(self, part: Extent, before: Extent | None) -> _Reads:
        self._part, self._suspect = part, None
        if (yield from self._try(part)):
            return
        self._answered = False
        if before and self._known.within(before):  # a known run may go on here
            yield from self._single(self._sector(part.start, part))
        steps = [step for step in _STEPS_BYTES if step > self._sector_bytes]
        yield from self._search(part, [*steps, self._sector_bytes])

    def _search(self, failed: Extent, steps_bytes: list[int]) -> _Reads:
        step_bytes, *finer = steps_bytes
        for start in range(round_down(failed.start, step_bytes), failed.end, step_bytes):
            cell = Extent(start, start + step_bytes).clipped(failed)
            while gaps := self._settled.gaps(cell):
                part, self._suspect = gaps[0], None
                if not finer:
                    yield from self._single(part)
                elif part == failed or not (yield from self._try(part)):
                    yield from self._search(part, finer)

    def _single(self, sector: Extent) -> _Reads:
        if not self._answered:
            yield from self._control()
        self._suspect = sector
        if not (yield from self._try(sector)):
            yield from self._trace_run(sector)

    def _trace_run(self, first: Extent) -> _Reads:
        """Find where the bad sectors that start at `first` end."""
        room = self._settled.gaps(Extent(first.start, self._part.end))[0]
        failed = RangeSet.of([first])
        for probe in self._probes(room):
            self._suspect = Extent(first.start, probe.end)
            if (yield from self._try(probe)):
                run = Extent(first.start, probe.start)
                yield from self._trim(run, failed)
                break
            failed.add(probe)
        else:
            run = room
            yield from self._control()
            if room.end < self.piece.end:
                yield from self._trim(run, failed)
        for extent in self._settled.gaps(run):
            self._found(extent, exact=not failed.gaps(extent))

    def _probes(self, room: Extent) -> Iterator[Extent]:
        strides = range(_RUN_STRIDE_BYTES, room.length, _RUN_STRIDE_BYTES)
        distances = {self._sector_bytes, *_RUN_PROBES_BYTES, *strides, room.length - 1}
        sectors = (self._sector(room.start + d, room) for d in sorted(distances) if d < room.length)
        return (sector for sector in dict.fromkeys(sectors) if sector.start > room.start)

    def _trim(self, run: Extent, failed: RangeSet) -> _Reads:
        """Read backward until two neighbours fail: one alone may lie apart from the run."""
        end, in_a_row = run.end, 0
        while end > run.start and in_a_row < 2:
            sector = self._sector(end - 1, run)
            self._suspect = Extent(run.start, max(sector.end, failed.edges[-1]))
            if sector.start not in failed and (yield from self._try(sector)):
                in_a_row = 0
            else:
                failed.add(sector)
                in_a_row += 1
            end = sector.start

    def _try(self, extent: Extent) -> _Attempt:
        outcome = yield extent
        if outcome is Outcome.OK:
            self.good.add(extent)
            self._settled.add(extent)
            self._answered = True
            return True
        if outcome is Outcome.GONE:
            raise _Stop(Ending.GONE)
        if outcome is Outcome.OTHER:
            yield from self._control()
            raise _Stop(Ending.OTHER)
        # A disk is not given up on before it has one finding to show for it.
        if not self.probing and (self._suspect or self._known) and self._spent():
            yield from self._control()
            for rest in self._settled.gaps(self._suspect) if self._suspect else ():
                self._found(rest, exact=rest.length <= self._sector_bytes)
            raise _Stop(Ending.SPENT)
        return False

    def _control(self) -> _Reads:
        """Go on only if some other place reads well."""
        disk = Extent(0, self._geometry.size_bytes)
        places = [int((disk.end - 1) * share) for share in _CONTROL_PLACES]
        places.sort(key=lambda at: self.piece.start <= at < self.piece.end)
        proven = self.good.edges[-2] if self.good else self._last_good_bytes
        for at in dict.fromkeys((proven, *places)):
            if at is None or at >= disk.end or at in self._known:
                continue
            outcome = yield self._sector(at, disk)
            if outcome is Outcome.GONE:
                raise _Stop(Ending.GONE)
            if outcome is Outcome.OK:
                self._answered = True
                self._last_good_bytes = at
                return
        raise _Stop(Ending.DEAD)

    def _found(self, extent: Extent, *, exact: bool) -> None:
        self.found.append(Damage(extent, exact))
        self._settled.add(extent)

    def _sector(self, offset_bytes: int, bounds: Extent) -> Extent:
        start = round_down(offset_bytes, self._sector_bytes)
        return Extent(start, start + self._sector_bytes).clipped(bounds)
