"""Finds out what lies where a disk differs from its signatures, and has the policy sort that."""

import time
from collections.abc import Callable, Iterator
from itertools import pairwise

from scrubd.core.ranges import Extent, RangeSet, round_up
from scrubd.linux.block import SECTOR_BYTES
from scrubd.linux.layers.queries import TimeLimit
from scrubd.linux.layers.volume import Volume
from scrubd.linux.tools import GiveWay
from scrubd.locate.answers import cut
from scrubd.locate.file_times import Dates, dates_of
from scrubd.locate.location import Location, locate
from scrubd.policy.differences import Age, Differences, Piece, Sorted, age_of, sort_differences
from scrubd.units import MIB

SEARCH_BYTES_MAX = 1000 * MIB  # ext4 and NTFS are asked about no more at once
_SEARCHES_MAX = 16
_SAMPLES_MAX = 2048
_SAMPLE_EVERY_SEGMENTS_MIN = 8
# If one of these cannot be seen into, it is locked, stopped, not mounted, or in trouble.
_KNOWN_LAYERS = ("ext2", "ext3", "ext4", "xfs", "btrfs", "ntfs", "luks", "md", "lvm", "dm")
_ONE_DISK_LAYERS = ("partition", "loop", "luks", "ext2", "ext3", "ext4", "xfs", "ntfs")


def sort_on_disk(
    device_path: str, found: Differences, time_limit_s: float, give_way: GiveWay | None = None
) -> list[Sorted]:
    """This reads metadata, as `locate` does."""
    deadline, whole = TimeLimit(time_limit_s, give_way), Volume.at(device_path).whole

    def pieces_in(ranges: RangeSet) -> list[Piece]:
        pieces: list[Piece] = []
        for batch in _batches(ranges):
            locations = locate(device_path, batch, deadline.check(), deadline.tools_give_way)
            pieces += map(_piece, locations, dates_of(locations, deadline))
        return pieces

    ranges = RangeSet.of(difference.extent for difference in found.ranges)
    written = _sample(ranges, found, pieces_in)
    for extent in written:
        ranges.remove(extent)
    wider = (Extent(start - SECTOR_BYTES, end + SECTOR_BYTES) for start, end in ranges)
    pieces = pieces_in(RangeSet.of(extent.clipped(whole) for extent in wider))
    return sort_differences(found, pieces, time.time(), written)


def _sample(
    ranges: RangeSet, found: Differences, pieces_in: Callable[[RangeSet], list[Piece]]
) -> RangeSet:
    """Return the parts of large differences that samples show to be written.

    Each search reads all inodes, and a terabyte of new files would take a thousand searches.
    """
    if ranges.size_bytes <= SEARCH_BYTES_MAX:
        return RangeSet()
    step_bytes = round_up(ranges.size_bytes // _SAMPLES_MAX + 1, found.segment_bytes)
    step_bytes = max(step_bytes, _SAMPLE_EVERY_SEGMENTS_MIN * found.segment_bytes)
    spans = [Extent(*ends) for extent in ranges for ends in pairwise(range(*extent, step_bytes))]
    sectors = RangeSet.of(Extent(at, at + SECTOR_BYTES) for span in spans for at in span)
    paths = {}
    for piece in pieces_in(sectors):
        if age_of(piece, found.at(piece.extent.start).signed, time.time()) in (Age.NEW, Age.FREE):
            paths[piece.extent.start] = piece.paths
    between_writes = [span for span in spans if span.start in paths and span.end in paths]
    in_one_file = RangeSet.of(s for s in between_writes if () != paths[s.start] == paths[s.end])
    if ranges.size_bytes - in_one_file.size_bytes <= _SEARCHES_MAX * SEARCH_BYTES_MAX:
        return in_one_file
    # This overlooks an old file only if all of it differs, and it lies between two new ones.
    return RangeSet.of(between_writes)


def _batches(ranges: RangeSet) -> Iterator[list[Extent]]:
    batch: list[Extent] = []
    size_bytes = 0
    for part in (part for one in ranges for part in cut(one, SEARCH_BYTES_MAX, one.start)):
        if size_bytes + part.length > SEARCH_BYTES_MAX:
            yield batch
            batch, size_bytes = [], 0
        batch.append(part)
        size_bytes += part.length
    if batch:
        yield batch


def _piece(location: Location, dates: Dates) -> Piece:
    trail, extent = location.trail, location.extent
    if location.kind == "unknown" and trail.answer.layer in _KNOWN_LAYERS:
        return Piece(
            extent, "closed", ": ".join(filter(None, (location.what, trail.answer.advice)))
        )
    if location.kind == "unknown":
        return Piece(extent, "foreign", location.what)
    if location.kind not in ("file", "free"):
        return Piece(extent, "metadata")
    spans_disks = any(layer.type not in _ONE_DISK_LAYERS for layer in trail.layers)
    if location.kind == "free":
        return Piece(extent, "free", spans_disks=spans_disks)
    return Piece(extent, "file", "", tuple(location.paths), *dates, spans_disks)
