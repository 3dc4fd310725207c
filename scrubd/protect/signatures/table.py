"""The daemon's flat file of one disk's signatures. docs/signatures.md has its layout.

Each signature is tagged with a generation: a stretch of time in which nobody wrote to the disk.
A write starts a new generation. From then on, a difference from an older signature may be a write.
"""

import hashlib
import os
import struct
from collections.abc import Iterator, Mapping
from enum import IntEnum
from typing import NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.output import refuse_device, replacing
from scrubd.policy.schedule.order import Layout
from scrubd.protect.signatures.signature import sign

MAGIC = b"SCRUBTAB"
VERSION = 1
# In place of a generation, on the old signature of a corrupt segment: no write retires that.
PINNED = 2**31 - 1

_HEADER = struct.Struct("<8sHHIQI16sQQQd")
_HEADER_CHECK = struct.Struct("<I")
_HEADER_BYTES = _HEADER.size + _HEADER_CHECK.size  # 80, so that no record straddles two sectors
_RECORD = struct.Struct("<Q")
_UNREADABLE_BIT = 1 << 63
_STRIDE_SEGMENTS = 128
_BLOCK_STRIDES = 128
_ODD_MULTIPLIER = 0x9E3779B97F4A7C15


class DamagedTableError(ScrubdError):
    """The file is no table, as opposed to one that is too new or cannot be reached."""


class Watch(IntEnum):
    """How the daemon left the disk. The numbers are part of the format."""

    OPEN = 0  # it is running, or never had a last look: a crash, or the disk was pulled
    LEFT_IDLE = 1
    LEFT_IN_USE = 2


class TableHeader(NamedTuple):
    watch: Watch
    segment_bytes: int
    size_bytes: int
    generation: int
    attachment: bytes
    writes: int
    verified_bytes: int = 0  # in this pass so far
    checked_bytes: int = 0
    verified_share: float = -1.0  # of the last pass; negative before the first has ended


class Record(NamedTuple):
    signature: int = 0
    generation: int = 0  # 0: there is no signature
    unreadable: bool = False


def next_generation(generation: int) -> int:
    return generation % (PINNED - 1) + 1


def table_path(state_dir: str, disk_id: str) -> str:
    # Two ids may differ only in case or past the longest name that a filesystem takes.
    digest = hashlib.sha256(os.fsencode(disk_id)).hexdigest()[:12]
    return os.path.join(state_dir, "signatures", f"{disk_id[:100]}-{digest}.table")


def _mask(index: int, signature: int) -> int:
    """Return what hides a record's generation, so that a damaged record has no date."""
    return ((index << 32 | signature) * _ODD_MULTIPLIER >> 33) & PINNED


def _encode(index: int, record: Record) -> bytes:
    word = _UNREADABLE_BIT if record.unreadable else 0
    if record.generation:
        word |= (record.generation ^ _mask(index, record.signature)) << 32 | record.signature
    return _RECORD.pack(word)


def _decode(index: int, word: int) -> Record:
    signature, tag = word & 0xFFFFFFFF, word >> 32 & PINNED
    generation = tag ^ _mask(index, signature) if tag or signature else 0
    return Record(signature, generation, word >= _UNREADABLE_BIT)


def _pack(header: TableHeader) -> bytes:
    return _with_check(_HEADER.pack(MAGIC, VERSION, *header))


def _with_check(packed: bytes) -> bytes:
    return packed + _HEADER_CHECK.pack(sign(packed))


def _layout(header: TableHeader) -> Layout:
    """Records lie in the default staggered order, so that a burst dirties few pages."""
    stride_bytes = _STRIDE_SEGMENTS * header.segment_bytes
    return Layout(header.size_bytes, header.segment_bytes, stride_bytes, staggered=True)


def _offset_of(layout: Layout, index: int) -> int:
    return _HEADER_BYTES + layout.step_of(index * layout.segment_bytes) * _RECORD.size


def _file_bytes(header: TableHeader) -> int:
    return _HEADER_BYTES + _layout(header).steps * _RECORD.size


