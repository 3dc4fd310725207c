"""A locked range of an encrypted drive fails as bad sectors do, but at once, and it is wide.

A refused read is not free: a few of them have the kernel slow a SATA link. So the range is measured
from outside, where reads work.
"""

from scrubd.core.ranges import Extent, RangeSet, round_up
from scrubd.core.units import KIB, MIB
from scrubd.policy.faults.examination import Ending, Examination, Steps, StopError

_NEAR_BYTES, _WIDE_BYTES = 64 * KIB, 16 * MIB
_AT_ONCE_S = 0.8  # a drive tries a bad sector for a second or more
_STEPS_PER_ROUND = 256  # of a walk towards an edge; only the last step of a round fails
_SAMPLES_PER_DISK = 8
_SPREAD = 0.618034  # steps of the golden ratio leave no wide gap


def measure_stretch(exam: Examination, bad: Extent) -> Steps[None]:
    """End the examination if a sector that has failed is part of what may be a locked range."""
    if exam.failing_s > exam.failed_commands * _AT_ONCE_S:
        return
    for way in (1, -1):
        if (yield from _fails(exam, bad.start + way * _NEAR_BYTES)) and (
            yield from _fails(exam, bad.start + way * _WIDE_BYTES // 2)
        ):
            break
    else:
        return
    first, last = (yield from _edge(exam, bad, -1)), (yield from _edge(exam, bad, 1))
    if last.end - first.start >= _WIDE_BYTES:
        exam.wide = Extent(first.start, last.end)
        raise StopError(Ending.WIDE)


def _fails(exam: Examination, offset_bytes: int) -> Steps[bool]:
    """What is known to be bad is taken to fail, and is not read."""
    if not 0 <= offset_bytes < exam.geometry.size_bytes:
        return False
    sector = exam.sector_at(offset_bytes)
    return exam.avoids(sector.start) or not (yield from exam.read(sector, "probe")).ok


def _edge(exam: Examination, bad: Extent, way: int) -> Steps[Extent]:
    """Return the last sector that fails, going down (-1) or up (1) from one that does."""
    size_bytes, _, sector_bytes = exam.geometry
    stride_bytes = round_up(max(size_bytes // _SAMPLES_PER_DISK, _WIDE_BYTES // 2), sector_bytes)
    # The nearest place that is known to read, or else the first that is off the disk.
    beyond = [at for at in exam.unlocked_at if way * (at - bad.start) > 0]
    beyond.append(round_up(size_bytes, sector_bytes) if way > 0 else -sector_bytes)
    good, failing = min(beyond, key=lambda at: way * at), bad.start
    for at in range(failing + way * stride_bytes, good, way * stride_bytes):
        if not (yield from _fails(exam, at)):
            good = at
            break
        failing = at
    while True:
        edge = yield from _walk_in(exam, good, failing)
        # The walk may have met another stretch, with a gap between the two.
        middle = exam.sector_at((failing + edge) // 2).start
        if middle == failing or (yield from _fails(exam, middle)):
            return exam.sector_at(edge)
        good = middle


def _walk_in(exam: Examination, good_bytes: int, bad_bytes: int) -> Steps[int]:
    """Return the start of the first sector that fails on the way between these two."""
    sector_bytes, way = exam.geometry.physical_bytes, 1 if bad_bytes > good_bytes else -1
    while (apart_bytes := abs(bad_bytes - good_bytes)) > sector_bytes:
        step_bytes = way * round_up(-(-apart_bytes // _STEPS_PER_ROUND), sector_bytes)
        for at in range(good_bytes + step_bytes, bad_bytes, step_bytes):
            if (yield from _fails(exam, at)):
                bad_bytes = at
                break
            good_bytes = at
    return bad_bytes


def probe_lock(exam: Examination, tries: int, unreadable: RangeSet) -> Steps[None]:
    """Read one sector of a locked range, which is in `good` afterwards if it is unlocked.

    It is another each time, since that sector may be bad, or only a part may have been unlocked.
    """
    offset_bytes = exam.piece.start + int(exam.piece.length * ((0.5 + tries * _SPREAD) % 1))
    if offset_bytes not in unreadable:
        yield from exam.read(exam.sector_at(offset_bytes), "probe")
