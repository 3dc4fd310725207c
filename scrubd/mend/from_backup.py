"""`--from`: puts a file's lost blocks back from a copy, if all that can be compared is the same."""

import os
import stat
from collections.abc import Iterator
from functools import partial

from scrubd.core.proof import proven
from scrubd.core.ranges import Extent, RangeSet
from scrubd.errors import UsageError, describe
from scrubd.locate.answers import cut
from scrubd.locate.mend_steps import IN_PLACE
from scrubd.mend.journal import Journal
from scrubd.mend.lost import listed_as_lost, rewrite_lost
from scrubd.mend.plan import Job, Plan, RefusedError, Result
from scrubd.mend.reading import Reader
from scrubd.mend.subject import Subject
from scrubd.mend.target import Target
from scrubd.mend.verdict import PRESENT
from scrubd.mend.ways import Group, grouped, leave_others
from scrubd.text import shell_word
from scrubd.units import MIB, format_size


class Backup:
    """It stays open, so that what is written comes from the very file that was compared."""

    def __init__(self, path: str) -> None:
        self.path = path
        try:
            if not stat.S_ISREG(os.stat(path).st_mode):
                raise UsageError(f"{path} is not a regular file", "give the copy of the one file")
            self._descriptor = os.open(path, os.O_RDONLY)
        except OSError as error:
            hint = "give --from the path of a copy of the damaged file"
            raise UsageError(f"cannot open {path}: {describe(error)}", hint) from None
        self.status = os.fstat(self._descriptor)

    def read(self, extent: Extent) -> bytes:
        """Return zeros for what lies past its end."""
        try:
            data = os.pread(self._descriptor, extent.length, extent.start)
        except OSError as error:
            cause = f"cannot read {self.path}: {describe(error)}"
            raise RefusedError(cause, "give another copy") from None
        if os.fstat(self._descriptor).st_ctime_ns != self.status.st_ctime_ns:
            raise RefusedError(f"{self.path} has changed since it was opened", "run this again")
        if len(data) != extent.clipped(Extent(0, self.status.st_size)).length:
            raise RefusedError(f"{self.path} ends too soon", "give another copy")
        return data.ljust(extent.length, b"\0")


def plan_restore(subject: Subject, journal: Journal, backup: Backup) -> Plan:
    plan, file = Plan(), subject.choice.is_limited
    groups = grouped(subject, subject.trails(listed_as_lost(subject, plan)))
    files = [group for group in groups if group.location.kind == "file" and group.is_chosen]
    alike = [g for g in files if _name_of(g) == os.path.basename(backup.path)]
    candidates, fitting = alike or files, []
    refused = Plan()
    for group in candidates:
        with refused.refusing(place.extent for place in group.places):
            group.check_stack()
            if group.layer not in IN_PLACE:
                raise group.refusal(f"scrubd-mend cannot write into a file on {group.layer}")
            target = group.target(journal, may_fill=False)
            _check_same_file(group, backup, named=bool(file))
            warnings = _compare(group, backup, named=bool(file or alike))
            fitting.append((group, target, warnings))
    if len(fitting) == 1:
        ((group, target, plan.warnings),) = fitting
        intent = f"{group.location.what} gets it back from {backup.path}, written {target.way}"
        run = partial(_restore, group, target, backup)
        plan.jobs.append(Job([place.extent for place in group.places], intent, run))
        candidates = [group]
    else:
        plan.results += refused.results
        for group, _, _ in fitting:
            with plan.refusing(place.extent for place in group.places):
                raise _name_it(group, backup, f"{backup.path} fits more than one damaged file")
    leave_others(plan, groups, candidates)
    if not (plan.jobs or plan.results):
        for extent in subject.ranges("corrupt").within(subject.window):
            cause = "it reads, so it is not written here; copy the whole file, and acknowledge it"
            plan.results.append(
                Result(extent, "refused", cause, f"scrubd locate {subject.argument}")
            )
    return plan


def _name_of(group: Group) -> str:
    return os.path.basename(group.location.paths[0])


def _name_it(group: Group, backup: Backup, cause: str) -> RefusedError:
    path = group.location.paths[0]
    words = f"--from {shell_word(backup.path)} --file {shell_word(path)}"
    command = f"scrubd-mend {group.subject.argument} {words}"
    return RefusedError(cause, f"if it is a copy of {path}, say so", command)


def _check_same_file(group: Group, backup: Backup, *, named: bool) -> None:
    """The owner chose the backup by the name that scrubd gave when it located the finding."""
    told = [
        path
        for finding in group.subject.findings
        if any(finding.extent.overlaps(place.extent) for place in group.places)
        for location in finding.locations
        for path in location["paths"]
    ]
    # A path from the top of the filesystem is the end of the one that a mount gives.
    same = any(a.endswith(b) or b.endswith(a) for a in told for b in group.location.paths)
    if told and not (same or named):
        raise _name_it(group, backup, f"the sector was in {told[0]} when it was located")


