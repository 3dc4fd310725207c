"""Sorts the segments that differ from their signatures, on a disk that may have been written.

A signature covers a whole segment and cannot say where in it the change is. So a segment is
corrupt only if nothing in it had a reason to change, and written only if nothing in it is old data.
All else is told for what it is. Where parity says which blocks have changed, each file's run of
those is judged as if it were a segment. docs/reference/signatures.md has the rules as a table.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, starmap

from scrubd.core.ranges import Extent, RangeSet
from scrubd.policy.differences import (
    MOVED_BYTES_MIN,
    Age,
    Difference,
    Differences,
    Filesystem,
    Piece,
    Sorted,
    Verdict,
    age_of,
    is_made_since,
    some_paths,
)

_LARGE_SEGMENTS_MIN = 2  # of a file, for it to be remarkable that all of them differ
_OF_FILESYSTEM = {"file", "folder", "free", "metadata"}
_SHARED = "an unmodified file shares its segment with something that was written"
_NO_WRITE = "nothing shows that the filesystem was written"
_TOUCHED = "the file's contents changed although its mtime did not"
_MOVED = "the files here seem to have been moved, as defragmenting does"
_MAYBE_MOVED = "no file here was modified, so it is damage unless they were defragmented"
_UNDATED = (
    "the times do not show whether the files there are older than their signatures, as when a "
    "clock was wrong or the filesystem was made anew"
)
_MADE_ANEW = "the filesystem seems to have been made anew"
_NOT_JOURNALED = (
    "the filesystem's metadata has changed although its journal has not; check it with fsck"
)
_NEXT_TO_IT = "the data next to it was not compared at the same time"


@dataclass(frozen=True)
class _DifferingSegment:
    extent: Extent
    difference: Difference
    pieces: list[Piece]
    files: list[tuple[Piece, Age]]
    predates_files: bool  # it holds some, and was signed before their filesystem was made

    @cached_property
    def ages(self) -> set[Age]:
        return {age for _, age in self.files}

    @cached_property
    def kinds(self) -> set[str]:
        return {piece.kind for piece in self.pieces}

    @property
    def is_all_old_files(self) -> bool:
        return self.kinds == {"file"} and self.ages <= {Age.OLD, Age.TOUCHED}

    @property
    def may_hold_folder(self) -> bool:
        """Say whether a rename may have changed it, and left no other sign."""
        return any(p.kind != "file" and _is_walked(p) for p in self.pieces)

    def what(self, *kinds: str) -> str:
        return next(piece.what for piece in self.pieces if piece.kind in kinds)

    def sorted_as(self, verdict: Verdict, reason: str = "") -> Sorted:
        named = [piece for piece, age in self.files if verdict == "written" or age is not Age.NEW]
        touched = [p for p, age in self.files if verdict == "in doubt" and age is Age.TOUCHED]
        exemptions = tuple(sorted({one for piece in touched for one in piece.exemptions}))
        paths = some_paths(path for piece in named for path in piece.paths)
        return Sorted(self.extent, verdict, paths, reason, exemptions)


def sort_differences(
    found: Differences, pieces: list[Piece], now_s: float, known: list[Sorted]
) -> list[Sorted]:
    """Return verdicts that cover the differences, in order.

    `pieces` cover them too, in order, and a sector more on each side. Only the parts whose verdict
    is already `known` need none.
    """
    left_out = RangeSet.of(one.extent for one in known)
    segments = list(_segments(found, pieces, now_s, left_out))
    sorter = _Sorter(found, segments, pieces, any_known=bool(known))
    verdicts = [
        replace(one, extent=part)
        for one in sorter.verdicts()
        for part in found.unchanged.gaps(one.extent)
    ]
    return _joined(sorted([*known, *verdicts], key=lambda one: one.extent))


def _segments(
    found: Differences, pieces: list[Piece], now_s: float, left_out: RangeSet
) -> Iterator[_DifferingSegment]:
    exempt = set(found.exempt)

    def age(piece: Piece, difference: Difference) -> Age:
        by_times = age_of(piece, difference.signed, now_s)
        if by_times is Age.TOUCHED and any(
            one in exempt or one._replace(modified_s=None) in exempt for one in piece.exemptions
        ):
            return Age.UNSETTLED
        return by_times

    def pieces_in(extent: Extent) -> list[Piece]:
        first = bisect_right(pieces, extent.start, key=lambda piece: piece.extent.end)
        return pieces[first : bisect_right(pieces, extent.end - 1, key=lambda p: p.extent.start)]

    for difference in found.ranges:
        for part in left_out.gaps(difference.extent):
            starts: Iterable[int] = range(*part, found.segment_bytes)
            if difference.exact:
                starts = [part.start, *(piece.extent.start for piece in pieces_in(part)[1:])]
            for extent in starmap(Extent, pairwise([*starts, part.end])):
                inside = pieces_in(extent)
                files = [(p, age(p, difference)) for p in inside if p.kind == "file"]
                made_since = {
                    is_made_since(difference.signed, p.filesystem, now_s) for p, _ in files
                }
                if found.changed_bytes(extent):
                    yield _DifferingSegment(extent, difference, inside, files, made_since == {True})


class _Sorter:
    def __init__(
        self,
        found: Differences,
        segments: list[_DifferingSegment],
        pieces: list[Piece],
        *,
        any_known: bool,
    ) -> None:
        self._found, self._segments, self._any_known = found, segments, any_known
        self._differing = RangeSet.of([*found.others, *(one.extent for one in found.ranges)])
        self._in_files = RangeSet.of(piece.extent for piece in pieces if piece.kind == "file")
        self._surely_written = {
            piece.filesystem
            for one in segments
            for piece in one.pieces
            if piece.is_journal_or_superblock or Age.NEW in one.ages
        }
        self._showing_writes = _filesystems_showing_writes(segments, is_all=found.is_all)
        self._throughout = self._files_that_differ_throughout()
        for run in _runs([one for one in segments if one.is_all_old_files]):
            # What has torn into one file has covered its neighbours, and is no defragmenter.
            ends = zip(_goes_on(run, self._throughout), (run[0], run[-1]), strict=True)
            if any(goes_on and end.difference.exact for goes_on, end in ends):
                self._throughout -= {piece.paths for one in run for piece in one.pieces}

    def verdicts(self) -> Iterator[Sorted]:
        for stretch in _runs(self._segments):
            if self._awaits_neighbour(stretch):
                yield from (segment.sorted_as("not shown", _NEXT_TO_IT) for segment in stretch)
                continue
            for_runs, stands_alone = [], self._stands_alone(stretch)
            for segment in stretch:
                if self._is_unwritten(segment) and segment.may_hold_folder:
                    yield segment.sorted_as("in doubt", _NO_WRITE)
                elif self._is_unwritten(segment):
                    yield segment.sorted_as("corrupt")
                elif segment.predates_files and segment.kinds <= _OF_FILESYSTEM:
                    yield self._sort_in_newer_filesystem(segment, stands_alone=stands_alone)
                elif segment.is_all_old_files:
                    for_runs.append(segment)
                else:
                    yield self._sort_by_contents(segment)
            for run in _runs(for_runs):
                yield from self._sort_old_files(run)

    def _may_be_written(self, segment: _DifferingSegment) -> bool:
        if self._any_known or not segment.difference.no_write_known:
            return True
        return any(
            not piece.filesystem
            or piece.filesystem.spans_disks
            or piece.filesystem in self._showing_writes
            for piece in segment.pieces
        )

    def _is_unwritten(self, segment: _DifferingSegment) -> bool:
        """Any write through a filesystem would have changed some of its metadata as well."""
        return self._found.whole and bool(segment.pieces) and not self._may_be_written(segment)

    def _stands_alone(self, stretch: list[_DifferingSegment]) -> bool:
        """Say whether no file's data lies next to it in a segment that has stayed as it was."""
        sides = stretch[0].extent.start - 1, stretch[-1].extent.end
        return not any(side in self._in_files and side not in self._differing for side in sides)

    def _sort_in_newer_filesystem(
        self, segment: _DifferingSegment, *, stands_alone: bool
    ) -> Sorted:
        """Either the disk was formatted, or the signature's clock was behind and the files are old.

        The files of a new filesystem differ wherever they lie, unless they hold zeros.
        """
        was_blank = not self._found.were_zeros.gaps(segment.extent)
        is_blank = not self._found.are_zeros.gaps(segment.extent)
        is_large = all(piece.paths in self._throughout for piece, _ in segment.files)
        if stands_alone and self._found.final and (was_blank or is_large):
            return segment.sorted_as("written")
        if was_blank or (stands_alone and not is_blank):
            return segment.sorted_as("not compared", _MADE_ANEW)
        return self._sort_by_contents(segment)

    def _is_stray_metadata(self, segment: _DifferingSegment) -> bool:
        """The kernel's writes change the journal too, and those of tools a superblock's segment."""
        sees_all = self._found.whole and self._found.is_all and not self._any_known
        if not (sees_all and segment.difference.no_write_known):
            return False
        return any(
            piece.kind == "metadata"
            and piece.filesystem
            and piece.filesystem.journaled
            and not piece.filesystem.spans_disks
            and piece.filesystem not in self._surely_written
            for piece in segment.pieces
        )

    def _sort_by_contents(self, segment: _DifferingSegment) -> Sorted:
        kinds, ages, difference = segment.kinds, segment.ages, segment.difference
        if not kinds or "closed" in kinds:
            what = segment.what("closed") if kinds else "a place that was not looked into"
            return segment.sorted_as("not shown", f"it lies in {what}")
        if kinds == {"raw"} and difference.stayed:
            return segment.sorted_as("corrupt")
        if kinds & {"foreign", "raw"}:
            reason = f"it lies in {segment.what('foreign', 'raw')}"
            return segment.sorted_as("not compared" if difference.counted else "not shown", reason)
        if "swap" in kinds:
            return segment.sorted_as("not compared", "it lies in swap")
        if self._is_stray_metadata(segment):
            return segment.sorted_as("not shown", _NOT_JOURNALED)
        if ages <= {Age.NEW}:
            # Only the end of the pass shows whether the journal has changed too.
            awaits_journal = "metadata" in kinds and difference.no_write_known
            if self._found.final or (self._may_be_written(segment) and not awaits_journal):
                return segment.sorted_as("written")
            return segment.sorted_as("not shown", "the pass has not ended")
        if Age.UNSETTLED in ages:
            return segment.sorted_as("not compared", "a file here may change with no newer mtime")
        if Age.NEW in ages or (kinds != {"file"} and self._may_be_written(segment)):
            return segment.sorted_as("not compared", _SHARED)
        if Age.UNDATED in ages:
            return segment.sorted_as("not shown", _UNDATED)
        return segment.sorted_as("in doubt", _NO_WRITE)

    def _sort_old_files(self, run: list[_DifferingSegment]) -> Iterator[Sorted]:
        """Such segments are damaged, unless their files were moved there or their times mislead.

        Moving a file leaves its times as they are, but then all of it differs, not just a part.
        """
        goes_on = _goes_on(run, self._throughout)
        is_in_place = _is_in_place(run, goes_on, self._differing)
        begins_in_place = _has_fixed_end(run, goes_on)
        is_one_block = len(run) == 1 and run[0].difference.exact  # or it would be large
        is_apart = all(_matching_sides(run)) or is_one_block
        is_apart &= self._found.final or run[0].difference.stayed
        for segment in run:
            if not is_in_place and self._was_filled(segment):
                if segment.ages == {Age.TOUCHED}:
                    yield segment.sorted_as("written")
                else:
                    yield segment.sorted_as("not compared", _MOVED)
            elif not (is_in_place or begins_in_place) and self._is_defragmented(segment):
                yield segment.sorted_as("not compared", _MOVED)
            elif lag := max(piece.times_lag for piece in segment.pieces):
                yield segment.sorted_as("not shown", lag)
            elif Age.TOUCHED in segment.ages:
                yield segment.sorted_as("in doubt", _TOUCHED)
            elif is_in_place or (is_apart and not self._is_defragmented(segment)):
                yield segment.sorted_as("corrupt")
            else:
                yield segment.sorted_as("in doubt", _MAYBE_MOVED)

    def _was_filled(self, segment: _DifferingSegment) -> bool:
        """Say whether it shows that a file was put here since it was signed."""
        found, extent = self._found, segment.extent
        if any(piece.paths in self._throughout for piece, _ in segment.files):
            return True
        is_slight = segment.difference.exact and found.changed_bytes(extent) < MOVED_BYTES_MIN
        return not (is_slight or found.were_zeros.gaps(extent))

    def _is_defragmented(self, segment: _DifferingSegment) -> bool:
        return any(piece.filesystem in self._defragmented for piece in segment.pieces)

    @cached_property
    def _defragmented(self) -> set[Filesystem | None]:
        """Where large files were moved, small ones may have been too, with no sign of their own."""
        return {
            piece.filesystem
            for segment in self._segments
            for piece, age in segment.files
            if (age is Age.OLD and piece.paths in self._throughout)
            or (piece.filesystem and piece.filesystem.moves_data)
        }

    def _files_that_differ_throughout(self) -> set[tuple[str, ...]]:
        """Return the paths of those that seem to have been put here as a whole."""
        by_paths: dict[tuple[str, ...], dict[Piece, int]] = defaultdict(dict)
        for one in self._segments:
            for piece, age in one.files:
                least_bytes = self._found.moved_bytes_min if age is Age.OLD else MOVED_BYTES_MIN
                if one.difference.exact or piece not in by_paths[piece.paths]:
                    by_paths[piece.paths][piece] = least_bytes if one.difference.exact else 0
        return {
            paths
            for paths, pieces in by_paths.items()
            if self._was_put_here([piece.extent for piece in pieces], max(pieces.values()))
        }

    def _was_put_here(self, extents: list[Extent], least_bytes: int) -> bool:
        """A file must be large for that, or lie where there were zeros, and not be all zeros now.

        `least_bytes` is what counts as large, or 0 if only its segments are known to differ.
        """
        found, differing = self._found, self._differing
        same = [part for one in extents for part in differing.gaps(one)]
        if any(map(found.are_zeros.gaps, same)) or not any(map(found.are_zeros.gaps, extents)):
            return False
        ends = (at for one in extents for at in (one.start, one.end - 1))
        ends_in_data = any(at in differing and at not in found.are_zeros for at in ends)
        if ends_in_data and not any(map(found.were_zeros.gaps, extents)):
            return True
        if same and not ends_in_data:  # it is no more than an island amid the file's zeros
            return False
        if not same and any(map(found.others.within, extents)):
            return True  # most of it may be in another batch
        if same or not least_bytes:
            least_bytes = _LARGE_SEGMENTS_MIN * found.segment_bytes
        return sum(map(found.changed_bytes, extents)) >= least_bytes

    def _awaits_neighbour(self, stretch: list[_DifferingSegment]) -> bool:
        """A file may have been moved here in the middle of a pass. Only the next one can tell."""
        old = [segment for segment in stretch if segment.is_all_old_files]
        if not old or all(segment.difference.no_write_known for segment in old):
            return False
        first, last = stretch[0], stretch[-1]
        ends = (first, first.extent.start - 1), (last, last.extent.end)
        return any(
            not matches
            and outside not in self._differing
            and any(
                age is not Age.NEW and piece.extent.start <= outside < piece.extent.end
                for piece, age in segment.files
            )
            for (segment, outside), matches in zip(ends, _matching_sides(stretch), strict=True)
        )


