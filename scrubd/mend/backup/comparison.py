"""The copy of a file that `--from` names, and its comparison with what is left of that file."""

import os
import stat
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import attrgetter

from scrubd.core.errors import UsageError, describe
from scrubd.core.output import closing_descriptor
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import MIB
from scrubd.linux.volume import Volume
from scrubd.mend.plan.groups import Group
from scrubd.mend.plan.reading import Reader
from scrubd.mend.plan.subject import Subject
from scrubd.mend.targets.target import Place
from scrubd.stack.answers import cut
from scrubd.stack.plan import RefusedError

_STRIDE = 127  # sectors, in a piece that fails and is not listed
_VERSION = attrgetter("st_dev", "st_size", "st_mtime_ns", "st_ctime_ns")
_OTHER_VERSION = (
    "it is no copy of the file as it is now. To go back to that version, save what is left of "
    "the file, replace it, and then clear the sector with scrubd-mend --zero"
)


class Backup:
    """It is opened for each read, since a plan may have thousands, and must then be unchanged."""

    def __init__(self, path: str) -> None:
        self.path = path
        try:
            self.status = os.stat(path)
        except OSError as error:
            raise RefusedError(f"cannot open {path}: {describe(error)}") from None
        if not stat.S_ISREG(self.status.st_mode):
            raise RefusedError(f"{path} is not a regular file")

    def read(self, extent: Extent) -> bytes:
        """Return zeros for what lies past its end."""
        try:
            with closing_descriptor(os.open(self.path, os.O_RDONLY | os.O_NONBLOCK)) as descriptor:
                data = os.pread(descriptor, extent.length, extent.start)
                now = os.fstat(descriptor)
        except OSError as error:
            cause = f"cannot read {self.path}: {describe(error)}"
            raise RefusedError(cause, "give another copy") from None
        if _VERSION(now) != _VERSION(self.status):
            raise RefusedError(f"{self.path} has changed since it was compared", "run this again")
        if len(data) != extent.clipped(Extent(0, self.status.st_size)).length:
            raise RefusedError(f"{self.path} ends too soon", "give another copy")
        return data.ljust(extent.length, b"\0")

    def bytes_at(self, group: Group, extent: Extent) -> bytes:
        """Return what it has for an extent of the volume on which the group's file lies."""
        parts = group.file_map.parts(extent)
        if sum(part.length for part, _ in parts) != extent.length:
            cause = f"the sector is not wholly in {group.location.what}"
            raise RefusedError(cause, "run this again")
        return b"".join(self.read(Extent(at, at + part.length)) for part, at in parts)


def named_backup(path: str) -> Backup:
    try:
        return Backup(path)
    except RefusedError as error:
        hint = "give --from the folder of a backup, or a copy of the damaged file"
        raise UsageError(error.message, hint) from None


@dataclass
class BackupComparison:
    has_match: bool = False  # some of the file that reads is not zeros
    has_zeros: bool = False  # the backup has only zeros for one of the group's sectors
    repeats_doubt: bool = False  # it may be a copy of the bytes that an earlier run left there
    failed_bytes: int = 0  # that cannot be read, and are not listed
    differing: list[Extent] = field(default_factory=list)  # on the disk, of the suspect places


def damaged_by_volume(groups: list[Group]) -> dict[Volume, RangeSet]:
    damaged: dict[Volume, RangeSet] = defaultdict(RangeSet)
    for group in groups:
        for place in group.places:
            damaged[group.trails[0].volume].add(place.on_volume)
    return damaged


