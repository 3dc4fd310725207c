"""Sorts the segments that differ from their signatures, on a disk that may have been written.

A signature covers a whole segment and cannot say where in it the change is. So a segment is
corrupt only if nothing in it had a reason to change, and written only if nothing in it is old data.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Literal, NamedTuple

from scrubd.core.ranges import Extent, RangeSet

Verdict = Literal["corrupt", "written", "unclear"]
PATHS_MAX = 20
WRITEBACK_S = 300.0  # within this time a write reaches the disk; the kernel aims at 30 s


class Signed(NamedTuple):
    """When a signature was taken, in seconds since 1970."""

    at_s: float
    settled_s: float  # what was modified before this had left the kernel's cache by then


class FileTimes(NamedTuple):
    modified_s: float  # mtime, which any program may set
    changed_s: float  # ctime, which a rename or a chmod moves too
    created_s: float = 0.0  # where it is known


@dataclass(frozen=True)
class Difference:
    """Neighbouring segments that differ, and were signed at one time."""

    extent: Extent
    signed: Signed | None
    # Whether the segment next to it is known to match its signature, or there is none.
    matches_before: bool = True
    matches_after: bool = True
    no_write_known: bool = False  # since it was signed
    stayed: bool = False  # the disk is a fixed one, and was only ever left idle


@dataclass(frozen=True)
class Differences:
    """What reading a disk has shown."""

    segment_bytes: int
    ranges: list[Difference]  # in order
    final: bool = True  # no more of this pass is to come
    whole: bool = False  # every segment of the disk was compared

    def at(self, offset_bytes: int) -> Difference:
        index = bisect_right(self.ranges, offset_bytes, key=lambda one: one.extent.start)
        return self.ranges[index - 1]


@dataclass(frozen=True)
class Piece:
    """What lies in a part of the disk now."""

    extent: Extent
    # closed: scrubd could see into it if it were unlocked or mounted; foreign: it never can.
    kind: Literal["file", "free", "metadata", "closed", "foreign"]
    what: str = ""
    paths: tuple[str, ...] = ()
    times: tuple[FileTimes, ...] = ()  # of each file that has these blocks
    filesystem_written_s: float | None = None  # by the clock of the last host that wrote to it
    spans_disks: bool = False


@dataclass(frozen=True)
class Sorted:
    extent: Extent
    verdict: Verdict
    paths: tuple[str, ...] = ()  # if it is unclear, of the files whose damage is not ruled out
    reason: str = ""  # why it is unclear
    retry: bool = False  # another search may tell, so its old signature is worth keeping


@dataclass(frozen=True)
class Tally:
    """The differences that were no corruption, since the disk last came back."""

    written: int = 0  # ranges
    written_bytes: int = 0
    unclear: int = 0
    unclear_bytes: int = 0
    unclear_paths: tuple[str, ...] = ()
    unsorted_bytes: int = 0
    problem: str | None = None  # what keeps scrubd from sorting some of them

    def plus(self, one: Sorted) -> "Tally":
        if one.verdict == "written":
            size_bytes = self.written_bytes + one.extent.length
            return replace(self, written=self.written + 1, written_bytes=size_bytes)
        return replace(
            self,
            unclear=self.unclear + 1,
            unclear_bytes=self.unclear_bytes + one.extent.length,
            unclear_paths=_some(self.unclear_paths + one.paths),
            problem=one.reason if one.retry else self.problem,
        )


class Age(Enum):
    """How a piece relates to its signature."""

    OLD = "old"
    NEW = "new"
    FREE = "free"
    TOUCHED = "touched"
    UNDATED = "undated"
    OTHER = "other"  # metadata, or what scrubd cannot see into


_REASONS = {
    Age.TOUCHED: "a file's times do not show whether its contents were modified",
    Age.UNDATED: "it is not known whether the signature or the file is older",
    Age.OTHER: "it holds metadata, which any use of a filesystem may change",
    Age.NEW: "an unmodified file shares the segment with a modified one",
    Age.FREE: "an unmodified file shares the segment with free space, which may have been used",
}
_MOVED = "no file here was modified, but defragmentation may have moved them"
_CLOCK = "the filesystem was last written by a host whose clock may be behind"


def _file_age(times: FileTimes, signed: Signed, now_s: float) -> Age:
    stamped_s = max(times.changed_s, times.created_s)
    if stamped_s > now_s:
        return Age.TOUCHED  # by a clock that is ahead, and so perhaps before it was signed
    if max(times.created_s, min(times.modified_s, times.changed_s)) >= signed.at_s:
        return Age.NEW
    modified_since = signed.settled_s <= times.modified_s <= now_s
    return Age.TOUCHED if stamped_s >= signed.settled_s or modified_since else Age.OLD


def age_of(piece: Piece, signed: Signed | None, now_s: float) -> Age:
    if piece.kind != "file":
        return Age.FREE if piece.kind == "free" else Age.OTHER
    if not (signed and piece.times):
        return Age.UNDATED
    ages = {_file_age(times, signed, now_s) for times in piece.times}
    return ages.pop() if len(ages) == 1 else Age.TOUCHED


@dataclass(frozen=True)
class _Segment:
    extent: Extent
    difference: Difference
    pieces: list[tuple[Piece, Age]]

    @property
    def ages(self) -> set[Age]:
        return {age for _, age in self.pieces}

    def first(self, kind: str) -> Piece | None:
        return next((piece for piece, _ in self.pieces if piece.kind == kind), None)

    def sorted_as(self, verdict: Verdict, reason: str = "", *, retry: bool = False) -> Sorted:
        named = (piece for piece, age in self.pieces if verdict == "written" or age is not Age.NEW)
        paths = _some([path for piece in named for path in piece.paths])
        return Sorted(self.extent, verdict, paths, reason, retry)


def _some(paths: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(paths))[:PATHS_MAX]


def sort_differences(
    found: Differences, pieces: list[Piece], now_s: float, written: RangeSet
) -> list[Sorted]:
    """Return verdicts that cover the differences, in order.

    `pieces` cover them too, in order, and a sector more on each side. Only what is already known
    to be `written` needs none.
    """
    segments = list(_segments(found, pieces, now_s, written))
    if found.whole and not written and all(map(_shows_no_write, segments)):
        # Any write through a filesystem would have changed some of its metadata as well.
        return _joined([segment.sorted_as("corrupt") for segment in segments])
    verdicts = [Sorted(extent, "written") for extent in written]
    verdicts += [_sort_by_contents(one) for one in segments if one.ages != {Age.OLD}]
    verdicts += _sort_old_files(found, segments)
    return _joined(sorted(verdicts, key=lambda one: one.extent))


def _segments(
    found: Differences, pieces: list[Piece], now_s: float, written: RangeSet
) -> Iterator[_Segment]:
    for difference in found.ranges:
        for part in written.gaps(difference.extent):
            for start in range(*part, found.segment_bytes):
                extent = Extent(start, min(start + found.segment_bytes, part.end))
                first = bisect_right(pieces, start, key=lambda piece: piece.extent.end)
                end = bisect_right(pieces, extent.end - 1, key=lambda piece: piece.extent.start)
                aged = [(p, age_of(p, difference.signed, now_s)) for p in pieces[first:end]]
                yield _Segment(extent, difference, aged)


def _shows_no_write(segment: _Segment) -> bool:
    data = segment.ages - {Age.FREE}
    alone = not any(piece.spans_disks for piece, _ in segment.pieces)
    return segment.difference.no_write_known and alone and data in ({Age.OLD}, {Age.UNDATED})


def _sort_by_contents(segment: _Segment) -> Sorted:
    if closed := segment.first("closed"):
        return segment.sorted_as("unclear", f"it lies in {closed.what}", retry=True)
    if foreign := segment.first("foreign"):
        if segment.difference.stayed and all(p.kind == "foreign" for p, _ in segment.pieces):
            return segment.sorted_as("corrupt")
        return segment.sorted_as("unclear", f"it lies in {foreign.what}")
    if (ages := segment.ages) <= {Age.NEW, Age.FREE}:
        return segment.sorted_as("written")
    return segment.sorted_as("unclear", next(text for age, text in _REASONS.items() if age in ages))


def _sort_old_files(found: Differences, segments: list[_Segment]) -> Iterator[Sorted]:
    """Such a segment is corrupt, unless its files were moved there or their times mislead.

    Moving a file leaves its times as they are, but then all of it differs, not just a part.
    """
    runs: list[list[_Segment]] = []
    for segment in (segment for segment in segments if segment.ages == {Age.OLD}):
        if not runs or runs[-1][-1].extent.end != segment.extent.start:
            runs.append([])
        runs[-1].append(segment)
    differing = RangeSet.of(difference.extent for difference in found.ranges)
    in_place = [_is_in_place(run, differing) for run in runs]
    # Of small files nothing lies outside the segment. A defragmenter would have moved more.
    nothing_moved = all(sure or _is_alone(run) for run, sure in zip(runs, in_place, strict=True))
    maybe_written = not found.final or any(one.first("metadata") for one in segments)
    for run, sure in zip(runs, in_place, strict=True):
        for segment in run:
            stayed = segment.difference.stayed
            if not (sure or (nothing_moved and (found.final or stayed))):
                yield segment.sorted_as("unclear", _MOVED)
            elif maybe_written and not stayed and _predates_signature(segment):
                yield segment.sorted_as("unclear", _CLOCK)
            else:
                yield segment.sorted_as("corrupt")


def _matching_sides(run: list[_Segment]) -> tuple[bool, bool]:
    first, last = run[0], run[-1]
    return (
        first.difference.matches_before and first.extent.start == first.difference.extent.start,
        last.difference.matches_after and last.extent.end == last.difference.extent.end,
    )


def _is_alone(run: list[_Segment]) -> bool:
    return len(run) == 1 and all(_matching_sides(run))


def _is_in_place(run: list[_Segment], differing: RangeSet) -> bool:
    """Say whether its files go on into segments that match, and so lay here when it was signed."""
    start, end = run[0].extent.start, run[-1].extent.end
    first, last = run[0].pieces[0][0], run[-1].pieces[-1][0]
    before, after = _matching_sides(run)
    goes_on = before and first.extent.start < start, after and last.extent.end > end
    both_read = (before or start - 1 in differing) and (after or end in differing)
    return all(goes_on) or (any(goes_on) and both_read and first is last and len(run) <= 2)


def _predates_signature(segment: _Segment) -> bool:
    signed, times = segment.difference.signed, [p.filesystem_written_s for p, _ in segment.pieces]
    return any(signed and written_s is not None and written_s < signed.at_s for written_s in times)


def _joined(verdicts: list[Sorted]) -> list[Sorted]:
    joined = verdicts[:1]
    for one in verdicts[1:]:
        last = joined[-1]
        alike = (last.verdict, last.reason) == (one.verdict, one.reason)
        if alike and last.extent.end == one.extent.start:
            extent = Extent(last.extent.start, one.extent.end)
            joined[-1] = replace(last, extent=extent, paths=_some(last.paths + one.paths))
        else:
            joined.append(one)
    return joined
