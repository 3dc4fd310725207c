"""Sorts what differs from a parity file: the owner's writes, and what no write explains."""

import os
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import KIB
from scrubd.linux.mounts import all_mounts
from scrubd.linux.volume import Volume
from scrubd.policy.differences import EXPLAINED, ChangedBlocks, Difference, Differences, Signed
from scrubd.protect.differences import SEARCH_BYTES_MAX, sort_on_disk
from scrubd.protect.parity.file.fileformat import ParityHeader
from scrubd.protect.parity.file.moves import moved_here
from scrubd.protect.parity.file.report import LOST, ParityReport
from scrubd.protect.parity.file.source import Source
from scrubd.protect.parity.layout import BLOCK_BYTES, SECTOR_BYTES
from scrubd.stack.climb import Trail, climb, with_traps
from scrubd.stack.files import mounts_of
from scrubd.stack.layers.ext4.layer import EXT
from scrubd.stack.location import TIME_LIMIT_S, Location, locate
from scrubd.stack.queries import TimeLimit, probe

_MOVED_MIN = 128 * KIB + 1  # in bytes; one stray write could spoil a smaller file throughout
# Once one of these has been mounted for writing and unmounted, its first block is another.
_MARK_THEIR_USE = (*EXT, "xfs")


class Unexplained(NamedTuple):
    extent: Extent
    what: str  # lies there
    path: str | None = None  # of the file, once its filesystem is unmounted
    is_seen: bool = True  # scrubd knows the format there, and can see into it
    differs_throughout: bool = False  # as it would if a defragmenter had moved it here
    may_be_moved: bool = False  # no part of it but zeros is known to have stayed


@dataclass(frozen=True)
class ChangesSinceMade:
    lost: RangeSet  # since the parity was made
    unexplained: list[Unexplained]  # it reads, but differs
    has_writes: bool  # some differences are explained

    @property
    def need_the_file(self) -> bool:
        return bool(self.lost or self.unexplained)


def sort_changes(
    device: str, header: ParityHeader, report: ParityReport, source: Source
) -> ChangesSinceMade:
    """This reads metadata, as `locate` does, and free space if a small file may have been moved."""
    volume = Volume.at(device)
    lost = RangeSet.of(
        part
        for damage in report.damaged
        if damage.cause in LOST
        for part in report.left_out.gaps(damage.extent)
    )
    exact, vague = _differing(header, report, volume.whole)
    differing = RangeSet.of([*exact, *vague])
    if not differing and report.unchecked and report.columns_differ:
        what = "the part of the disk whose signatures are damaged"
        unseen = [Unexplained(extent, what, is_seen=False) for extent in report.unchecked]
        return ChangesSinceMade(lost, unseen, has_writes=False)
    if not differing:
        return ChangesSinceMade(lost, [], has_writes=False)
    suspect = unused_parts(device, header, report)
    try:
        for one in sort_on_disk(device, _differences(header, report, exact, vague), TIME_LIMIT_S):
            if one.verdict not in EXPLAINED:
                suspect.add(one.extent)
    except ScrubdError:
        suspect = differing
    has_writes = any(map(suspect.gaps, differing))
    suspect = RangeSet.of(part for one in suspect for part in differing.within(one))
    unexplained = _named(device, suspect, report.blank)
    if has_writes and not lost:
        moved = moved_here(source, report, [one.extent for one in unexplained if one.may_be_moved])
        unexplained = [one for one in unexplained if one.extent not in moved]
    return ChangesSinceMade(lost, unexplained, has_writes)


def _differing(
    header: ParityHeader, report: ParityReport, whole: Extent
) -> tuple[RangeSet, RangeSet]:
    """Return the sectors that are known to differ, and the segments that differ somewhere."""
    changed = [damage for damage in report.damaged if damage.cause not in LOST]
    segments = [*(damage.extent for damage in changed if not damage.rebuildable), *report.unlisted]
    vague = RangeSet.of(one.widened(header.layout.segment_bytes).clipped(whole) for one in segments)
    exact = RangeSet.of(p for damage in changed for p in vague.gaps(damage.extent.clipped(whole)))
    return exact, vague