def _compare(group: Group, backup: Backup, *, named: bool) -> list[str]:
    """Refuse a backup that differs from what can still be read. Return any warnings."""
    what, file_map = group.location.what, group.file_map
    if file_map.size_bytes != backup.status.st_size:
        raise RefusedError(
            f"{what} has {file_map.size_bytes:,} bytes, but {backup.path} has "
            f"{backup.status.st_size:,}",
            _OTHER_VERSION,
        )
    lost = RangeSet.of(place.on_volume for place in group.places)
    compared_bytes, failed_bytes = 0, 0
    for extent, data in _contents(group, lost):
        if data is None:
            failed_bytes += extent.length
        elif data != backup.read(extent):
            raise RefusedError(
                f"{backup.path} differs from {what}, between its bytes {extent.start:,} and "
                f"{extent.end:,}",
                _OTHER_VERSION,
            )
        else:
            compared_bytes += extent.length
    others = [
        finding
        for finding in group.subject.findings
        if not any(finding.extent.overlaps(place.extent) for place in group.places)
    ]
    if not (compared_bytes or named) and others:
        raise _name_it(group, backup, f"nothing of {what} is left to compare with {backup.path}")
    restored = [_lost_part(group, backup, piece) for e in lost for piece in cut(e, MIB)]
    _check_no_hole(group, backup, lost)
    warnings = {
        f"nothing of {what} is left to compare, so only its size vouches for the backup": (
            not compared_bytes
        ),
        f"{what} was last changed after {backup.path}, so the lost part may have been too": (
            int(file_map.modified_unix_s) > backup.status.st_mtime
        ),
        f"{backup.path} has only zeros there, and nothing shows that they belong there": (
            not any(data.strip(b"\0") for data in restored)
        ),
        f"{format_size(failed_bytes, binary=True)} more of {what} cannot be read; afterwards, run "
        f"scrubd verify {group.subject.argument}": failed_bytes,
    }
    return [text for text, applies in warnings.items() if applies]


_OTHER_VERSION = (
    "it is no copy of the file as it is now. To go back to that version, save what is left of "
    "the file, replace it, and then clear the sector with scrubd-mend --zero"
)


def _check_no_hole(group: Group, backup: Backup, lost: RangeSet) -> None:
    """A copy that was made after the damage has zeros just where the sectors are lost."""
    parts = (part for extent in lost for part in group.file_map.parts(extent))
    whole = Extent(0, backup.status.st_size)
    for hole in RangeSet.of(Extent(at, at + part.length).clipped(whole) for part, at in parts):
        sides = Extent(hole.start - 512, hole.start), Extent(hole.end, hole.end + 512)
        beside = [backup.read(side.clipped(whole)) for side in sides]
        has_data_beside = all(data.strip(b"\0") for data in beside if data)
        if has_data_beside and not any(backup.read(p).strip(b"\0") for p in cut(hole, MIB)):
            words = f"--zero --lose-data --file {shell_word(group.location.paths[0])}"
            raise RefusedError(
                f"{backup.path} has zeros just where the file is lost, so it seems to have been "
                "made after the damage",
                "find an older copy, or give the data up",
                f"scrubd-mend {group.subject.argument} {words}",
            )


def _contents(group: Group, lost: RangeSet) -> Iterator[tuple[Extent, bytes | None]]:
    """Yield the parts of the file that are not known to be lost, with their data if they read.

    Reading them from the volume, and not through the file, also proves where the file lies.
    """
    file_map, volume = group.file_map, group.trails[0].volume
    whole, written = Extent(0, file_map.size_bytes), RangeSet()
    traps = [t for t in group.subject.trails(group.subject.traps) if t.volume == volume]
    avoided = RangeSet.of(trap.extent.shifted(trap.layers[-1].shift_bytes) for trap in traps)
    with Reader(volume, group.subject.geometry.physical_bytes) as reader:
        for extent in lost:
            avoided.add(extent.widened(reader.sector_bytes))
        for run in (run for run in file_map.runs if not run.unwritten):
            shift_bytes = run.offset_bytes - run.extent.start
            written.add(run.extent.shifted(shift_bytes))
            for piece in (p for gap in avoided.gaps(run.extent) for p in cut(gap, MIB)):
                for part, data in _read(group.subject, reader, piece):
                    if (in_file := part.shifted(shift_bytes).clipped(whole)).length:
                        yield in_file, data and data[: in_file.length]
    for hole in (piece for gap in written.gaps(whole) for piece in cut(gap, MIB)):
        yield hole, bytes(hole.length)


def _read(subject: Subject, reader: Reader, piece: Extent) -> list[tuple[Extent, bytes | None]]:
    if (data := reader.read(piece)) is not None:
        return [(piece, data)]
    subject.check_answers()
    return [(sector, reader.read(sector)) for sector in cut(piece, reader.sector_bytes)]


def _lost_part(group: Group, backup: Backup, extent: Extent) -> bytes:
    parts = group.file_map.parts(extent)
    if sum(part.length for part, _ in parts) != extent.length:
        raise RefusedError(f"the sector is not wholly in {group.location.what}", "run this again")
    return b"".join(backup.read(Extent(at, at + part.length)) for part, at in parts)


def _restore(group: Group, target: Target, backup: Backup) -> Iterator[Result]:
    present = proven(PRESENT, f"{backup.path} matches all of the file that still reads")
    source = partial(_lost_part, group, backup)
    return rewrite_lost(group.subject, target, group.places, source, present)
