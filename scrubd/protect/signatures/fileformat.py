"""The signature file that `make` and `export` write. See docs/reference/formats.md.

It is written and read in batches, so memory does not grow with the disk.
"""

import hashlib
import math
import os
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice, starmap
from typing import BinaryIO

from scrubd.config.values import SEGMENT_BYTES_MAX
from scrubd.core.errors import ScrubdError, UsageError
from scrubd.core.output import open_regular
from scrubd.core.ranges import Extent, round_down
from scrubd.core.units import SIZE_BYTES_MAX
from scrubd.policy.differences import Signed
from scrubd.protect.signatures.algebraic import sign_algebraically
from scrubd.protect.signatures.raid6_member import Raid6Array, Raid6Member
from scrubd.protect.signatures.signature import Entry, Mark, sign

MAGIC = b"SCRUBSIG"
VERSION = 2
_UNDATED_VERSION = 1
ENTRY = struct.Struct("<BI")
BATCH_ENTRIES = 8192

_LINEAR_CRC32C, _ALGEBRAIC = 1, 2
_FORMATS = ((_UNDATED_VERSION, _LINEAR_CRC32C), (VERSION, _LINEAR_CRC32C), (VERSION, _ALGEBRAIC))
_ID_BYTES_MAX = 0xFFFF
# Magic, version, algorithm, segment, disk size, start, end, and the length of the id that follows.
_FIXED = struct.Struct("<8sHHIQQQH")
_SIGNED = struct.Struct("<dd")
_MEMBER = struct.Struct("<16sQQIIQHHQ")  # with algorithm 2; all zeros for a member of no md array
_HEADER_CHECK = struct.Struct("<I")
_DIGEST_BYTES = hashlib.sha256().digest_size
_REPLACE = "copy it again, or make a new one"


def choose_span(size_bytes: int, start: int, end: int | None, unit_bytes: int) -> Extent:
    """Nothing is rounded, since members that were cut differently would differ everywhere."""
    span = Extent(start, size_bytes if end is None else min(end, size_bytes))
    if span.length <= 0:
        raise UsageError(
            f"nothing lies between byte {span.start} and byte {span.end}",
            f"give a --start below --end and below the disk's size of {size_bytes} bytes",
        )
    check_aligned("--start", start, unit_bytes)
    return span


def check_aligned(option: str, offset_bytes: int, unit_bytes: int) -> None:
    if offset_bytes % unit_bytes:
        below = round_down(offset_bytes, unit_bytes)
        raise UsageError(
            f"{option} {offset_bytes} is not a multiple of {unit_bytes} bytes",
            f"use {below} or {below + unit_bytes}",
        )