def _differences(
    header: ParityHeader, report: ParityReport, exact: RangeSet, vague: RangeSet
) -> Differences:
    """In doubt a file counts as old and as not moved, since that keeps the parity that cures it."""
    unknown = RangeSet.of([*exact, *vague, *report.unchecked])
    at_s, whole = header.begun_s.latest, not report.unchecked
    found = Differences(header.layout.segment_bytes, [], whole=whole, moved_bytes_min=_MOVED_MIN)
    for extent, cause, _ in report.damaged:
        if cause == "zeroed":
            found.are_zeros.add(extent)
        for part in report.left_out.gaps(extent) if cause in LOST else ():
            unknown.add(part)
    disk = Difference(Extent(0, header.layout.disk_bytes), Signed(at_s, at_s), no_write_known=whole)
    blank = [part for extent in report.blank for part in vague.gaps(extent)]
    found.add_blocks(disk, ChangedBlocks(list(exact), blank, list(report.were_blank)))
    ranges = [*found.ranges, *(replace(disk, extent=extent) for extent in vague)]
    for one in ranges:
        unknown.add(one.extent)
    found.ranges[:] = [
        replace(
            one,
            matches_before=one.extent.start - 1 not in unknown,
            matches_after=one.extent.end not in unknown,
        )
        for one in sorted(ranges, key=lambda one: one.extent)
    ]
    return found


def _locate_round(device: str, ranges: RangeSet) -> list[Location]:
    """A sector more on each side shows whether a file goes on."""
    whole = Volume.at(device).whole
    wider = (Extent(start - SECTOR_BYTES, end + SECTOR_BYTES) for start, end in ranges)
    return locate(device, [extent.clipped(whole) for extent in wider]) if ranges else []


def unused_parts(device: str, header: ParityHeader, report: ParityReport) -> RangeSet:
    """Return the differences that lie in filesystems which nobody has mounted for writing since.

    Times cannot show this of metadata, and rot in a folder is as grave as rot in a file.
    """
    volume, deadline = Volume.at(device), TimeLimit(TIME_LIMIT_S)
    exact, vague = _differing(header, report, volume.whole)
    differing = RangeSet.of([*exact, *vague])
    unknown = report.not_matching(header.layout.segment_bytes)
    writable = {mount.number for mount in all_mounts() if mount.writable}
    by_volume: dict[Volume, list[Trail]] = defaultdict(list)
    for trail in climb(volume, differing, deadline, contents=False):
        by_volume[trail.volume].append(trail)
    unused = RangeSet()
    for top, trails in by_volume.items():
        if any(layer.type != "partition" for trail in trails for layer in trail.layers[:-1]):
            continue  # its first block may be on another disk
        first_block = Extent(0, BLOCK_BYTES).shifted(-trails[0].layers[-1].shift_bytes)
        if top.number in writable or top.loops() or unknown.within(first_block):
            continue
        with suppress(ScrubdError, OSError):
            if (
                not top.partitions()
                and probe(with_traps(top, deadline), deadline) in _MARK_THEIR_USE
            ):
                for trail in trails:
                    unused.add(trail.extent)
    return unused


def _named(device: str, ranges: RangeSet, blank: RangeSet) -> list[Unexplained]:
    """Say what lies there. Free space is left out, since no data is lost with it."""
    if ranges.size_bytes > SEARCH_BYTES_MAX:
        return [Unexplained(extent, "a large part of the disk", is_seen=False) for extent in ranges]
    return [
        Unexplained(
            part,
            one.what,
            _inner_path(one),
            is_seen=one.kind != "unknown",
            differs_throughout=one.kind == "file" and not ranges.gaps(one.extent),
            may_be_moved=one.kind == "file" and not any(map(blank.gaps, ranges.gaps(one.extent))),
        )
        for one in _locate_round(device, ranges)
        for part in ranges.within(one.extent)
        if one.kind != "free"
    ]


def _inner_path(location: Location) -> str | None:
    answer = location.trail.answer
    if answer.kind != "file":
        return None
    mounted = mounts_of(location.trail.volume)
    inner = (
        os.path.normpath(f"{mount.root.rstrip('/')}/{os.path.relpath(path, mount.point)}")
        for path in answer.paths
        for mount in mounted.mounts
        if os.path.commonpath((path, mount.point)) == mount.point
    )
    return next(iter(answer.unmounted_paths), None) or next(inner, None)
