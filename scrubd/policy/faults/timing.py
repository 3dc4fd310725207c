"""Tells a slow place from a slow moment.

A slow read is timed again from the medium, in rounds. Each round narrows it down to the cells that
are slow, and the place is named once the very same cells have been slow too often for chance. A
disk that often stalls wherever it reads, as an SMR disk does, therefore takes more rounds.
"""

from dataclasses import dataclass

from scrubd.core.ranges import Extent
from scrubd.core.reads import ReadResult
from scrubd.core.units import KIB, MIB
from scrubd.policy.faults.examination import Examination, Glitch, Steps
from scrubd.policy.faults.narrowing import CELL_BYTES

_SLOW_S_MIN, _SLOW_FACTOR = 0.5, 8
_WEIGHT = 1 / 16
_READS_KEPT, _READS_TO_JUDGE = 4096, 64
_OFTEN_SHARE = 0.01
_COMMAND_BYTES = 64 * KIB  # a longer read may go as several commands, and each can stall
_FALSE_PLACES_PER_PASS = 1e-4
_COMPARISONS, _DISTURBED_ROUNDS_MAX = 3, 4


@dataclass
class Timing:
    usual_s: float = 0.0
    quick: Extent | None = None  # the last segment that took no longer than usual
    last_slow_s: float = 0.0
    reads: float = 0.0  # of late
    slow_reads: float = 0.0  # among those

    @property
    def slow_s(self) -> float:
        return max(_SLOW_S_MIN, _SLOW_FACTOR * self.usual_s)

    @property
    def stall_share(self) -> float:
        """The chance that a read is slow wherever it is. One slow read may be the place's own."""
        return max(self.slow_reads - 1, 0.25) / max(self.reads, 1)

    @property
    def stalls_often(self) -> bool:
        return self.slow_reads > 2 and self.stall_share > _OFTEN_SHARE

    @property
    def is_slow_all_over(self) -> bool:
        return not self.quick or (self.reads >= _READS_TO_JUDGE and self.stall_share > 0.5)

    def note_segment(self, result: ReadResult) -> None:
        if result.duration_s < self.slow_s:
            self.usual_s += _WEIGHT * (result.duration_s - self.usual_s)
            self.quick = result.extent
        else:
            self.last_slow_s = result.duration_s
            self.slow_reads += not result.disturbed
        self.reads += 1
        if self.reads >= _READS_KEPT:
            self.reads, self.slow_reads = self.reads / 2, self.slow_reads / 2


@dataclass(frozen=True)
class Slowness:
    """What the rounds so far have shown of a place."""

    repeats: int = 0  # those in which just these cells were slow again
    is_spread: bool = False  # no cell is slow, but all together are
    disturbed_rounds: int = 0


class Round:
    """Times the piece of an examination once more. Afterwards, `slow` is the part that still is."""

    def __init__(self, timing: Timing, exam: Examination, seen: Slowness) -> None:
        self.slow: Extent | None = None
        self.seen = seen
        self._timing, self._exam = timing, exam
        self._total_s = 0.0
        self._was_disturbed = False

    @property
    def is_proof(self) -> bool:
        """Say whether stalls that fall anywhere are too unlikely to explain what has been seen."""
        share, exam = self._timing.stall_share, self._exam
        commands = -(-exam.piece.length // _COMMAND_BYTES) if self.seen.is_spread else 1
        chance = min(1 - (1 - share) ** commands, 0.75) ** self.seen.repeats
        stalls = share * exam.geometry.size_bytes / MIB
        return self.seen.repeats > 0 and stalls * chance <= _FALSE_PLACES_PER_PASS

    def steps(self, took_s: float) -> Steps[None]:
        timing, piece, seen = self._timing, self._exam.piece, self.seen
        if took_s < timing.slow_s:
            return
        if timing.is_slow_all_over:
            timing.usual_s = max(timing.usual_s, timing.last_slow_s)
            return
        yield from self._exam.control()  # which also waits for a spin-up
        if not (yield from self._others_are_quick(took_s)):
            return
        step_bytes = piece.length if seen.is_spread else CELL_BYTES
        starts = range(piece.start, piece.end, step_bytes)
        cells = [Extent(start, start + step_bytes).clipped(piece) for start in starts]
        if first := (yield from self._first_slow(cells)):
            last = yield from self._first_slow(cells[: cells.index(first) : -1])
            slow = Extent(first.start, (last or first).end)
            repeats = seen.repeats + (not self._was_disturbed) if slow == piece else 0
            seen = Slowness(repeats, seen.is_spread, seen.disturbed_rounds + self._was_disturbed)
        elif self._total_s >= timing.slow_s and not self._exam.failures:
            slow, seen = piece, Slowness(0, True, seen.disturbed_rounds)
        else:
            return
        if seen.disturbed_rounds <= _DISTURBED_ROUNDS_MAX:
            self.slow, self.seen = slow, seen

    def _first_slow(self, extents: list[Extent]) -> Steps[Extent | None]:
        for extent in extents:
            if not (result := (yield from self._exam.read(extent))).ok:
                self._exam.glitches.append(Glitch(extent, False))  # it read a moment ago
                break
            self._total_s += result.duration_s
            if result.duration_s >= self._timing.slow_s:
                self._was_disturbed |= result.disturbed
                return extent
            self._timing.reads += 1
        return None

    def _others_are_quick(self, took_s: float) -> Steps[bool]:
        """Read as much of a place that was quick. If it is no longer, the whole disk is slow."""
        timing, exam = self._timing, self._exam
        if not timing.quick or timing.quick.overlaps(exam.piece):
            return True
        other = Extent(0, exam.piece.length).shifted(timing.quick.start).clipped(timing.quick)
        times_s = []
        for _ in range(_COMPARISONS):
            if not (result := (yield from exam.read(other, "probe"))).ok:
                exam.glitches.append(Glitch(other, False))  # it read a moment ago
                return True
            if result.disturbed or result.duration_s < took_s / 2:
                return True
            times_s.append(result.duration_s)
            if not self.seen.is_spread:  # a long read stalls more often
                other = other.clipped(Extent(other.start, other.start + CELL_BYTES))
        timing.usual_s = max(timing.usual_s, min(times_s))
        return False
