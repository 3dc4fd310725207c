"""Finds out what lies where a disk differs from its signatures, and has the policy sort that."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from itertools import pairwise

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet, round_down, round_up
from scrubd.core.units import MIB
from scrubd.linux.block import SECTOR_BYTES
from scrubd.linux.mounts import all_mounts, swap_paths
from scrubd.linux.tools import GiveWay
from scrubd.linux.volume import Volume
from scrubd.policy.differences import (
    Age,
    Differences,
    Filesystem,
    Piece,
    PieceKind,
    Sorted,
    age_of,
    is_made_since,
)
from scrubd.policy.sorter import sort_differences
from scrubd.stack import content
from scrubd.stack.answers import cut
from scrubd.stack.climb import climb, with_traps
from scrubd.stack.file_times import Dates, dates_of, made_at_s
from scrubd.stack.location import Location, locate
from scrubd.stack.queries import TimeLimit

SEARCH_BYTES_MAX = 1000 * MIB  # ext4 and NTFS are asked about no more at once
_SEARCHES_MAX = 16
_SAMPLES_MAX = 2048
_SAMPLE_EVERY_SEGMENTS_MIN = 8
# If one of these cannot be seen into, it is locked, stopped, not mounted, or in trouble.
_KNOWN_LAYERS = (*content.FILESYSTEMS, "luks", "md", "lvm", "dm")
_ONE_DISK_LAYERS = ("partition", "loop", "luks", *content.DATED)
_UNKNOWN_KINDS: dict[str, PieceKind] = {"swap": "swap", "device": "raw"}
_JOURNAL_OR_SUPERBLOCK = ("the journal of ", "a superblock of ", "the group descriptors of ")
# Swapping changes a file, and none of its times. Those of a system that is not running go by name.
_SWAP_NAMES = ("swapfile", "swap.img", "pagefile.sys", "swapfile.sys", "hiberfil.sys")


def sort_on_disk(
    device_path: str, found: Differences, time_limit_s: float, give_way: GiveWay | None = None
) -> list[Sorted]:
    """This reads metadata, as `locate` does."""
    deadline, whole = TimeLimit(time_limit_s, give_way), Volume.at(device_path).whole
    swaps = set(swap_paths())
    writable = {mount.number for mount in all_mounts() if mount.writable}

    @cache
    def filesystem(volume: Volume, layer: str, *, spans_disks: bool) -> Filesystem:
        made_s = made_at_s(volume, layer, deadline)
        journaled = _has_own_journal(volume, layer, deadline)
        return Filesystem(volume.label, made_s, spans_disks, volume.number in writable, journaled)

    def piece(location: Location, dates: Dates) -> Piece:
        trail, kind = location.trail, _kind_of(location, swaps)
        way_on = trail.answer.advice if kind == "closed" else None
        what = ": ".join(filter(None, (location.what, way_on)))
        if trail.answer.layer not in content.FILESYSTEMS or kind == "closed":
            return Piece(location.extent, kind, what)
        spans_disks = any(layer.type not in _ONE_DISK_LAYERS for layer in trail.layers)
        own = filesystem(trail.volume, trail.answer.layer, spans_disks=spans_disks)
        paths, is_central = tuple(location.paths), what.startswith(_JOURNAL_OR_SUPERBLOCK)
        return Piece(location.extent, kind, what, paths, dates, own, is_central)

    def pieces_in(ranges: RangeSet) -> list[Piece]:
        pieces: list[Piece] = []
        for batch in _batches(ranges):
            locations = locate(device_path, batch, deadline.check(), deadline.tools_give_way)
            pieces += map(piece, locations, dates_of(locations, deadline))
        return pieces

    ranges = RangeSet.of(difference.extent for difference in found.ranges)
    sampled = _sample(ranges, found, pieces_in)
    for one in sampled:
        ranges.remove(one.extent)
    wider = (Extent(start - SECTOR_BYTES, end + SECTOR_BYTES) for start, end in ranges)
    pieces = pieces_in(RangeSet.of(extent.clipped(whole) for extent in wider))
    return sort_differences(found, pieces, time.time(), sampled)


def unjudged_formats(device_path: str, time_limit_s: float) -> list[str]:
    """Return the parts of a disk whose files scrubd can never name. This asks only blkid."""
    volume, deadline = Volume.at(device_path), TimeLimit(time_limit_s)
    windows = [part.window for part in volume.partitions()] or [volume.whole]
    middles = [round_down((start + end) // 2, SECTOR_BYTES) for start, end in windows]
    sectors = RangeSet.of(Extent(at, at + SECTOR_BYTES) for at in middles)
    tops = dict.fromkeys(trail.volume for trail in climb(volume, sectors, deadline, contents=False))
    layers = {top.label: content.choose(with_traps(top, deadline), deadline)[0] for top in tops}
    return [
        f"{label}, which holds no known format" if layer == "device" else f"the {layer} on {label}"
        for label, layer in layers.items()
        if layer not in (*_KNOWN_LAYERS, "swap", "partition")
    ]


def is_closed(location: Location) -> bool:
    """Say whether scrubd cannot see what lies there now, but could another time."""
    return location.kind == "unknown" and location.trail.answer.layer in _KNOWN_LAYERS


def _has_own_journal(volume: Volume, layer: str, deadline: TimeLimit) -> bool:
    with suppress(ScrubdError, OSError, ValueError, LookupError):
        if ask := content.layer_called(layer).has_own_journal:
            return ask(volume, deadline)
    return False


def _kind_of(location: Location, swaps: set[str]) -> PieceKind:
    layer = location.trail.answer.layer
    if location.kind == "unknown":
        return "closed" if is_closed(location) else _UNKNOWN_KINDS.get(layer, "foreign")
    if location.kind == "file":
        names = map(os.path.basename, location.paths)
        is_swap = swaps.intersection(location.paths) or any(n in _SWAP_NAMES for n in names)
        return "swap" if is_swap else "file"
    if location.kind == "free":
        return "free"
    return "folder" if location.paths else "metadata"


def _sample(
    ranges: RangeSet, found: Differences, pieces_in: Callable[[RangeSet], list[Piece]]
) -> list[Sorted]:
    """Return verdicts on the parts of large differences that lie between samples of new data.

    Each search reads all inodes, and a terabyte of new files would take a thousand searches.
    """
    if ranges.size_bytes <= SEARCH_BYTES_MAX:
        return []
    step_bytes = round_up(ranges.size_bytes // _SAMPLES_MAX + 1, found.segment_bytes)
    step_bytes = max(step_bytes, _SAMPLE_EVERY_SEGMENTS_MIN * found.segment_bytes)
    spans = [Extent(*ends) for extent in ranges for ends in pairwise(range(*extent, step_bytes))]
    sectors = RangeSet.of(Extent(at, at + SECTOR_BYTES) for span in spans for at in span)
    paths = {}
    for piece in pieces_in(sectors):
        signed = found.at(piece.extent.start).signed
        is_new = age_of(piece, signed, time.time()) is Age.NEW or (
            is_made_since(signed, piece.filesystem, time.time())
            and piece.extent.start in found.were_zeros
        )
        if piece.kind == "free" or is_new:
            paths[piece.extent.start] = piece.paths
    between_writes = [span for span in spans if span.start in paths and span.end in paths]
    in_one_file = RangeSet.of(s for s in between_writes if () != paths[s.start] == paths[s.end])
    verdicts = [Sorted(extent, "written") for extent in in_one_file]
    if ranges.size_bytes - in_one_file.size_bytes <= _SEARCHES_MAX * SEARCH_BYTES_MAX:
        return verdicts
    rest = RangeSet.of(part for span in between_writes for part in in_one_file.gaps(span))
    reason = "it lies amid so many writes that only samples of it were looked up"
    return verdicts + [Sorted(extent, "not compared", reason=reason) for extent in rest]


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
