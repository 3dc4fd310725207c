"""Finds out what lies where a disk differs from its signatures, and has the policy sort that."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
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
    EXPLAINED,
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
from scrubd.stack.file_times import Dates, dates_of, made_at_s, why_times_lag
from scrubd.stack.files import mounts_of
from scrubd.stack.layers.mounted import layer as any_mounted
from scrubd.stack.location import Location, locate
from scrubd.stack.queries import TimeLimit

SEARCH_BYTES_MAX = 1000 * MIB  # ext4 and NTFS are asked about no more at once
_SEARCHES_MAX = 16
_PIECES_MAX, _BATCH_S = 20_000, 180.0  # after which a batch begins no further search
_SAMPLES_MAX = 2048
_SAMPLE_EVERY_SEGMENTS_MIN = 8
# If one of these cannot be seen into, it is locked, stopped, not mounted, or in trouble.
_KNOWN_LAYERS = (*content.FILESYSTEMS, "luks", "md", "lvm", "dm")
_ONE_DISK_LAYERS = ("partition", "loop", "luks", *content.DATED)
_UNKNOWN_KINDS: dict[str, PieceKind] = {"swap": "swap", "device": "raw"}
_JOURNAL_OR_SUPERBLOCK = ("the journal of ", "a superblock of ", "the group descriptors of ")
# Swapping changes a file, and none of its times. Those of a system that is not running go by name.
_SWAP_NAMES = ("swapfile", "swap.img", "pagefile.sys", "swapfile.sys", "hiberfil.sys")


def sort_on_disk(device_path: str, found: Differences, time_limit_s: float) -> list[Sorted]:
    """Sort all of them, batch by batch. This reads metadata, as `locate` does."""
    verdicts: list[Sorted] = []
    while found.ranges:
        done_bytes, batch = sort_some(device_path, found, time_limit_s)
        verdicts += batch
        found = found.within(Extent(done_bytes, max(found.ranges[-1].extent.end, done_bytes)))
        if any(one.verdict in EXPLAINED for one in batch):
            found.ranges[:] = [replace(one, no_write_known=False) for one in found.ranges]
    return verdicts


def sort_some(
    device_path: str, found: Differences, time_limit_s: float, give_way: GiveWay | None = None
) -> tuple[int, list[Sorted]]:
    """Sort from the start, as far as time and memory allow. Return where that is, and verdicts."""
    deadline, whole = TimeLimit(time_limit_s, give_way), Volume.at(device_path).whole
    enough_s = time.monotonic() + _BATCH_S
    swaps = set(swap_paths())
    writable = {mount.number for mount in all_mounts() if mount.writable}

    @cache
    def filesystem(volume: Volume, layer: str, *, spans_disks: bool, walked: bool) -> Filesystem:
        if walked:
            return any_mounted.filesystem(volume, layer, deadline, spans_disks=spans_disks)
        made_s = made_at_s(volume, layer, deadline)
        journaled = _has_own_journal(volume, layer, deadline)
        return Filesystem(volume.label, made_s, spans_disks, volume.number in writable, journaled)

    def piece(location: Location, dates: Dates) -> Piece:
        trail, kind = location.trail, _kind_of(location, swaps)
        way_on = trail.answer.advice if kind == "closed" else None
        what = ": ".join(filter(None, (location.what, way_on)))
        walked = trail.answer.walked
        if not (walked or trail.answer.layer in content.FILESYSTEMS) or kind == "closed":
            return Piece(location.extent, kind, what)
        layers = trail.layers[:-1] if walked else trail.layers
        spans_disks = any(layer.type not in _ONE_DISK_LAYERS for layer in layers)
        own = filesystem(trail.volume, trail.answer.layer, spans_disks=spans_disks, walked=walked)
        paths, is_central = tuple(location.paths), what.startswith(_JOURNAL_OR_SUPERBLOCK)
        return Piece(
            location.extent, kind, what, paths, dates, own, is_central, why_times_lag(trail)
        )

    def pieces_in(ranges: RangeSet) -> list[Piece]:
        limits = deadline.check(), deadline.tools_give_way
        locations = locate(device_path, ranges, *limits, into_pools=False)  # which move old data
        return list(map(piece, locations, dates_of(locations, deadline)))

    vague = RangeSet.of(one.extent for one in found.ranges if not one.exact)
    sampled = _sample(vague, found, pieces_in)
    for one in sampled:
        vague.remove(one.extent)
    exact = (one.extent.widened(found.segment_bytes) for one in found.ranges if one.exact)
    pieces: list[Piece] = []
    done_bytes, asked_bytes = found.ranges[-1].extent.end, 0
    for batch in _batches(RangeSet.of([*vague, *exact]), found.segment_bytes):
        if pieces and (len(pieces) > _PIECES_MAX or time.monotonic() > enough_s):
            done_bytes = batch[0].start
            break
        # A sector more on each side shows whether a file goes on.
        wider = (Extent(start - SECTOR_BYTES, end + SECTOR_BYTES) for start, end in batch)
        ranges = RangeSet.of(one.clipped(Extent(asked_bytes, whole.end)) for one in wider)
        _join(pieces, pieces_in(ranges))
        asked_bytes = min(batch[-1].end + SECTOR_BYTES, whole.end)
    sampled = [one for one in sampled if one.extent.start < done_bytes]
    found = found.within(Extent(0, done_bytes))
    return done_bytes, sort_differences(found, pieces, time.time(), sampled)


def _join(pieces: list[Piece], more: list[Piece]) -> None:
    """A file may go on from one search into the next."""
    if pieces and more and pieces[-1].extent.end == more[0].extent.start:
        both = Extent(pieces[-1].extent.start, more[0].extent.end)
        if replace(pieces[-1], extent=both) == replace(more[0], extent=both):
            more[0] = replace(pieces.pop(), extent=both)
    pieces += more


def unjudged_formats(device_path: str, time_limit_s: float) -> list[str]:
    """Return the parts of a disk whose files scrubd cannot name as it is. This asks only blkid."""
    volume, deadline = Volume.at(device_path), TimeLimit(time_limit_s)
    windows = [part.window for part in volume.partitions()] or [volume.whole]
    middles = [round_down((start + end) // 2, SECTOR_BYTES) for start, end in windows]
    sectors = RangeSet.of(Extent(at, at + SECTOR_BYTES) for at in middles)
    tops = dict.fromkeys(trail.volume for trail in climb(volume, sectors, deadline, contents=False))
    layers = {top: content.choose(with_traps(top, deadline), deadline)[0] for top in tops}
    parts = []
    for top, layer in layers.items():
        if layer == "device":
            parts.append(f"{top.label}, which holds no known format")
        elif layer in any_mounted.LAYER.formats and not mounts_of(top).mounts:
            parts.append(f"the {layer} on {top.label} while it is not mounted")
        elif layer not in (*_KNOWN_LAYERS, "swap", "partition") and not mounts_of(top).mounts:
            parts.append(f"the {layer} on {top.label}")
    return parts


def is_closed(location: Location) -> bool:
    """Say whether scrubd cannot see what lies there now, but could another time."""
    return location.trail.answer.is_unseen and location.trail.answer.layer in _KNOWN_LAYERS


def _has_own_journal(volume: Volume, layer: str, deadline: TimeLimit) -> bool:
    if layer == "xfs" and mounts_of(volume).mounts:
        return False  # without rmapbt, the kernel does not tell its journal from other metadata
    with suppress(ScrubdError, OSError, ValueError, LookupError):
        if ask := content.layer_called(layer).has_own_journal:
            return ask(volume, deadline)
    return False


def _kind_of(location: Location, swaps: set[str]) -> PieceKind:
    layer = location.trail.answer.layer
    if location.trail.answer.is_unseen:
        return "closed" if is_closed(location) else _UNKNOWN_KINDS.get(layer, "foreign")
    if location.kind == "file":
        names = map(os.path.basename, location.paths)
        is_swap = swaps.intersection(location.paths) or any(n in _SWAP_NAMES for n in names)
        return "swap" if is_swap else "file"
    if location.kind in ("free", "unknown"):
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


def _batches(ranges: RangeSet, segment_bytes: int) -> Iterator[list[Extent]]:
    batch: list[Extent] = []
    size_bytes, most_bytes = 0, round_down(SEARCH_BYTES_MAX, segment_bytes) or segment_bytes
    for part in (part for one in ranges for part in cut(one, most_bytes, one.start)):
        if size_bytes + part.length > most_bytes:
            yield batch
            batch, size_bytes = [], 0
        batch.append(part)
        size_bytes += part.length
    if batch:
        yield batch
