"""Tries backups' bytes against the signatures that the daemon took while the sectors read."""

import time
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import MIB
from scrubd.mend.backup.comparison import Backup
from scrubd.mend.backup.rule import Signed, judge_signature
from scrubd.mend.plan.groups import Group
from scrubd.mend.plan.subject import Subject
from scrubd.mend.targets.target import Place
from scrubd.policy import differences
from scrubd.protect.parity.kept.advice import is_encrypted
from scrubd.protect.parity.kept.time_doubts import TimeDoubts
from scrubd.protect.signatures.record import State
from scrubd.protect.signatures.signature import sign
from scrubd.protect.signatures.vouch import stored_records, stored_signatures
from scrubd.stack.answers import cut
from scrubd.stack.climb import Trail
from scrubd.stack.file_times import Dates, dates_of
from scrubd.stack.location import TIME_LIMIT_S, Location
from scrubd.stack.queries import TimeLimit

_WORST_FIRST: tuple[Signed, ...] = ("disproves", "differs", "nothing", "matches", "proves")


class BackupOffer(NamedTuple):
    """A backup, and all the places of the group's file for which it has the bytes."""

    group: Group
    backup: Backup
    places: list[Place]

    @property
    def is_signed(self) -> bool:
        """A signature is of what lies on the disk, which under LUKS is not the file's own bytes."""
        return not is_encrypted(self.group.trails[0])


class SignatureJudge:
    """A segment is tried with all that is offered for it, since a scratch hits many files."""

    def __init__(self, subject: Subject, offers: list[BackupOffer]) -> None:
        self._subject = subject
        self._time_doubts = TimeDoubts.load(subject.config.state_dir)
        self._stored: dict[Extent, tuple[int, float]] = {}  # each signature, and its date
        self._offers: dict[Extent, list[BackupOffer]] = defaultdict(list)
        self._matches: dict[Extent, list[Extent] | None] = {}
        for offer in (offer for offer in offers if offer.is_signed):
            for segment in self.segments_at(place.extent for place in offer.places):
                self._offers[segment].append(offer)

    def segments_at(self, extents: Iterable[Extent]) -> list[Extent]:
        """Return those that have a signature which can prove something."""
        subject, found = self._subject, RangeSet()
        segments = []
        for extent in (extent for extent in extents if found.gaps(extent)):
            stored = stored_signatures(subject.config.state_dir, subject.disk.id, extent)
            for segment, signature, signed_s in stored:
                if signed_s is None or segment.start in found:
                    continue
                found.add(segment)
                if not _is_of_unproven(subject, segment, signature, signed_s):
                    self._stored[segment] = signature, self._trusted_s(signed_s)
                    segments.append(segment)
        return segments

    def _trusted_s(self, signed_s: float) -> float:
        """Once the clock has gone back, a later write can have a time before the signature's."""
        if signed_s > time.time():
            return 0.0
        return self._time_doubts.settled_s(differences.Signed(signed_s, signed_s))

    def judge(self, offer: BackupOffer, extents: list[Extent]) -> Signed:
        """Say what the signatures show of an offer's bytes for some of its places."""
        if not offer.is_signed or (times := offer.group.times()) is None:
            return "nothing"
        segments = self.segments_at(extents)
        covered = RangeSet.of(segments)
        said: list[Signed] = ["nothing" for extent in extents if covered.gaps(extent)]
        for segment in segments:
            signed_s = self._stored[segment][1]
            needed, own = self.matches_with(segment), _offered(segment, [offer])
            if needed is not None and own.keys() <= set(needed):
                said.append(judge_signature(times, signed_s, matches=True))
            elif self._is_only_suspect(offer, segment, own):
                said.append(judge_signature(times, signed_s, matches=False))
            else:
                said.append("nothing")
        return min(said, key=_WORST_FIRST.index)

    def matches_with(self, segment: Extent) -> list[Extent] | None:
        """Return the offered parts with which it has its signature, or None if there are none."""
        if segment not in self._matches:
            offers, self._matches[segment] = self._offers[segment], None
            for tried in [offers] + [[offer] for offer in offers if offers[1:]]:
                data = _with_parts(self._subject, segment, parts := _offered(segment, tried))
                if data is not None and sign(data) == self._stored[segment][0]:
                    self._matches[segment] = list(parts)
                    break
        return self._matches[segment]

    def is_of_before_the_damage(self, segment: Extent) -> bool:
        """A segment that was signed anew matches its signature with the damage in it."""
        records = stored_records(self._subject.config.state_dir, self._subject.disk.id, segment)
        return [record.state for _, record in records] == [State.CORRUPT]

    def _is_only_suspect(
        self, offer: BackupOffer, segment: Extent, own: dict[Extent, bytes]
    ) -> bool:
        """Say whether nothing else in the segment, lost or written, can explain a difference."""
        if (data := _with_parts(self._subject, segment, own)) is None:
            return False
        first = bisect_right(self._contents, segment.start, key=lambda one: one[0].extent.end)
        end = bisect_left(self._contents, segment.end, key=lambda one: one[0].extent.start)
        for trail, dates in self._contents[first:end]:
            if offer.group.has_file_of(trail):
                continue
            if trail.answer.kind == "file" and dates:
                if any(times.changed_s >= self._stored[segment][1] for times in dates):
                    return False
            elif any(data[slice(*trail.extent.clipped(segment).shifted(-segment.start))]):
                return False  # but zeros were never used
        return True

    @cached_property
    def _contents(self) -> list[tuple[Trail, Dates]]:
        """What lies in all the segments, so that the filesystem is asked only once."""
        trails = self._subject.trails(self._offers)
        locations = [Location(trail.extent, trail) for trail in trails]
        return list(zip(trails, dates_of(locations, TimeLimit(TIME_LIMIT_S)), strict=True))


def _offered(segment: Extent, offers: list[BackupOffer]) -> dict[Extent, bytes]:
    return {
        part: backup.bytes_at(group, part.shifted(place.shift_bytes))
        for group, backup, places in offers
        for place in places
        if (part := place.extent.clipped(segment)).length
    }


def _is_of_unproven(subject: Subject, segment: Extent, signature: int, signed_s: float) -> bool:
    """Say whether it may have been taken of what an earlier run wrote over the lost data."""
    if (given_up_s := subject.given_up_at(segment)) is None:
        return False
    if signed_s >= given_up_s:
        return True
    # A signature's date is set early, by the time that writeback may take.
    now = _filled(subject, segment, {})
    return now is not None and sign(now) == signature


def _with_parts(subject: Subject, segment: Extent, parts: dict[Extent, bytes]) -> bytearray | None:
    """Return the segment as it would be after the restore, or None if more of it is lost."""
    if any(map(subject.given_up.within, RangeSet.of(parts).gaps(segment))):
        return None
    return _filled(subject, segment, parts)


def _filled(subject: Subject, segment: Extent, parts: dict[Extent, bytes]) -> bytearray | None:
    """Return a segment with these parts in it, or None if the rest of it does not read."""
    gaps = RangeSet.of(parts).gaps(segment)
    if any(map(subject.ranges("unreadable").within, gaps)):
        return None
    data = bytearray(segment.length)
    for part, offered in parts.items():
        data[slice(*part.shifted(-segment.start))] = offered
    with subject.reader() as reader:
        for piece in (piece for gap in gaps for piece in cut(gap, MIB)):
            if (read := reader.read(piece)) is None:
                return None
            data[slice(*piece.shifted(-segment.start))] = read
    return data
