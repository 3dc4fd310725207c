"""The parity file. See docs/reference/formats.md.

Each part has a checksum of its own, and the header is there twice, so damage costs only its part.
"""

import errno
import hashlib
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from itertools import starmap
from typing import NamedTuple

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.output import open_regular
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.text import shell_word
from scrubd.core.units import KIB
from scrubd.protect.parity.layout import BLOCK_BYTES, ParityLayout
from scrubd.protect.parity.xor import Data

MAGIC = b"SCRUBPAR"
VERSION = 2
HEADER_BYTES = 4 * KIB
SAMPLES_MAX = 128
PART_ENTRIES = 256
PART_BYTES = 64 * KIB
DIGEST_BYTES = 16

_ID_BYTES_MAX = 1024
# Magic, version, the file's id, when it was made, the layout, and the counts of what follows.
_FIXED = struct.Struct("<8sH16sQQIQIHH")
_START = struct.Struct("<I?")  # since version 2
_SAMPLE = struct.Struct("<Q8s")
_ENTRY = struct.Struct("<16sIHH")
_DAMAGE_ERRNOS = (errno.EIO, errno.ENODATA, errno.EBADMSG, errno.EUCLEAN)
_REPLACE = "copy it again, or make a new one"


class UselessFileError(ScrubdError):
    """Nothing can be rebuilt from this file, whatever is done to it."""


def digest_of(*pieces: Data) -> bytes:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.digest()[:DIGEST_BYTES]


class ParityEntry(NamedTuple):
    """A segment's signature. The CRC helps to find damage, and only the digest proves a repair."""

    digest: bytes
    crc: int
    # The blocks that could not be read. They count as zeros, here and in the parity.
    gap_start: int = 0
    gap_end: int = 0

    @property
    def gap(self) -> Extent:
        """Those blocks, in bytes from the start of the segment."""
        return Extent(self.gap_start * BLOCK_BYTES, self.gap_end * BLOCK_BYTES)


class Landmark(NamedTuple):
    """A block by which the disk, or a copy of it, is recognised."""

    offset_bytes: int
    digest: bytes


class Start(NamedTuple):
    """What version 2 adds about the moment at which the file was begun."""

    nanoseconds: int
    was_in_use: bool  # the disk was mounted for writing, or the like


class Span(NamedTuple):
    earliest: float
    latest: float