def _filesystems_showing_writes(
    segments: list[_DifferingSegment], *, is_all: bool
) -> set[Filesystem | None]:
    """The metadata of a new file may be in the cache, or in a batch that is yet to come."""
    showing = {p.filesystem for one in segments for p in one.pieces if _shows_write(p, one)}
    for piece, age in (file for segment in segments for file in segment.files):
        may_lag = not is_all or (piece.filesystem and piece.filesystem.writable)
        if age in (Age.NEW, Age.UNSETTLED) and may_lag and not _is_walked(piece):
            showing.add(piece.filesystem)
    return showing


def _is_walked(piece: Piece) -> bool:
    return bool(piece.filesystem and piece.filesystem.walked)


def _shows_write(piece: Piece, segment: _DifferingSegment) -> bool:
    """The last tables of a FAT share a segment with files, whose damage they must not excuse."""
    if not (piece.filesystem and piece.filesystem.walked):
        return piece.kind == "metadata"
    signed = segment.difference.signed
    newest_s = max([piece.filesystem.last_used_s, *(times.created_s for times in piece.times)])
    is_newer = bool(signed and newest_s >= signed.settled_s) and Age.UNDATED not in segment.ages
    return is_newer or (piece.kind == "metadata" and not segment.files)


def _runs(segments: list[_DifferingSegment]) -> list[list[_DifferingSegment]]:
    runs: list[list[_DifferingSegment]] = []
    for segment in segments:
        if not runs or runs[-1][-1].extent.end != segment.extent.start:
            runs.append([])
        runs[-1].append(segment)
    return runs


