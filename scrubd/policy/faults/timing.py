"""Tells a slow place from a slow moment.

A slow read is looked at again a few seconds later, when the drive's cache no longer has it.
"""

from dataclasses import dataclass

from scrubd.core.ranges import Extent
from scrubd.core.reads import ReadResult
from scrubd.policy.faults.examination import Examination, Glitch, Steps
from scrubd.policy.faults.narrowing import CELL_BYTES

_SLOW_S_MIN, _SLOW_FACTOR = 0.5, 8
_WEIGHT = 1 / 16
_TRIES_IF_DISTURBED = 3


@dataclass
class Timing:
    usual_s: float = 0.0
    quick: Extent | None = None  # the last segment that took no longer than usual
    last_slow_s: float = 0.0

    @property
    def slow_s(self) -> float:
        return max(_SLOW_S_MIN, _SLOW_FACTOR * self.usual_s)

    def is_slow(self, result: ReadResult) -> bool:
        return result.duration_s >= self.slow_s and not result.disturbed

    def note_segment(self, result: ReadResult) -> None:
        if result.duration_s < self.slow_s:
            self.usual_s += _WEIGHT * (result.duration_s - self.usual_s)
            self.quick = result.extent
        else:
            self.last_slow_s = result.duration_s

    def steps(self, exam: Examination, took_s: float, *, narrowed: bool) -> Steps[None]:
        """Set `exam.slow` if its piece is slow a second time, while another place is not."""
        piece, other_s = exam.piece, self.last_slow_s
        if took_s < self.slow_s:
            return
        if self.quick:
            yield from exam.control()  # which also waits for a spin-up
            other = yield from exam.read(quick := self.quick, "probe")
            if not other.ok:
                exam.glitches.append(Glitch(quick, False))  # it read a moment ago
            other_s = other.duration_s if other.ok else 0.0
        if not self.quick or other_s >= self.slow_s / 2:
            self.usual_s = max(self.usual_s, other_s)  # the whole disk is that slow
            return
        if narrowed:
            exam.slow = yield from self._first_slow(exam, [piece])
            return
        starts = range(piece.start, piece.end, CELL_BYTES)
        cells = [Extent(start, start + CELL_BYTES).clipped(piece) for start in starts]
        if first := (yield from self._first_slow(exam, cells)):
            last = yield from self._first_slow(exam, cells[: cells.index(first) : -1])
            exam.slow = Extent(first.start, (last or first).end)
        elif not exam.failures:  # the time may be spread all over it
            exam.slow = yield from self._first_slow(exam, [piece])

    def _first_slow(self, exam: Examination, extents: list[Extent]) -> Steps[Extent | None]:
        for extent in extents:
            for _ in range(_TRIES_IF_DISTURBED):
                result = yield from exam.read(extent)
                if not (result.ok and result.disturbed and result.duration_s >= self.slow_s):
                    break
            if not result.ok:
                exam.glitches.append(Glitch(extent, False))  # it read a moment ago
                break
            if self.is_slow(result):
                return extent
        return None