@dataclass(frozen=True)
class ParityHeader:
    file_id: bytes
    made_unix_s: int
    layout: ParityLayout
    disk_id: str
    samples: tuple[Landmark, ...] = ()
    start: Start | None = None  # None in version 1

    @property
    def begun_s(self) -> Span:
        if self.start is None:
            return Span(self.made_unix_s, self.made_unix_s + 1)
        at_s = self.made_unix_s + self.start.nanoseconds / 1e9
        return Span(at_s, at_s)

    def entries_at(self, part: int) -> int:
        return HEADER_BYTES + part * (PART_ENTRIES * _ENTRY.size + DIGEST_BYTES)

    def parity_at(self, zone: int, column: int = 0) -> int:
        layout = self.layout
        entry_parts = -(-layout.segments // PART_ENTRIES)
        start = HEADER_BYTES + layout.segments * _ENTRY.size + entry_parts * DIGEST_BYTES
        zone_bytes = layout.parity_bytes + -(-layout.parity_bytes // PART_BYTES) * DIGEST_BYTES
        return start + zone * zone_bytes + column // PART_BYTES * (PART_BYTES + DIGEST_BYTES)

    @property
    def file_bytes(self) -> int:
        return self.parity_at(self.layout.zones) + HEADER_BYTES

    def checksum(self, at: int, part: Data) -> bytes:
        """This fails too for a sound part in the wrong place, or from another file."""
        return digest_of(self.file_id, at.to_bytes(8, "little"), part)

    def packed(self) -> bytes:
        name = self.disk_id.encode()[:_ID_BYTES_MAX]
        facts = (self.file_id, self.made_unix_s, *astuple(self.layout))
        version, start = (VERSION, _START.pack(*self.start)) if self.start else (1, b"")
        head = _FIXED.pack(MAGIC, version, *facts, len(name), len(self.samples)) + start + name
        head += b"".join(starmap(_SAMPLE.pack, self.samples))
        head = head.ljust(HEADER_BYTES - DIGEST_BYTES, b"\0")
        return head + digest_of(head)


class ParityWriter:
    """Takes every segment's entry in order, each zone's parity, and last the header."""

    def __init__(self, descriptor: int, header: ParityHeader) -> None:
        self._descriptor, self._header = descriptor, header
        self._entries: list[ParityEntry] = []
        # A place that is too small should fail now, and not after a day of reading.
        os.posix_fallocate(descriptor, 0, header.file_bytes)

    def add_entry(self, index: int, entry: ParityEntry) -> None:
        self._entries.append(entry)
        if len(self._entries) == PART_ENTRIES or index == self._header.layout.segments - 1:
            part = b"".join(starmap(_ENTRY.pack, self._entries))
            self._write_part(self._header.entries_at(index // PART_ENTRIES), part)
            self._entries = []

    def add_parity(self, zone: int, parity: memoryview) -> None:
        for column in range(0, len(parity), PART_BYTES):
            part = bytes(parity[column : column + PART_BYTES])
            self._write_part(self._header.parity_at(zone, column), part)

    def finish(self, header: ParityHeader) -> None:
        for at in (0, header.file_bytes - HEADER_BYTES):
            self._write(at, header.packed())

    def _write_part(self, at: int, part: bytes) -> None:
        self._write(at, part + self._header.checksum(at, part))

    def _write(self, at: int, data: bytes) -> None:
        while data:
            count = os.pwrite(self._descriptor, data, at)
            at, data = at + count, data[count:]


class ParityFile:
    """Parts are checked as they are read. `damaged` has the bytes of those that failed."""

    def __init__(self, descriptor: int, path: str) -> None:
        self.path = path
        self.damaged = RangeSet()
        self._descriptor = descriptor
        self._part = -1
        self._entries: list[ParityEntry] = []
        size_bytes = os.fstat(descriptor).st_size
        self.header = self._read_header(size_bytes)
        if size_bytes != (due_bytes := self.header.file_bytes):
            cause = "is truncated" if size_bytes < due_bytes else "was altered"
            resize = f"truncate -s {due_bytes} {shell_word(path)}"
            raise ScrubdError(
                f"{path} {cause}: it has {size_bytes:,} bytes instead of {due_bytes:,}",
                f"copy it again, or use what is left after `{resize}`",
            )

    def entry(self, index: int) -> ParityEntry | None:
        """Return None if the part that holds it is damaged."""
        part, within = divmod(index, PART_ENTRIES)
        if part != self._part:
            count = min(PART_ENTRIES, self.header.layout.segments - part * PART_ENTRIES)
            data, sound = self._read_part(self.header.entries_at(part), count * _ENTRY.size)
            self._entries = list(starmap(ParityEntry, _ENTRY.iter_unpack(data))) if sound else []
            self._part = part
            blocks = self.header.layout.segment_bytes // BLOCK_BYTES
            if not all(entry.gap_start <= entry.gap_end <= blocks for entry in self._entries):
                raise self._altered("a signature names blocks outside its segment")
        return self._entries[within] if self._entries else None

    def load_parity(self, zone: int, parity: memoryview) -> list[Extent]:
        """Return the columns of damaged parts. Most of such a part may still rebuild data."""
        damaged = []
        for column in range(0, len(parity), PART_BYTES):
            piece = parity[column : column + PART_BYTES]
            piece[:], sound = self._read_part(self.header.parity_at(zone, column), len(piece))
            damaged += [] if sound else [Extent(column, column + len(piece))]
        return damaged

    def damage(self) -> ScrubdError:
        """Describe what is in `damaged`."""
        return ScrubdError(
            f"{self.path} is damaged or was altered: {self.damaged.size_bytes:,} bytes of it fail "
            f"their checksum, the first at byte {self.damaged.edges[0]}; the rest is sound",
            "copy it again, or make a new one once the disk is sound",
        )

    def _read_part(self, at: int, length_bytes: int) -> tuple[bytes, bool]:
        data = self._read(at, length_bytes + DIGEST_BYTES)
        part = data[:length_bytes]
        if not (sound := data[length_bytes:] == self.header.checksum(at, part)):
            self.damaged.add(Extent(at, at + len(data)))
        return part, sound

    def _read(self, at: int, length_bytes: int) -> bytes:
        try:
            return os.pread(self._descriptor, length_bytes, at).ljust(length_bytes, b"\0")
        except OSError as error:
            if error.errno in _DAMAGE_ERRNOS:
                return bytes(length_bytes)
            raise ScrubdError(f"cannot read {self.path}: {describe(error)}") from None

    def _read_header(self, size_bytes: int) -> ParityHeader:
        places = (0, max(size_bytes - HEADER_BYTES, 0))
        copies = {at: self._read(at, HEADER_BYTES) for at in places}
        marked = [copy for copy in copies.values() if copy.startswith(MAGIC)]
        sound = [c for c in marked if c[-DIGEST_BYTES:] == digest_of(c[:-DIGEST_BYTES])]
        if not marked:
            raise _not_parity(self.path)
        if not sound and size_bytes < HEADER_BYTES:
            raise UselessFileError(f"{self.path} is truncated: it ends within its header", _REPLACE)
        if not sound:
            raise self._altered("no copy of its header passes its checksum")
        for at, copy in copies.items():
            if copy != sound[0]:
                self.damaged.add(Extent(at, at + HEADER_BYTES))
        return self._unpacked(sound[0])

    def _unpacked(self, head: bytes) -> ParityHeader:
        _, version, file_id, made_unix_s, *shape, id_bytes, count = _FIXED.unpack_from(head)
        if not 1 <= version <= VERSION:
            raise ScrubdError(
                f"{self.path} has format version {version}, and this scrubd reads up to {VERSION}",
                "upgrade scrubd",
            )
        layout, rest = ParityLayout(*shape), head[_FIXED.size :]
        start = None
        if version > 1:
            start, rest = Start(*_START.unpack_from(rest)), rest[_START.size :]
        if not layout.sound or id_bytes > _ID_BYTES_MAX or count > SAMPLES_MAX:
            raise self._altered("no disk has the geometry in its header")
        packed = rest[id_bytes:][: count * _SAMPLE.size]
        samples = tuple(starmap(Landmark, _SAMPLE.iter_unpack(packed)))
        if any(at % BLOCK_BYTES or at >= layout.disk_bytes for at, _ in samples):
            raise self._altered("its header names blocks that are not on the disk")
        disk_id = rest[:id_bytes].decode(errors="replace")
        return ParityHeader(file_id, made_unix_s, layout, disk_id, samples, start)

    def _altered(self, cause: str) -> ScrubdError:
        return UselessFileError(f"{self.path} is damaged or was altered: {cause}", _REPLACE)


def _not_parity(path: str) -> ScrubdError:
    return ScrubdError(
        f"{path} is not a parity file", "name the one that `scrubd parity make` wrote"
    )


@contextmanager
def open_parity(path: str) -> Iterator[ParityFile]:
    with open_regular(path, _not_parity(path)) as file:
        yield ParityFile(file.fileno(), path)