def _matching_sides(run: list[_DifferingSegment]) -> tuple[bool, bool]:
    first, last = run[0], run[-1]
    return (
        first.difference.matches_before and first.extent.start == first.difference.extent.start,
        last.difference.matches_after and last.extent.end == last.difference.extent.end,
    )


def _goes_on(run: list[_DifferingSegment], moved: set[tuple[str, ...]]) -> tuple[bool, bool]:
    """Say of each end whether its file goes on into what matches. A moved file's zeros may."""
    (before, after), first, last = _matching_sides(run), run[0].pieces[0], run[-1].pieces[-1]
    return (
        before and first.extent.start < run[0].extent.start and first.paths not in moved,
        after and last.extent.end > run[-1].extent.end and last.paths not in moved,
    )


def _is_in_place(
    run: list[_DifferingSegment], goes_on: tuple[bool, bool], differing: RangeSet
) -> bool:
    """Say whether its files surely lay here when it was signed."""
    start, end = run[0].extent.start, run[-1].extent.end
    before, after = _matching_sides(run)
    both_read = (before or start - 1 in differing) and (after or end in differing)
    is_one_file = run[0].pieces[0] is run[-1].pieces[-1]
    return all(goes_on) or (any(goes_on) and both_read and is_one_file and len(run) <= 2)


def _has_fixed_end(run: list[_DifferingSegment], goes_on: tuple[bool, bool]) -> bool:
    """Say whether it begins or ends amid a file that stayed, which moving others cannot explain."""
    ends = zip(goes_on, (run[0], run[-1]), strict=True)
    return any(is_amid and len(segment.pieces) == 1 for is_amid, segment in ends)


def _joined(verdicts: list[Sorted]) -> list[Sorted]:
    groups: list[list[Sorted]] = []
    for one in verdicts:
        last = groups[-1][-1] if groups else None
        alike = last and (last.verdict, last.reason) == (one.verdict, one.reason)
        if not (last and alike and last.extent.end == one.extent.start):
            groups.append([])
        groups[-1].append(one)
    return [
        replace(
            group[0],
            extent=Extent(group[0].extent.start, group[-1].extent.end),
            paths=some_paths(path for one in group for path in one.paths),
            exemptions=tuple(dict.fromkeys(each for one in group for each in one.exemptions)),
        )
        for group in groups
    ]