def compare(group: Group, backup: Backup, damaged: RangeSet) -> BackupComparison:
    """Refuse a backup that differs from the file. `damaged` is all that is listed of its volume."""
    size_bytes, found = group.file_map.size_bytes, BackupComparison()
    if size_bytes != backup.status.st_size:
        raise RefusedError(
            f"{group.location.what} has {size_bytes:,} bytes, but {backup.path} has "
            f"{backup.status.st_size:,}",
            _OTHER_VERSION,
        )
    with group.subject.reader(group.trails[0].volume) as reader:
        for in_file, data in _contents(group, reader, damaged):
            if data is None:
                found.failed_bytes += in_file.length
            else:
                _require_same(group, backup, in_file, data)
                found.has_match = found.has_match or data.count(0) < len(data)
        suspect = group.subject.suspect
        lost = [p._replace(extent=gap) for p in group.places for gap in suspect.gaps(p.extent)]
        _compare_places(group, lost, backup, reader, found)
        for place in group.places:
            for part in suspect.within(place.extent):
                found.differing += _differing(group, place._replace(extent=part), backup, reader)
    return found


def _differing(group: Group, place: Place, backup: Backup, reader: Reader) -> Iterator[Extent]:
    """Yield the place's sectors, on the disk, in which the file has other bytes than the backup."""
    for part, offset_bytes in group.file_map.parts(place.on_volume):
        for piece in cut(part, MIB):
            if (data := reader.read(piece)) is None:
                raise RefusedError(f"more of {group.location.what} fails than scrubd knows of")
            start = offset_bytes + piece.start - part.start
            offered = backup.read(Extent(start, start + piece.length))
            data = data[: max(0, group.file_map.size_bytes - start)]
            for sector in cut(piece, reader.sector_bytes):
                within = slice(*sector.shifted(-piece.start))
                if not offered[within].startswith(data[within]):
                    yield sector.shifted(-place.shift_bytes)


def _require_same(group: Group, backup: Backup, in_file: Extent, data: bytes) -> None:
    if data != backup.read(in_file):
        raise RefusedError(
            f"{backup.path} differs from {group.location.what}, between its bytes "
            f"{in_file.start:,} and {in_file.end:,}",
            _OTHER_VERSION,
        )


def _compare_places(
    group: Group, places: list[Place], backup: Backup, reader: Reader, found: BackupComparison
) -> None:
    """A listed sector may read. Its bytes count, unless they are zeros or an earlier run's."""
    file_map, subject = group.file_map, group.subject
    written = file_map._replace(runs=[run for run in file_map.runs if not run.unwritten])
    has_failed = False
    for place in places:
        tried = reader.edges(sectors := place.on_volume.widened(reader.sector_bytes))
        has_failed |= None in tried.values()
        for sector in cut(sectors, reader.sector_bytes):
            own = tried.get(sector)
            on_disk = sector.shifted(-place.shift_bytes)
            given_up_s = subject.given_up_at(on_disk)
            is_sound = own is not None and given_up_s is None and not subject.untried.gaps(on_disk)
            for part, at in written.parts(sector):
                in_file = Extent(at, at + part.length).clipped(Extent(0, file_map.size_bytes))
                if not in_file.length:
                    continue
                offered = backup.read(in_file)
                data = (own or b"")[part.start - sector.start :][: in_file.length]
                found.has_zeros |= not (any(offered) or is_sound)
                if given_up_s is not None:
                    may_be_same = own is None or data == offered
                    found.repeats_doubt |= may_be_same and backup.status.st_ctime >= given_up_s
                elif any(data):
                    _require_same(group, backup, in_file, data)
                    found.has_match = True
    if has_failed:
        subject.check_answers()


def _contents(
    group: Group, reader: Reader, damaged: RangeSet
) -> Iterator[tuple[Extent, bytes | None]]:
    """Yield the parts of the file that are not listed as damaged, with their data if they read.

    Reading them from the volume, and not through the file, also proves where the file lies.
    """
    whole, written = Extent(0, group.file_map.size_bytes), RangeSet()
    for run in (run for run in group.file_map.runs if not run.unwritten):
        shift_bytes = run.offset_bytes - run.extent.start
        written.add(run.extent.shifted(shift_bytes))
        near = run.extent.widened(reader.sector_bytes)
        listed = damaged.within(near) + reader.traps.within(near)
        avoided = RangeSet.of(extent.widened(reader.sector_bytes) for extent in listed)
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
    tried = reader.sectors(piece, _STRIDE)
    return [(sector, tried.get(sector)) for sector in cut(piece, reader.sector_bytes)]
