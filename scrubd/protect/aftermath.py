"""Tells whether the data that a `corrupt` finding was about is still there.

A restored file seldom lands on its old blocks, so the old signature may never match again. And
a file's times change for many reasons that leave the damage in it. So when a finding is located,
each of its segments gets a mark: a CRC of what the files there hold. Once that differs, one of
those files has been rewritten, replaced or deleted.
"""

import os
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from scrubd.core.findings import Finding
from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux.io.device import Device
from scrubd.policy.differences import FileTimes
from scrubd.protect.differences import is_closed
from scrubd.stack.answers import cut
from scrubd.stack.file_times import dates_of
from scrubd.stack.location import Location
from scrubd.stack.queries import TimeLimit

_MARKED_SEGMENTS_MAX = 1024


class _Held(NamedTuple):
    """A part of a file that is older than the finding."""

    extent: Extent
    times: tuple[FileTimes, ...]


class Aftermath:
    """`avoided` is never read. `segment_bytes` is the most that is read at once."""

    def __init__(
        self, device: Device, segment_bytes: int, avoided: RangeSet, deadline: TimeLimit
    ) -> None:
        self._device, self._segment_bytes = device, segment_bytes
        self._avoided, self._deadline = avoided, deadline

    def marks(self, finding: Finding, locations: Sequence[Location]) -> list[tuple[int, int, int]]:
        """Return the start, the end and the mark of each segment that holds files."""
        if finding.extent.length > _MARKED_SEGMENTS_MAX * self._segment_bytes:
            return []
        held = self._held(finding, locations)
        segments = [one for one in cut(finding.extent, self._segment_bytes) if _in(held, one)]
        marked = ((segment, self._mark(held, segment)) for segment in segments)
        return [(*segment, mark) for segment, mark in marked if mark is not None]

    def gone(self, finding: Finding, now: Sequence[Location], *, written: bool) -> list[Extent]:
        """Return the parts of a finding whose damaged data is no longer there.

        `now` is what lies there. `written` says that the disk may have been written since.
        """
        hidden = RangeSet.of(one.extent for one in now if is_closed(one))
        held = self._held(finding, now)
        # After an erasure no file can be named, but neither can one where a dock shifts the table.
        unnamed = [_Held(one.extent, ()) for one in now if one.kind == "unknown"]
        marks = {Extent(*at): mark for *at, mark in finding.locations[0].marks}
        gone = [
            segment.clipped(finding.extent)
            for segment, mark in marks.items()
            if segment.overlaps(finding.extent)
            and not hidden.within(segment)
            and self._mark(held + unnamed, segment) not in (mark, None)
        ]
        files = [site.extent for site in finding.locations if site.kind == "file"]
        unmarked = RangeSet.of(marks).gaps(finding.extent)  # such as a segment with a bad sector
        for segment in (each for part in unmarked for each in cut(part, self._segment_bytes)):
            named = [one for one in files if one.overlaps(segment)]
            parts = (
                one.clipped(segment) for one in named or [h.extent for h in _in(held, segment)]
            )
            seen = [part for part in parts if not hidden.within(part)]
            if not all(self._is_as_found(finding, held, part) for part in seen):
                gone.append(segment)
        # Where no file can be named, the owner's word is taken, unless nothing can have changed.
        in_use = RangeSet.of(one.extent for one in now if one.kind != "free")
        with_files = (
            one.widened(self._segment_bytes) for one in [*files, *(h.extent for h in held)]
        )
        fileless = RangeSet.of([*marks, *with_files]).gaps(finding.extent)
        written |= finding.lacks_data  # such a finding is newer than the write that it is about
        return gone + [part for part in fileless if written or not in_use.within(part)]

    def _held(self, finding: Finding, locations: Sequence[Location]) -> list[_Held]:
        files = [one for one in locations if one.kind == "file"]
        return [
            _Held(file.extent, dates)
            for file, dates in zip(files, dates_of(files, self._deadline), strict=True)
            if min((times.created_s for times in dates), default=0) <= finding.found_unix_s
        ]

    def _mark(self, held: list[_Held], segment: Extent) -> int | None:
        """Return None if some of it cannot be read."""
        mark = 0
        for part in RangeSet.of(one.extent.clipped(segment) for one in _in(held, segment)):
            for data in self._contents(part):
                if data is None:
                    return None
                mark = zlib.crc32(data, zlib.crc32(repr(tuple(part)).encode(), mark))
        return mark

    def _is_as_found(self, finding: Finding, held: list[_Held], extent: Extent) -> bool:
        """With no mark, go by the ctime. Giving a sector up moves that too, but leaves zeros."""
        there = _in(held, extent)
        changed_s = max((times.changed_s for one in there for times in one.times), default=0)
        if not there or changed_s <= finding.found_unix_s:
            return bool(there)
        return all(data is None or not any(data) for data in self._contents(extent))

    def _contents(self, extent: Extent) -> Iterator[bytes | None]:
        sector_bytes = self._device.geometry.logical_bytes
        for piece in cut(extent, self._segment_bytes):
            sectors = piece.widened(sector_bytes)
            self._deadline.check()
            data = None if self._avoided.within(sectors) else self._device.read(sectors).data
            yield None if data is None else bytes(data[slice(*piece.shifted(-sectors.start))])


def is_renamed(finding: Finding, now: Sequence[Location]) -> bool:
    """Say whether a finding names a file that no longer lies there, such as a restored one."""
    if not finding.locations[0].marks or any(one.kind == "unknown" for one in now):
        return False
    then = [path for site in finding.locations for path in site.files]
    paths = [path for one in now for path in one.paths]
    return not set(map(os.path.basename, then)) <= set(map(os.path.basename, paths))


def _in(held: list[_Held], extent: Extent) -> list[_Held]:
    return [one for one in held if one.extent.overlaps(extent)]
