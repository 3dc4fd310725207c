"""Tells whether the data that a `corrupt` finding was about is still there.

A restored file seldom lands on its old blocks, so the old signature may never match again. And
a file's times change for many reasons that leave the damage in it. So when a finding is located,
the files in it get marks: fingerprints of what they hold there. Once one differs, a file has been
rewritten, replaced or deleted; a deletion clears no other file. The search can come after the
restore, so the finding itself has fingerprints of its whole segments, which tell whether the
damaged data is still there to be marked.
"""

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from scrubd.core.findings import FINGERPRINTS_MAX, Finding
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.sites import Fingerprint
from scrubd.linux.io.device import Device
from scrubd.policy.differences import FileTimes
from scrubd.protect.differences import is_closed
from scrubd.protect.signatures.signature import sign
from scrubd.stack.answers import cut
from scrubd.stack.file_times import dates_of
from scrubd.stack.location import Location
from scrubd.stack.queries import TimeLimit

_DELETED = -1  # in place of the signature in the mark of a suspect that is gone


class _Held(NamedTuple):
    """A part of a file."""

    extent: Extent
    times: tuple[FileTimes, ...]


class Aftermath:
    """`avoided` is never read. `segment_bytes` is the most that is read at once."""

    def __init__(
        self, device: Device, segment_bytes: int, avoided: RangeSet, deadline: TimeLimit
    ) -> None:
        self._device, self._segment_bytes = device, segment_bytes
        self._avoided, self._deadline = avoided, deadline

    def marks(self, finding: Finding, locations: Sequence[Location]) -> list[Fingerprint]:
        """A segment in which some file cannot be read gets none."""
        if finding.extent.length > FINGERPRINTS_MAX * self._segment_bytes:
            return []
        files = self._files(locations)
        marks: list[Fingerprint] = []
        for segment in cut(finding.extent, self._segment_bytes):
            earlier = [
                one for one in finding.wrong_data if one.extent.clipped(segment) == one.extent
            ]
            if len(earlier) > 1:  # of several suspects, some of which may have been deleted
                kept = RangeSet.of(one.extent for one in _in(files, segment))
                marks += [
                    one._replace(signature=_DELETED) if self._has_left(one, kept, segment) else one
                    for one in earlier
                ]
                continue
            parts = self._suspects(finding, _in(files, segment), segment)
            taken = [mark for part in parts if (mark := self._fingerprint(part))]
            if len(taken) == len(parts) and len(marks) + len(taken) <= FINGERPRINTS_MAX:
                marks += taken
        return marks

    def _suspects(self, finding: Finding, files: list[_Held], segment: Extent) -> list[Extent]:
        """Return the parts of files that are known to hold what they held when it was found."""
        found = [one for one in finding.wrong_data if one.extent.overlaps(segment)]
        places = [segment]
        if found and all(self._fingerprint(one.extent) == one for one in found):
            places = [one.extent.clipped(segment) for one in found]
        else:
            files = _older(files, finding)
            if found and _last_change_s(files) > finding.found_unix_s:
                return []  # the search comes late, and one of them may have been restored
        in_places = RangeSet.of(places)
        return [part for one in files for part in in_places.within(one.extent)]

    def gone(self, finding: Finding, now: Sequence[Location], *, written: bool) -> list[Extent]:
        """Return the parts of a finding whose damaged data is no longer there.

        `now` is what lies there. `written` says that the disk may have been written since.
        """
        hidden = RangeSet.of(one.extent for one in now if is_closed(one))
        held = _older(self._files(now), finding)
        # After an erasure no file can be named, but neither can one where a dock shifts the table.
        kept = RangeSet.of(
            one.extent for one in now if one.kind == "file" or one.trail.answer.is_unseen
        )
        marks, gone = finding.locations[0].marks, list[Extent]()
        marked = RangeSet.of(mark.extent.widened(self._segment_bytes) for mark in marks)
        files = [site.extent for site in finding.locations if site.kind == "file"]
        for segment in cut(finding.extent, self._segment_bytes):
            if hidden.within(segment):
                continue
            own = [mark for mark in marks if mark.extent.overlaps(segment)]
            has_left = {
                mark.extent.clipped(segment): self._has_left(mark, kept, segment) for mark in own
            }
            if not marked.within(segment):  # such as one with a bad sector
                named = [one for one in files if one.overlaps(segment)]
                for one in named or [h.extent for h in _in(held, segment)]:
                    part = one.clipped(segment)
                    has_left[part] = not self._is_as_found(finding, held, part)
            left = [part for part in has_left if has_left[part]]
            if segment.length < self._segment_bytes and len(left) < len(has_left):
                gone += left  # all of such a finding is damaged
            elif left:
                # Only the owner knows which suspect is damaged, and shows it by restoring that one.
                # Restoring a sound one changes only its ctime.
                deleted = [mark.extent for mark in own if mark.signature == _DELETED]
                is_shown = any(_is_restored(finding, now, p) for p in left if p not in deleted)
                changes_s = (_last_change_s(_in(held, p)) for p in has_left if p not in left)
                if is_shown or all(change_s > finding.found_unix_s for change_s in changes_s):
                    gone.append(segment)
        # Where no file can be named, the owner's word is taken, unless nothing can have changed.
        in_use = RangeSet.of(one.extent for one in now if one.kind != "free")
        with_files = (
            one.widened(self._segment_bytes) for one in [*files, *(h.extent for h in held)]
        )
        fileless = RangeSet.of([*marked, *with_files]).gaps(finding.extent)
        written |= finding.lacks_data  # such a finding is newer than the write that it is about
        return gone + [part for part in fileless if written or not in_use.within(part)]

    def readable(self, gone: list[Extent]) -> list[Extent]:
        """Leave out a part with a bad sector that no pass has found yet, since it is not healed."""
        if sum(part.length for part in gone) > FINGERPRINTS_MAX * self._segment_bytes:
            return gone  # as after an erasure; reading it would outlast the time limit
        return [
            part
            for part in dict.fromkeys(gone)
            if not any(None in self._contents(rest) for rest in self._avoided.gaps(part))
        ]

    def _has_left(self, mark: Fingerprint, kept: RangeSet, bounds: Extent) -> bool:
        is_vacated = mark.signature == _DELETED or kept.gaps(mark.extent.clipped(bounds))
        return bool(is_vacated) or self._fingerprint(mark.extent) not in (mark, None)

    def _files(self, locations: Sequence[Location]) -> list[_Held]:
        files = [one for one in locations if one.kind == "file"]
        return list(map(_Held, (one.extent for one in files), dates_of(files, self._deadline)))

    def _fingerprint(self, extent: Extent) -> Fingerprint | None:
        """Of at most one segment. Return None if it cannot be read."""
        pieces = list(self._contents(extent))
        if None in pieces:
            return None
        return Fingerprint(extent, sign(b"".join(filter(None, pieces))))

    def _is_as_found(self, finding: Finding, held: list[_Held], extent: Extent) -> bool:
        """With no mark, go by the ctime. Giving a sector up moves that too, but leaves zeros."""
        there = _in(held, extent)
        if not there or _last_change_s(there) <= finding.found_unix_s:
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
    if not finding.locations[0].marks or any(one.trail.answer.is_unseen for one in now):
        return False
    then = [path for site in finding.locations for path in site.files]
    paths = [path for one in now for path in one.paths]
    return not set(map(os.path.basename, then)) <= set(map(os.path.basename, paths))


def _is_restored(finding: Finding, now: Sequence[Location], part: Extent) -> bool:
    """Say whether the file that lay there has other contents now, as opposed to being deleted."""
    sites = [site for site in finding.locations if site.extent.overlaps(part)]
    names = {os.path.basename(path) for one in now for path in one.paths}
    return any(
        any(map(os.path.lexists, site.paths)) or names & set(map(os.path.basename, site.all_paths))
        for site in sites
    )


def _older(files: list[_Held], finding: Finding) -> list[_Held]:
    return [
        one
        for one in files
        if min((times.created_s for times in one.times), default=0) <= finding.found_unix_s
    ]


def _last_change_s(files: list[_Held]) -> float:
    return max((times.changed_s for one in files for times in one.times), default=0)


def _in(held: list[_Held], extent: Extent) -> list[_Held]:
    return [one for one in held if one.extent.overlaps(extent)]
