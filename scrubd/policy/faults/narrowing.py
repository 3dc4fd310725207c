"""Reads one piece of a disk, and narrows a failure in it down to the sector.

A failed read costs a real drive seconds and some life, while a good one is nearly free. So the
search goes forward in ever smaller steps instead of bisecting, and a run of bad sectors is
trimmed from its two edges instead of tried all through. Each edge must fail twice, since a link
that was down for just one read looks like a bad sector. Where the drive names the sector that
failed, the search starts there.
"""

import heapq
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from scrubd.core.findings import Damage, Findings
from scrubd.core.ranges import Extent, RangeSet, round_down
from scrubd.core.reads import Outcome, Way, by_way
from scrubd.core.units import KIB
from scrubd.policy.faults.examination import Ending, Examination, Glitch, Role, Steps, StopError
from scrubd.policy.faults.locks import measure_stretch

CELL_BYTES = 32 * KIB
_RUN_PROBE_BYTES, _RUN_STRIDE_BYTES = 4 * KIB, 64 * KIB
_TRIES_IN_DOUBT = 3  # on a bad cable, and for an error that is not the medium's
# The failures in a row that make a sector unreadable, and those on a disk that fails at random.
_PROOF, _PROOF_IF_ERRATIC = 2, 8
# A cable that fails one read in twenty passes so many about one time in 500.
_LINK_TEST_READS = 120
# These catch a sector that fails one read in three more than nine times in ten.
_SWEEPS_MAX, _RETESTS_MAX, _FAILURES_TO_REPEAT = 10, 12, 3


class Edges(NamedTuple):
    """Which ends of a known bad range to try again. A trap is tried only for `BOTH_EDGES`."""

    first: bool = False
    last: bool = False


NO_EDGES = Edges()
BOTH_EDGES = Edges(True, True)


