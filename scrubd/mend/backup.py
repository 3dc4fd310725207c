"""The copy of a file that `--from` names, and its comparison with what is left of that file."""

import os
import stat
from collections.abc import Iterator
from dataclasses import dataclass

from scrubd.core.errors import UsageError, describe
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import MIB
from scrubd.mend.reading import Reader
from scrubd.mend.subject import Subject
from scrubd.mend.ways import Group
from scrubd.stack.answers import cut
from scrubd.stack.plan import RefusedError

_STRIDE = 127  # sectors, in a piece that fails and is not listed
_OTHER_VERSION = (
    "it is no copy of the file as it is now. To go back to that version, save what is left of "
    "the file, replace it, and then clear the sector with scrubd-mend --zero"
)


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

    def bytes_at(self, group: Group, extent: Extent) -> bytes:
        """Return what it has for an extent of the volume on which the group's file lies."""
        parts = group.file_map.parts(extent)
        if sum(part.length for part, _ in parts) != extent.length:
            cause = f"the sector is not wholly in {group.location.what}"
            raise RefusedError(cause, "run this again")
        return b"".join(self.read(Extent(at, at + part.length)) for part, at in parts)


@dataclass
class BackupComparison:
    has_match: bool = False  # some of the file that reads is not zeros
    has_zeros: bool = False  # the backup has only zeros for one of the group's sectors
    repeats_doubt: bool = False  # it may be a copy of the bytes that an earlier run left there
    failed_bytes: int = 0  # that cannot be read, and are not listed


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
                found.has_match = found.has_match or any(data)
        _compare_places(group, backup, reader, found)
    return found


def _require_same(group: Group, backup: Backup, in_file: Extent, data: bytes) -> None:
    if data != backup.read(in_file):
        raise RefusedError(
            f"{backup.path} differs from {group.location.what}, between its bytes "
            f"{in_file.start:,} and {in_file.end:,}",
            _OTHER_VERSION,
        )


def _compare_places(group: Group, backup: Backup, reader: Reader, found: BackupComparison) -> None:
    """A listed sector may read. Its bytes count, unless they are zeros or an earlier run's."""
    file_map, subject = group.file_map, group.subject
    written = file_map._replace(runs=[run for run in file_map.runs if not run.unwritten])
    has_failed = False
    for place in group.places:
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
    avoided = RangeSet.of(
        extent.widened(reader.sector_bytes) for extent in (*damaged, *reader.traps)
    )
    for run in (run for run in group.file_map.runs if not run.unwritten):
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
    tried = reader.sectors(piece, _STRIDE)
    return [(sector, tried.get(sector)) for sector in cut(piece, reader.sector_bytes)]