@dataclass(frozen=True)
class Header:
    """Whose signatures follow. Segments are counted from the start of `span`."""

    disk_id: str
    disk_bytes: int
    span: Extent
    segment_bytes: int
    signed: Signed | None = None  # version 1 does not say
    is_algebraic: bool = False  # so that it can check a RAID 6
    member: Raid6Member | None = None  # of such a file, if the disk has an md superblock

    @property
    def sign(self) -> Callable[[bytes | bytearray | memoryview], int]:
        return sign_algebraically if self.is_algebraic else sign

    @property
    def segments(self) -> int:
        return -(-self.span.length // self.segment_bytes)

    def extent_of(self, first: int, count: int = 1) -> Extent:
        """Return where on the disk `count` segments lie, from number `first` on."""
        start = self.span.start + first * self.segment_bytes
        return Extent(start, min(start + count * self.segment_bytes, self.span.end))


def for_raid6(header: Header, member: Raid6Member | None) -> Header:
    """Keep to a member's data, in segments that never reach from one chunk into the next."""
    if member is None:
        return replace(header, is_algebraic=True)
    data, segment_bytes = member.data, math.gcd(header.segment_bytes, member.array.chunk_bytes)
    skipped_bytes = round_down(max(header.span.start - data.start, 0), segment_bytes)
    span = Extent(data.start + skipped_bytes, min(header.span.end, data.end))
    if span.length <= 0:
        raise UsageError(
            f"the array's data lies between byte {data.start} and byte {data.end} of this member",
            "leave out --start and --end",
        )
    return replace(header, span=span, segment_bytes=segment_bytes, is_algebraic=True, member=member)


def write_signatures(file: BinaryIO, header: Header, entries: Iterable[Entry]) -> None:
    digest = hashlib.sha256()
    for piece in _pieces(header, iter(entries)):
        digest.update(piece)
        file.write(piece)
    file.write(digest.digest())


def _pieces(header: Header, entries: Iterator[Entry]) -> Iterator[bytes]:
    name = header.disk_id.encode()[:_ID_BYTES_MAX]
    geometry = (header.segment_bytes, header.disk_bytes, *header.span)
    version = VERSION if header.signed else _UNDATED_VERSION
    algorithm = _ALGEBRAIC if header.is_algebraic else _LINEAR_CRC32C
    head = _FIXED.pack(MAGIC, version, algorithm, *geometry, len(name)) + name
    head += _SIGNED.pack(*header.signed) if header.signed else b""
    if member := header.member:
        head += _MEMBER.pack(*member.array, member.slot, member.data_start_bytes)
    elif header.is_algebraic:
        head += bytes(_MEMBER.size)
    yield head + _HEADER_CHECK.pack(sign(head))
    while batch := b"".join(starmap(ENTRY.pack, islice(entries, BATCH_ENTRIES))):
        yield batch


def marks_of(batch: bytes) -> bytes:
    return batch[:: ENTRY.size]


def entries_of(batch: bytes) -> Iterator[Entry]:
    return (Entry(Mark(mark), signature) for mark, signature in ENTRY.iter_unpack(batch))


class SignatureFile:
    """A signature file that has been checked from end to end."""

    def __init__(self, file: BinaryIO, path: str) -> None:
        self.path = path
        self._file = file
        self.header = self._read_header()
        self._entries_at = file.tell()
        self._check_length()
        self._check_contents()

    def batches(self) -> Iterator[bytes]:
        """Yield the packed entries, BATCH_ENTRIES at a time."""
        self._file.seek(self._entries_at)
        for first in range(0, self.header.segments, BATCH_ENTRIES):
            yield self._read(min(BATCH_ENTRIES, self.header.segments - first) * ENTRY.size)

    def entries(self) -> Iterator[Entry]:
        for batch in self.batches():
            yield from entries_of(batch)

    def _read(self, length_bytes: int) -> bytes:
        data = self._file.read(length_bytes)
        if len(data) < length_bytes:
            raise ScrubdError(f"{self.path} is truncated", _REPLACE)
        return data

    def _altered(self, cause: str) -> ScrubdError:
        return ScrubdError(f"{self.path} is damaged or was altered: {cause}", _REPLACE)

    def _read_header(self) -> Header:
        if not MAGIC.startswith(self._file.read(len(MAGIC))):
            raise _not_signatures(self.path)
        self._file.seek(0)
        fixed = self._read(_FIXED.size)
        _, version, algorithm, segment_bytes, disk_bytes, start, end, id_bytes = _FIXED.unpack(
            fixed
        )
        if (version, algorithm) not in _FORMATS:
            raise ScrubdError(
                f"{self.path} has format version {version} and algorithm {algorithm}, which this "
                "scrubd cannot read",
                "upgrade scrubd, unless the file is damaged",
            )
        name = self._read(id_bytes)
        times = self._read(_SIGNED.size) if version == VERSION else b""
        place = self._read(_MEMBER.size) if algorithm == _ALGEBRAIC else b""
        if self._read(_HEADER_CHECK.size) != _HEADER_CHECK.pack(sign(fixed + name + times + place)):
            raise self._altered("its header fails its checksum")
        sound_span = start < end <= disk_bytes <= SIZE_BYTES_MAX
        if not (sound_span and 0 < segment_bytes <= SEGMENT_BYTES_MAX):
            raise self._altered("no disk has the geometry in its header")
        signed = Signed(*_SIGNED.unpack(times)) if times else None
        if signed and not -math.inf < signed.settled_s <= signed.at_s < math.inf:
            raise self._altered("its date is not valid")
        disk_id, span = name.decode(errors="replace"), Extent(start, end)
        member = self._member(place, span, segment_bytes) if any(place) else None
        return Header(disk_id, disk_bytes, span, segment_bytes, signed, bool(place), member)

    def _member(self, packed: bytes, span: Extent, segment_bytes: int) -> Raid6Member:
        *array, slot, data_start_bytes = _MEMBER.unpack(packed)
        member = Raid6Member(Raid6Array(*array), slot, data_start_bytes)
        if not (
            member.is_possible
            and member.data.start <= span.start < span.end <= member.data.end
            and member.array.chunk_bytes % segment_bytes == 0
            and (span.start - member.data.start) % segment_bytes == 0
        ):
            raise self._altered("no RAID 6 has the geometry in its header")
        return member

    def _check_length(self) -> None:
        due_bytes = self._entries_at + self.header.segments * ENTRY.size + _DIGEST_BYTES
        size_bytes = self._file.seek(0, os.SEEK_END)
        if size_bytes < due_bytes:
            raise ScrubdError(
                f"{self.path} is truncated: it has {size_bytes:,} of {due_bytes:,} bytes", _REPLACE
            )
        if size_bytes > due_bytes:
            raise self._altered(f"it has {size_bytes:,} bytes instead of {due_bytes:,}")

    def _check_contents(self) -> None:
        self._file.seek(0)
        digest = hashlib.sha256(self._read(self._entries_at))
        for batch in self.batches():
            digest.update(batch)
            if marks_of(batch).translate(None, delete=bytes(iter(Mark))):
                raise self._altered("a segment has an unknown mark")
        if self._read(_DIGEST_BYTES) != digest.digest():
            raise self._altered("its contents fail their checksum")


def _not_signatures(path: str) -> ScrubdError:
    return ScrubdError(
        f"{path} is not a signature file", "make one with `scrubd signatures make DEVICE -o FILE`"
    )


@contextmanager
def open_signatures(path: str) -> Iterator[SignatureFile]:
    with open_regular(path, _not_signatures(path)) as file:
        yield SignatureFile(file, path)
