"""Reads which file owns a cluster of an NTFS, from its master file table (MFT).

ntfscluster reads the whole table once for each range, gives one name of a file, and ends as if
the cluster were free when it meets an unreadable record.
"""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet, round_down
from scrubd.core.units import KIB, MIB
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume
from scrubd.policy.differences import FileTimes
from scrubd.stack.files import TooLargeError
from scrubd.stack.layers.partition.table import read_part
from scrubd.stack.queries import TimeLimit

TABLE, JOURNAL, _VOLUME, ROOT, _BITMAP = 0, 2, 3, 5, 6
_BOOT = struct.Struct("<3x8sHB26xQQ8xb")  # name, sector, cluster, sectors, table, record
_RECORD = struct.Struct("<4sHH12xHH8xQ")  # magic, fixups and their count, attributes, flags, base
_ATTRIBUTE = struct.Struct("<II?B6xQ8xH")  # type, size, has clusters, name size, first one, runs
_STREAM, _ENCODED = struct.Struct("<12xH34xQQ"), 0x40FF
_FILE_NAME, _DATA, _END = 0x30, 0x80, b"\xff\xff\xff\xff"
_STANDARD_INFORMATION, _VOLUME_INFORMATION = 0x10, 0x70
_IS_DIRTY = 1
_TICKS_PER_S, _TICKS_TO_1970 = 10**7, 116_444_736 * 10**9  # from 1601
_IN_USE, _IS_FOLDER = 1, 2
_NUMBER_MASK = (1 << 48) - 1
_DOS_NAME = 2
_DEPTH_MAX = 1024
_FIXUP_BYTES = 512
_BITMAP_READ_BYTES = 64 * KIB


Link = tuple[int, str]  # a folder's number, and a name in it


class ClusterRun(NamedTuple):
    offset_bytes: int  # in the attribute
    extent: Extent
    is_content: bool  # False for a folder's index, a named stream and the like


class Stream(NamedTuple):
    size_bytes: int
    valid_bytes: int  # the rest reads as zeros, whatever its clusters hold
    is_encoded: bool  # compressed or encrypted


class FileRecord(NamedTuple):
    number: int  # of the file, which may go on over several records
    is_folder: bool
    names: list[Link]
    runs: list[ClusterRun]
    times: list[FileTimes]  # the file's own, and then those kept with each name
    streams: list[Stream]  # its contents, if they lie in clusters and begin in this record
    resident: dict[int, bytes]  # by type: the values that are small enough to lie in the record


