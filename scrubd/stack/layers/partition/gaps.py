"""Space that no layer keeps a record of: between partitions, and after a filesystem's end.

Boot loaders, lost partitions and other systems' labels lie in such gaps. So one counts as unused
only if it is blank, as far as samples of it and the surroundings of the places in question show.
"""

from collections.abc import Iterator

from scrubd.core.proof import Check, failed, not_shown, proven
from scrubd.core.ranges import Extent, RangeSet, round_down
from scrubd.core.units import KIB, MIB
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume
from scrubd.stack.answers import Answer, Vacancy, cut
from scrubd.stack.free_space import vacant
from scrubd.stack.layers.partition.table import read_part
from scrubd.stack.queries import TimeLimit

_PIECE_BYTES, _PAGE_BYTES = 64 * KIB, 4 * KIB
_END_BYTES = 2 * MIB  # a partition starts within so much of a gap's start
_NEAR_BYTES = 256 * KIB
_SAMPLES = 32
_FAILURES_MAX = 8  # each can cost the drive half a minute
_LOOK = "find out what put it there (wipefs and testdisk can tell), and back that up"


def is_blank(data: bytes) -> bool:
    """Drives give zeros for what was never written or was erased, and some flash gives ones."""
    return not data.strip(b"\0") or not data.strip(b"\xff")


def blank(volume: Volume, gap: Extent, asked: list[Extent], deadline: TimeLimit) -> Check:
    """What is `asked` about may be unreadable, so it is read only if it is all of the gap."""
    sample = _sample(gap, asked)
    for extent in asked if asked != [gap] else ():
        sample.remove(extent)
    waiting = [piece for extent in sample for piece in cut(extent, _PIECE_BYTES)]
    failures, is_seen = 0, False
    with Device(volume.path) as device:
        while waiting and failures < _FAILURES_MAX:
            deadline.check()
            piece = waiting.pop()
            data = read_part(device, volume, piece.start, piece.length)
            if not is_blank(data):
                return failed("unused", f"there is data near it, so it may be in use; {_LOOK}")
            is_seen |= bool(data)
            failures += not data
            if not data and piece.length > _PAGE_BYTES:
                waiting += cut(piece, _PAGE_BYTES)
    if waiting or not is_seen:
        return not_shown("unused", "too little around it can be read to tell; back up the disk")
    return proven("unused", "nothing lists it as used, and the space around it is blank")


def _sample(gap: Extent, asked: list[Extent]) -> RangeSet:
    places = [Extent(gap.start, gap.start + _END_BYTES), Extent(gap.end - _END_BYTES, gap.end)]
    places += [Extent(at - _NEAR_BYTES, at + _NEAR_BYTES) for extent in asked for at in extent]
    for share in range(_SAMPLES):
        start = round_down(gap.start + gap.length * share // _SAMPLES, _PIECE_BYTES)
        places.append(Extent(start, start + _PIECE_BYTES))
    return RangeSet.of(place.clipped(gap) for place in places)


def after_filesystem(
    volume: Volume,
    layer: str,
    gap: Extent,
    block_bytes: int,
    clean: Check,
    ranges: RangeSet,
    deadline: TimeLimit,
) -> Iterator[Answer]:
    if not (asked := ranges.within(gap)):
        return
    what = f"space after the end of the {layer} on {volume.label}"
    if gap.length < block_bytes:
        unused = proven("unused", "it is the rest of the device, too short for a block")
    else:
        unused = blank(volume, gap, asked, deadline)
    yield from vacant(asked, layer if unused.holds else "device", what, Vacancy(clean, unused))
