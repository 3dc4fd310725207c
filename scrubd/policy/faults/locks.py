"""A locked range of an encrypted drive fails as bad sectors do, but at once, and it is wide."""

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import MIB
from scrubd.policy.faults.examination import Ending, Examination, Steps, StopError

_WIDE_BYTES = 16 * MIB
_AT_ONCE_S = 0.1  # a drive tries a bad sector for a second or more
_STEPS_PER_DISK_MIN = 32
_SPREAD = 0.618034  # steps of the golden ratio leave no wide gap


def measure_stretch(exam: Examination, run: Extent) -> Steps[None]:
    """End the examination if a run of failed sectors is part of what may be a locked range."""
    if exam.failing_s > exam.failures * _AT_ONCE_S:
        return
    low = yield from _step_out(exam, run.start, -1)
    high = yield from _step_out(exam, run.end - 1, 1)
    if high[1] - low[1] > _WIDE_BYTES:
        first, last = (yield from _bisect(exam, *low)), (yield from _bisect(exam, *high))
        if last.end - first.start >= _WIDE_BYTES:
            exam.wide = Extent(first.start, last.end)
            raise StopError(Ending.WIDE)


def _reads(exam: Examination, sector: Extent) -> Steps[bool]:
    return not exam.avoids(sector.start) and (yield from exam.read(sector, "probe")).ok


def _step_out(exam: Examination, bad_bytes: int, direction: int) -> Steps[tuple[int, int]]:
    """Return the last offset that fails, and the first beyond it that reads or is off the disk."""
    size_bytes, step_bytes = exam.geometry.size_bytes, MIB
    while (at := min(max(bad_bytes + direction * step_bytes, 0), size_bytes - 1)) != bad_bytes:
        if (yield from _reads(exam, exam.sector_at(at))):
            return bad_bytes, at
        bad_bytes, step_bytes = at, min(2 * step_bytes, max(size_bytes // _STEPS_PER_DISK_MIN, MIB))
    return bad_bytes, bad_bytes + direction


def _bisect(exam: Examination, bad_bytes: int, good_bytes: int) -> Steps[Extent]:
    """Return the last sector that fails. These failures cost nothing, so halving is fine."""
    while abs(good_bytes - bad_bytes) > 1:
        middle = exam.sector_at((bad_bytes + good_bytes) // 2)
        near, far = (middle.start, middle.end - 1)[:: 1 if good_bytes > bad_bytes else -1]
        if middle != exam.sector_at(bad_bytes) and (yield from _reads(exam, middle)):
            good_bytes = near
        else:
            bad_bytes = far
    return exam.sector_at(bad_bytes)


def try_lock(exam: Examination, tries: int, unreadable: RangeSet) -> Steps[None]:
    """Read one sector of a locked range, which is in `good` afterwards if it is unlocked.

    It is another each time, since that sector may be bad, or only a part may have been unlocked.
    """
    offset_bytes = exam.piece.start + int(exam.piece.length * ((0.5 + tries * _SPREAD) % 1))
    if offset_bytes not in unreadable:
        yield from exam.read(exam.sector_at(offset_bytes), "probe")
