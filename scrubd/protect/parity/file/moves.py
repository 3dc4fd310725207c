"""Proves that a small file was moved, by finding its bytes at the place that it has left.

Such a file differs throughout and has its old times, just as after a stray write. But a stray
write brings bytes that lay nowhere else.
"""

from contextlib import suppress

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import MIB
from scrubd.protect.parity.file.columns import sector_hashes
from scrubd.protect.parity.file.report import ParityReport
from scrubd.protect.parity.file.source import Source
from scrubd.protect.parity.layout import SECTOR_BYTES
from scrubd.stack.answers import cut
from scrubd.stack.location import locate

_WANTED_BYTES_MAX = 64 * MIB
_SEARCHES_MAX = 64
# Any place may hold one byte over and over, so that shows nothing.
_PLAIN = {hash(bytes([byte]) * SECTOR_BYTES) for byte in range(256)}


def moved_here(source: Source, report: ParityReport, places: list[Extent]) -> set[Extent]:
    """Return the places whose bytes were overwritten elsewhere, or still lie in free space."""
    source, held = Source(source.scan), dict[Extent, set[int]]()
    if sum(place.length for place in places) > _WANTED_BYTES_MAX:
        return set()
    wanted: set[int] = set()
    with suppress(ScrubdError):  # what has not been found stays unexplained
        for place in places:
            if telling := set(_hashes(source, place).values()) - _PLAIN:
                held[place] = telling
                wanted |= telling - report.overwritten
        _strike_out_free(source, wanted, RangeSet.of(places))
    return {place for place, telling in held.items() if not telling & wanted}


def _hashes(source: Source, extent: Extent) -> dict[int, int]:
    """Return those of its sectors by their offsets, or none if it is all zeros."""
    whole = extent.widened(source.geometry.logical_bytes)
    data = bytes(source.read(whole).data or b"")[slice(*extent.shifted(-whole.start))]
    return dict(zip(range(*extent, SECTOR_BYTES), sector_hashes(data), strict=False))


def _strike_out_free(source: Source, wanted: set[int], places: RangeSet) -> None:
    """Read the disk until all that is wanted has been found in free space."""
    searches = 0
    for segment in cut(Extent(0, source.geometry.size_bytes), MIB):
        if not wanted or searches == _SEARCHES_MAX:
            return
        hashes = _hashes(source, segment)
        if twins := [at for at, one in hashes.items() if one in wanted and at not in places]:
            searches += 1
            sectors = RangeSet.of(Extent(at, at + SECTOR_BYTES) for at in twins)
            found = locate(source.scan.device.path, sectors)
            free = RangeSet.of(one.extent for one in found if one.kind == "free")
            wanted -= {hashes[at] for at in twins if at in free}
