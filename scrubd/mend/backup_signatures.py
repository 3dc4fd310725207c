"""Tries a backup's bytes against the signatures that the daemon took while the sectors read."""

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import MIB
from scrubd.mend.backup import Backup
from scrubd.mend.backup_rule import Signed, judge_signature
from scrubd.mend.subject import Subject
from scrubd.mend.ways import Group
from scrubd.policy.differences import FileTimes
from scrubd.protect.signatures.signature import sign
from scrubd.protect.signatures.vouch import stored_signatures
from scrubd.stack.answers import cut
from scrubd.stack.file_times import dates_of
from scrubd.stack.location import TIME_LIMIT_S, Location
from scrubd.stack.queries import TimeLimit

_WORST_FIRST: tuple[Signed, ...] = ("disproves", "differs", "nothing", "matches", "proves")


def by_signatures(
    group: Group, backup: Backup, times: FileTimes | None, damaged: list[Group]
) -> Signed:
    """`damaged` has all the listed places of the group's file, chosen or not."""
    subject = group.subject
    # A signature is of what lies on the disk, which is then not the file's own bytes.
    if times is None or any(layer.detail == "crypt" for layer in group.trails[0].layers):
        return "nothing"
    places = RangeSet.of(place.extent for place in group.places)
    segments = {
        segment: (signature, signed_s)
        for extent in places
        for segment, signature, signed_s in stored_signatures(
            subject.config.state_dir, subject.disk.id, extent
        )
        if signed_s is not None and not _is_of_unproven(subject, segment, signature, signed_s)
    }
    covered = RangeSet.of(segments)
    said: list[Signed] = ["nothing" for extent in places if covered.gaps(extent)]
    for segment, (signature, signed_s) in segments.items():
        data = _with_backup(subject, segment, backup, damaged)
        if data is not None and sign(data) == signature:
            said.append(judge_signature(times, signed_s, matches=True))
        elif data is None or _others_may_have_changed(group, segment, data, signed_s):
            said.append("nothing")
        else:
            said.append(judge_signature(times, signed_s, matches=False))
    return min(said, key=_WORST_FIRST.index)


def _is_of_unproven(subject: Subject, segment: Extent, signature: int, signed_s: float) -> bool:
    """Say whether it may have been taken of what an earlier run wrote over the lost data."""
    if (given_up_s := subject.given_up_at(segment)) is None:
        return False
    if signed_s >= given_up_s:
        return True
    # A signature's date is set early, by the time that writeback may take.
    now = _filled(subject, segment, {})
    return now is not None and sign(now) == signature


def _with_backup(
    subject: Subject, segment: Extent, backup: Backup, damaged: list[Group]
) -> bytearray | None:
    """Return the segment as it would be after the restore, or None if more of it is lost."""
    offered = {
        part: backup.bytes_at(group, part.shifted(place.shift_bytes))
        for group in damaged
        for place in group.places
        if (part := place.extent.clipped(segment)).length
    }
    if any(map(subject.given_up.within, RangeSet.of(offered).gaps(segment))):
        return None
    return _filled(subject, segment, offered)


def _filled(subject: Subject, segment: Extent, parts: dict[Extent, bytes]) -> bytearray | None:
    """Return a segment with these parts in it, or None if the rest of it does not read."""
    data, unreadable = bytearray(segment.length), subject.ranges("unreadable")
    for part, offered in parts.items():
        data[slice(*part.shifted(-segment.start))] = offered
    with subject.reader() as reader:
        for piece in (p for gap in RangeSet.of(parts).gaps(segment) for p in cut(gap, MIB)):
            if unreadable.within(piece) or (read := reader.read(piece)) is None:
                return None
            data[slice(*piece.shifted(-segment.start))] = read
    return data


def _others_may_have_changed(
    group: Group, segment: Extent, data: bytearray, signed_s: float
) -> bool:
    """Say whether a write to something else in the segment can explain a difference."""
    others = [t for t in group.subject.trails([segment]) if not group.has_file_of(t)]
    locations = [Location(trail.extent, trail) for trail in others]
    for trail, dates in zip(others, dates_of(locations, TimeLimit(TIME_LIMIT_S)), strict=True):
        if trail.answer.kind == "file" and dates:
            if any(t.changed_s >= signed_s for t in dates):
                return True
        elif any(data[slice(*trail.extent.shifted(-segment.start))]):  # zeros were never used
            return True
    return False