class Narrowing:
    """What is known to be bad or `locked` is read round. `spent` says when to give up."""

    def __init__(
        self,
        examination: Examination,
        findings: Findings,
        locked: RangeSet,
        spent: Callable[[], bool],
        *,
        test_link: bool,
        may_be_locked: bool,
    ) -> None:
        self._exam, self._findings, self._locked, self._spent = examination, findings, locked, spent
        self._test_link, self._may_be_locked = test_link, may_be_locked
        self._sector_bytes = examination.geometry.physical_bytes
        self._settled = RangeSet()
        self._suspect: Extent | None = None  # what is bad if this read fails and is the last

    def steps(self, edges: Edges) -> Steps[None]:
        known = self._findings.unreadable
        for unlocked in self._locked.gaps(self._exam.piece):
            known_parts = known.within(unlocked)
            for part in known.gaps(unlocked):
                yield from self._cover(part)
            for part in known_parts:
                if (yield from self._reads_again(part, edges)):
                    for rest in self._settled.gaps(part):
                        yield from self._cover(rest)

    def _reads_again(self, part: Extent, edges: Edges) -> Steps[bool]:
        self._exam.part, self._suspect = part, None
        if self._findings.has_trap(part):
            if edges == BOTH_EDGES:
                yield from self._once(part, "probe")  # which ends all, if the trap springs
            return edges == BOTH_EDGES  # a failure that did no harm is narrowed down as any other
        ends = ((part.start, edges.first), (part.end - 1, edges.last))
        for sector in dict.fromkeys(self._exam.sector_at(at, part) for at, on in ends if on):
            if (yield from self._once(sector, "probe")):
                return True
        return False

    def _cover(self, part: Extent) -> Steps[None]:
        self._exam.part, self._suspect = part, None
        if (yield from self._try(part)):
            return
        weak, failures = self._findings.weak, self._exam.failures
        if weak.within(part) and weak.gaps(part):
            self._exam.glitches += [Glitch(place, False) for place in weak.within(part)]
            for each in sorted(weak.within(part) + weak.gaps(part)):
                yield from self._cover(each)
            return
        first = self._exam.sector_at(part.start, part)
        # A known run may go on here.
        if first != part and self._is_edge(part.start) and not (yield from self._try(first)):
            yield from self._single(first)
        steps_bytes = [CELL_BYTES] if self._sector_bytes < CELL_BYTES else []
        yield from self._search(part, [*steps_bytes, self._sector_bytes], failures)

    def _is_edge(self, offset_bytes: int) -> bool:
        known = self._findings.unreadable
        return offset_bytes - 1 in known and offset_bytes not in known

    def _search(self, failed: Extent, steps_bytes: list[int], failures: int) -> Steps[None]:
        """`failures` is their count just after `failed` failed. Sweep it until there is another."""
        if not steps_bytes:
            yield from self._single(failed)
            return
        # Some bridges name the wrong sector, so that one must fail by itself too.
        if (named := self._named_in(failed)) and not (yield from self._try(named)):
            yield from self._single(named, failures=2)
        step_bytes, *finer = steps_bytes
        if len(starts := range(round_down(failed.start, step_bytes), failed.end, step_bytes)) == 1:
            if self._settled.within(failed) and not finer:
                return
            yield from self._search(failed, finer, failures)
            return
        for _ in range(_SWEEPS_MAX):
            for start in starts:
                while gaps := self._settled.gaps(Extent(start, start + step_bytes).clipped(failed)):
                    self._suspect = None
                    if not (yield from self._try(gaps[0])):
                        yield from self._search(gaps[0], finer, self._exam.failures)
            if self._exam.failures > failures:
                return
            self._exam.erratic = True
            if self._exam.bad_cable:
                break
            self._settled.remove(failed)
        self._settled.add(failed)
        self._exam.glitches.append(Glitch(failed, False))

    def _named_in(self, failed: Extent) -> Extent | None:
        """Return the sector that the drive gave as the cause of the last failure, if it is news."""
        if not (part := self._exam.failed_part):
            return None
        sector = self._exam.sector_at(part.start, failed)
        is_named = sector.overlaps(part) and part.length <= self._sector_bytes and sector != failed
        return sector if is_named and not self._settled.within(sector) else None

    def _single(self, sector: Extent, failures: int = 1) -> Steps[None]:
        """Find out whether a sector that has just failed is unreadable, or fails now and then."""
        exam = self._exam
        if self._test_link:  # a cable that fails one read in twenty would pass for a bad sector
            self._test_link = False
            for _ in range(_LINK_TEST_READS):
                if not exam.erratic:
                    yield from exam.control()
        while failures < (proof := _PROOF_IF_ERRATIC if exam.erratic else _PROOF):
            failures += 1
            self._suspect = sector if failures == proof else None
            if (yield from self._once(sector)):
                break
        else:
            yield from self._trace_run(sector)
            return
        exam.erratic, self._suspect, failures = True, None, failures - 1
        is_news = not exam.bad_cable and self._findings.weak.within(sector) != [sector]
        for _ in range(_RETESTS_MAX if is_news else 0):
            if failures < _FAILURES_TO_REPEAT:
                failures += not (yield from self._once(sector))
        # A bad cable also fails the same sector a few times, if that is read often enough.
        repeats = failures >= _FAILURES_TO_REPEAT and (yield from exam.link_holds(_LINK_TEST_READS))
        exam.glitches.append(Glitch(sector, repeats))

    def _trace_run(self, first: Extent) -> Steps[None]:
        """Find where the bad sectors that start at `first` end."""
        exam, piece = self._exam, self._exam.piece
        run = room = self._settled.gaps(Extent(first.start, exam.part.end))[0]
        failed = RangeSet.of([first])
        if self._may_be_locked:
            yield from measure_stretch(exam, first)
        for probe in self._probes(room):
            self._suspect = Extent(first.start, probe.end)
            if (yield from self._try(probe)):
                run = Extent(first.start, probe.start)
                break
            failed.add(probe)
        if run.end < piece.end or run.length <= _RUN_PROBE_BYTES:
            yield from self._trim(run, first, failed)
        for extent in self._settled.gaps(run):
            self._found(extent, exact=not failed.gaps(extent))

    def _probes(self, room: Extent) -> Iterator[Extent]:
        strides = range(_RUN_STRIDE_BYTES, room.length, _RUN_STRIDE_BYTES)
        distances = heapq.merge(
            sorted([self._sector_bytes, _RUN_PROBE_BYTES, room.length - 1]), strides
        )
        sectors = (self._exam.sector_at(room.start + d, room) for d in distances if d < room.length)
        return (sector for sector, _ in itertools.groupby(sectors) if sector.start > room.start)

    def _trim(self, run: Extent, first: Extent, failed: RangeSet) -> Steps[None]:
        """Read backward until two neighbours fail: one alone may lie apart from the run."""
        end, in_a_row = run.end, 0
        while end > first.end and in_a_row < 2:
            sector = self._exam.sector_at(end - 1, run)
            self._suspect = Extent(run.start, max(sector.end, failed.edges[-1]))
            for _ in range((1 if in_a_row else 2) - (sector.start in failed)):
                if (yield from self._try(sector)):
                    in_a_row = 0
                    break
            else:
                failed.add(sector)
                in_a_row += 1
            end = sector.start

    def _try(self, extent: Extent) -> Steps[bool]:
        for tries in range(_TRIES_IN_DOUBT):
            if (yield from self._once(extent)):
                self._exam.glitches += [Glitch(extent, False)] * bool(tries)
                return True
            if not self._exam.bad_cable:
                break
        return False

    def _once(self, extent: Extent, role: Role = "read") -> Steps[bool]:
        # A place that fails now and then is in the drive's cache once it has read.
        is_retest = self._exam.erratic and self._exam.failures
        wanted = by_way(extent, Way.FUA) if is_retest else extent
        for _ in range(_TRIES_IN_DOUBT):
            if (outcome := (yield from self._exam.read(wanted, role)).outcome) is not Outcome.OTHER:
                break
        else:
            raise StopError(Ending.OTHER)
        if outcome is Outcome.OK:
            self._settled.add(extent)
            return True
        # A disk is not given up on before it has one finding to show for it.
        if role == "read" and (self._suspect or self._findings.unreadable) and self._spent():
            for rest in self._settled.gaps(self._suspect) if self._suspect else ():
                self._found(rest, exact=rest.length <= self._sector_bytes)
            raise StopError(Ending.SPENT)
        return False

    def _found(self, extent: Extent, *, exact: bool) -> None:
        self._exam.found.append(Damage(extent, exact))
        self._exam.good.remove(extent)  # it may have read in an earlier sweep
        self._settled.add(extent)