def replace_header(path: str, header: TableHeader) -> bool:
    """Write a new header over a damaged one, if the file has the length for it. Say whether."""
    if not (header.segment_bytes and os.path.getsize(path) == _file_bytes(header)):
        return False
    with open(os.open(path, os.O_WRONLY | os.O_NOFOLLOW), "wb") as file:
        file.write(_pack(header))
    return True


class Table:
    """An open table. A failing state disk raises OSError."""

    def __init__(self, path: str, *, writable: bool) -> None:
        self.path = path
        refuse_device(path)
        self._fd = os.open(path, (os.O_RDWR if writable else os.O_RDONLY) | os.O_NOFOLLOW)
        try:
            self.header = self._read_header()  # as it is on stable storage
        except BaseException:
            self.close()
            raise
        self._layout = _layout(self.header)

    @classmethod
    def create(cls, path: str, header: TableHeader) -> "Table":
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with replacing(path) as file:
            file.write(_pack(header))
            file.truncate(_file_bytes(header))
        return cls(path, writable=True)

    def resized(self, header: TableHeader, kept_segments: int) -> "Table":
        """Put a table for a disk of another size in this one's place, with its first records."""
        layout = _layout(header)
        with replacing(self.path) as file:
            file.write(_pack(header))
            file.truncate(_file_bytes(header))
            file.flush()
            for index, record in enumerate(self.records(range(kept_segments))):
                if record != Record():
                    os.pwrite(file.fileno(), _encode(index, record), _offset_of(layout, index))
        self.close()
        return Table(self.path, writable=True)

    def _read_header(self) -> TableHeader:
        data = os.pread(self._fd, _HEADER_BYTES, 0).ljust(_HEADER_BYTES, b"\0")
        magic, version, watch, *rest = _HEADER.unpack_from(data)
        as_ours = data[: len(MAGIC)] + VERSION.to_bytes(2, "little") + data[len(MAGIC) + 2 :]
        only_version_differs = _with_check(as_ours[: _HEADER.size]) == as_ours  # a flipped bit
        if magic == MAGIC and version > VERSION and not only_version_differs:
            raise ScrubdError(
                f"{self.path} has format version {version}, from a newer scrubd",
                "upgrade scrubd, or remove the file",
            )
        if magic == MAGIC and watch <= max(Watch):
            header = TableHeader(Watch(watch), *rest)
            sound = _pack(header) == data and header.segment_bytes and header.size_bytes
            if sound and os.fstat(self._fd).st_size == _file_bytes(header):
                return header
        raise DamagedTableError(
            f"{self.path} is damaged", "the daemon sees to it when it next reads the disk"
        )

    def _words(self, index: int, count: int) -> tuple[int, ...]:
        """Return `count` records that are a stride apart on the disk, and so neighbours here."""
        length_bytes = count * _RECORD.size
        data = os.pread(self._fd, length_bytes, _offset_of(self._layout, index))
        return struct.unpack(f"<{count}Q", data.ljust(length_bytes, b"\0"))

    def record(self, index: int) -> Record:
        return _decode(index, *self._words(index, 1))

    def records(self, indexes: range) -> Iterator[Record]:
        """Yield the records of consecutive segments."""
        block_segments = _BLOCK_STRIDES * _STRIDE_SEGMENTS
        for start in range(0, len(indexes), block_segments):
            block = indexes[start : start + block_segments]
            words = [0] * len(block)
            for lap, index in enumerate(block[:_STRIDE_SEGMENTS]):
                count = len(block[lap::_STRIDE_SEGMENTS])
                words[lap::_STRIDE_SEGMENTS] = self._words(index, count)
            yield from map(_decode, block, words)

    def write(self, header: TableHeader, records: Mapping[int, Record]) -> None:
        """Put a header and some records on stable storage."""
        self._write(_pack(header), 0)
        if records and header.generation != self.header.generation:
            # No record may be ahead of the header, or its generation would come round again.
            os.fdatasync(self._fd)
        for index, record in records.items():
            self._write(_encode(index, record), _offset_of(self._layout, index))
        os.fdatasync(self._fd)
        self.header = header

    def _write(self, data: bytes, offset_bytes: int) -> None:
        if os.pwrite(self._fd, data, offset_bytes) < len(data):
            raise OSError("only part of a record was written")

    def close(self) -> None:
        os.close(self._fd)