class Ntfs:
    def __init__(self, device: Device, volume: Volume, deadline: TimeLimit) -> None:
        self._device, self._volume, self._deadline = device, volume, deadline
        boot = self._read(0, _BOOT.size).ljust(_BOOT.size)
        name, sector_bytes, cluster, sectors, table, record = _BOOT.unpack(boot)
        # A size that does not fit its byte is given as a negative power of two.
        self.cluster_bytes = sector_bytes * (cluster if cluster <= 128 else 1 << 256 - cluster)
        self.record_bytes = record * self.cluster_bytes if record > 0 else 1 << -record
        if name != b"NTFS    " or not self.cluster_bytes or self.record_bytes not in (KIB, 4 * KIB):
            raise ScrubdError("its boot sector cannot be read")
        self.size_bytes = round_down(sectors * sector_bytes, self.cluster_bytes)
        self.spare_boot_sector = Extent(sectors * sector_bytes, (sectors + 1) * sector_bytes)
        if self.size_bytes > volume.size_bytes:
            raise TooLargeError
        first = self._parse(TABLE, self._read(table * self.cluster_bytes, self.record_bytes))
        if first is None:
            raise ScrubdError("the start of its file table cannot be read")
        self._table = [run for run in first.runs if run.is_content]
        self._bitmap: list[ClusterRun] = []
        self._more_names: dict[int, list[Link]] = {}  # that do not fit a file's first record
        self.hibernation_file: int | None = None  # `records` finds it
        self._folders: dict[int, list[Link]] = {}

    def records(self) -> Iterator[FileRecord]:
        """Yield all that are in use and can be read."""
        for run in self._table:  # grows if the table is in very many pieces
            for start in range(0, run.extent.length, MIB):
                self._deadline.check()
                length = min(MIB, run.extent.length - start)
                piece = self._read(run.extent.start + start, length)
                first_at = -(run.offset_bytes + start) % self.record_bytes
                for at in range(first_at, length, self.record_bytes):
                    number = (run.offset_bytes + start + at) // self.record_bytes
                    data = piece[at : at + self.record_bytes]
                    whole = len(data) == self.record_bytes
                    if record := self._parse(number, data) if whole else self.record(number):
                        self._note(number, record)
                        yield record

    def _note(self, number: int, record: FileRecord) -> None:
        if any((folder, name.lower()) == (ROOT, "hiberfil.sys") for folder, name in record.names):
            self.hibernation_file = record.number
        if record.number == _BITMAP:
            self._bitmap += [run for run in record.runs if run.is_content]
        elif record.number == TABLE:
            self._table += [run for run in record.runs if run.is_content and run not in self._table]
        elif record.number != number and record.names:
            self._more_names.setdefault(record.number, []).extend(record.names)

    def paths(self, number: int) -> list[str]:
        """Return a file's names, from the top. `records` must have run first."""
        return ["/"] if number == ROOT else list(filter(None, map(self._path, self._links(number))))

    def _links(self, number: int) -> list[Link]:
        record = self.record(number)
        return (record.names if record else []) + self._more_names.get(number, [])

    def _path(self, link: Link) -> str | None:
        path = ""
        for _ in range(_DEPTH_MAX):
            folder, name = link
            if "/" in name or "\0" in name or name in ("", ".", ".."):
                break  # it would lead to some other file
            path = f"/{name}{path}"
            if folder == ROOT:
                return path
            if folder not in self._folders:
                self._folders[folder] = self._links(folder)
            if not (links := self._folders[folder]):
                break
            link = links[0]
        return None

    def record(self, number: int) -> FileRecord | None:
        place = Extent(number * self.record_bytes, (number + 1) * self.record_bytes)
        return self._parse(number, self._content(self._table, place))

    def is_dirty(self) -> bool | None:
        """Say whether it is marked for chkdsk; None if that cannot be read."""
        record = self.record(_VOLUME)
        value = record.resident.get(_VOLUME_INFORMATION, b"") if record else b""
        return bool(value[10] & _IS_DIRTY) if len(value) > 10 else None

    def head(self, number: int, length_bytes: int) -> bytes | None:
        """Return the start of a file's contents; None if that cannot be read."""
        if (record := self.record(number)) is None:
            return None
        if _DATA in record.resident:
            return record.resident[_DATA][:length_bytes]
        runs = [run for run in record.runs if run.is_content]
        if not any(run.offset_bytes == 0 for run in runs):  # it is a hole
            return bytes(length_bytes)
        return self._content(runs, Extent(0, length_bytes)) or None

    def free(self, extent: Extent) -> RangeSet:
        """Return the free clusters around an extent. `records` must have run first."""
        size = self.cluster_bytes
        first, end = extent.start // size // 8, (extent.end - 1) // size // 8 + 1
        free = RangeSet()
        for start in range(first, end, _BITMAP_READ_BYTES):
            data = self._content(self._bitmap, Extent(start, min(end, start + _BITMAP_READ_BYTES)))
            bits = "".join(f"{byte:08b}"[::-1] for byte in data)
            for run in re.finditer("0+", bits):
                free.add(Extent(*((start * 8 + bit) * size for bit in run.span())))
        return free

    def _read(self, offset_bytes: int, length_bytes: int) -> bytes:
        return read_part(self._device, self._volume, offset_bytes, length_bytes)

    def _content(self, runs: list[ClusterRun], wanted: Extent) -> bytes:
        """Return a part of a file, or nothing if any of it cannot be read."""
        self._deadline.check()
        data = b""
        for offset_bytes, extent, _ in sorted(runs):
            part = wanted.clipped(Extent(offset_bytes, offset_bytes + extent.length))
            if part.length:
                data += self._read(extent.start + part.start - offset_bytes, part.length)
        return data if len(data) == wanted.length else b""

    def _parse(self, number: int, raw: bytes) -> FileRecord | None:
        """Return None for a record that is unused, torn or garbled."""
        try:
            magic, fixups_at, count, at, flags, base = _RECORD.unpack_from(raw)
            if magic != b"FILE" or not flags & _IN_USE:
                return None
            # Each sector ends in the same mark, and the bytes that belong there are kept aside.
            data, fixups = bytearray(raw), raw[fixups_at : fixups_at + 2 * count]
            for n in range(1, count):
                end = n * _FIXUP_BYTES
                if data[end - 2 : end] != fixups[:2]:
                    return None
                data[end - 2 : end] = fixups[2 * n : 2 * n + 2]
            record = FileRecord(
                base & _NUMBER_MASK if base else number,
                bool(flags & _IS_FOLDER),
                [],
                [],
                [],
                [],
                {},
            )
            while data[at : at + 4] != _END:
                size = int.from_bytes(data[at + 4 : at + 8], "little")
                if size < 8:
                    return None
                self._add_attribute(record, bytes(data[at : at + size]))
                at += size
            return record
        except (struct.error, IndexError):
            return None

    def _add_attribute(self, record: FileRecord, data: bytes) -> None:
        kind, _, has_clusters, name_size, first, runs_at = _ATTRIBUTE.unpack_from(
            data.ljust(_ATTRIBUTE.size)
        )
        if has_clusters:
            is_content, size = kind == _DATA and not name_size, self.cluster_bytes
            if is_content and not first:
                flags, size_bytes, valid_bytes = _STREAM.unpack_from(data)
                record.streams.append(Stream(size_bytes, valid_bytes, bool(flags & _ENCODED)))
            for within, start, count in _runs(data[runs_at:]):
                extent = Extent(start * size, (start + count) * size)
                if not 0 <= extent.start < extent.end <= self.size_bytes:
                    raise IndexError
                record.runs.append(ClusterRun((first + within) * size, extent, is_content))
        elif kind == _STANDARD_INFORMATION:
            record.times.append(_times_at(data, int.from_bytes(data[20:22], "little")))
        elif kind in (_DATA, _VOLUME_INFORMATION) and not name_size:
            length, at = struct.unpack_from("<16xIH", data)
            record.resident[kind] = data[at : at + length]
        elif kind == _FILE_NAME:
            value = data[int.from_bytes(data[20:22], "little") :]
            record.times.append(_times_at(value, 8))
            if value[65] != _DOS_NAME:
                folder = int.from_bytes(value[:6], "little")
                name = value[66 : 66 + 2 * value[64]].decode("utf-16-le", "replace")
                record.names.append((folder, name))


def _times_at(value: bytes, offset_bytes: int) -> FileTimes:
    ticks = struct.unpack_from("<3q", value, offset_bytes)
    created_s, modified_s, changed_s = ((count - _TICKS_TO_1970) / _TICKS_PER_S for count in ticks)
    return FileTimes(modified_s, changed_s, created_s)


def _runs(data: bytes) -> Iterator[tuple[int, int, int]]:
    """Yield, in clusters, each run's place in the file and on the volume, and its length."""
    at = within = start = 0
    while data[at]:
        step_at = at + 1 + (data[at] & 15)
        end = step_at + (data[at] >> 4)
        count = int.from_bytes(data[at + 1 : step_at], "little")
        if end > step_at:  # otherwise it is a hole
            start += int.from_bytes(data[step_at:end], "little", signed=True)
            yield within, start, count
        at, within = end, within + count
