"""How each slot of a disk's store stands, in one byte. It lies in state_dir.

So the daemon can tell what is protected, what waits, and that a segment's parity is up to date,
all without a look at the disk that holds the store.
"""

import os
import threading
import weakref
import zlib
from collections.abc import Iterator

from scrubd.core.output import replacing
from scrubd.protect.parity.store.files import (
    INDEX_HEADER_BYTES,
    IndexHeader,
    opened,
    packed_index_header,
    write_all,
)
from scrubd.protect.parity.store.slot import Slot
from scrubd.protect.parity.xor import Data

EMPTY = 0
WAITING = 1  # the segment was read, and its parity has not been stored
EVIDENCE = 2  # the folds are of the signed contents, and the segment differs from those
_FIRST_TAG, _MARKS = 3, 256  # any other mark is a tag of the contents that the folds are of
_CHUNK_PLACES = 65_536


def tag_of(data: Data) -> int:
    """It tells most of the changes that a signature misses, such as to an ext4 folder."""
    return _tag(zlib.crc32(data))


def _tag(check: int) -> int:
    return _FIRST_TAG + check % (_MARKS - _FIRST_TAG)


class Index:
    """Any thread may use it. A failing state disk raises OSError."""

    def __init__(self, path: str, header: IndexHeader) -> None:
        self.header, self.shape = header, header.shape
        self._lock, self._is_dirty = threading.Lock(), False
        with opened(path, os.O_RDWR) as descriptor:
            self._descriptor = os.dup(descriptor)
        weakref.finalize(self, os.close, self._descriptor)
        self._count()

    @classmethod
    def create(cls, path: str, header: IndexHeader) -> "Index":
        os.makedirs(os.path.dirname(path), mode=0o700, exist_ok=True)
        with replacing(path, 0o600) as file:
            file.write(packed_index_header(header))
        return cls(path, header)

    @property
    def protected_bytes(self) -> int:
        return min(self._protected * self.shape.segment_bytes, self.header.size_bytes)

    def note(self, **changes: object) -> None:
        """Change fields of the header."""
        with self._lock:
            before, header = self.header, self.header._replace(**changes)  # type: ignore[arg-type]
            if header != before:
                write_all(self._descriptor, packed_index_header(header), 0)
                os.fdatasync(self._descriptor)
                self.header = header
            if header.size_bytes != before.size_bytes:
                self._count()

    def mark_of(self, place: int) -> int:
        mark = os.pread(self._descriptor, 1, INDEX_HEADER_BYTES + place)
        return mark[0] if mark else EMPTY  # the file ends at its last mark

    def is_belied(self, place: int, slot: Slot | None) -> bool:
        """Say whether the store lacks what the mark says. A short segment's tag cannot be told."""
        segment, mark = self.shape.segment_of(place), self.mark_of(place)
        if not slot:
            return mark >= EVIDENCE
        is_whole = slot.segment_bytes == segment.length and segment.end <= self.header.size_bytes
        check = slot.folded.check_of_all() if is_whole else None
        return mark >= _FIRST_TAG and check is not None and mark != _tag(check)

    def put(self, place: int, mark: int) -> None:
        with self._lock:
            if mark != (old := self.mark_of(place)):
                write_all(self._descriptor, bytes([mark]), INDEX_HEADER_BYTES + place)
                self._is_dirty = True
                self.waiting += (mark == WAITING) - (old == WAITING)
                self._protected += (mark >= EVIDENCE) - (old >= EVIDENCE)

    def put_all(self, mark: int, first_place: int = 0) -> None:
        """Give this mark to every slot that is not empty."""
        table = bytes([EMPTY, *[mark] * (_MARKS - 1)])
        with self._lock:
            for start, marks in self._chunks(first_place):
                write_all(self._descriptor, marks.translate(table), INDEX_HEADER_BYTES + start)
            self._is_dirty = True
            self._count()

    def waiting_from(self, first_place: int) -> Iterator[int]:
        for start, marks in self._chunks(first_place):
            at = -1
            while (at := marks.find(WAITING, at + 1)) >= 0:
                yield start + at

    def save(self) -> None:
        if self._is_dirty:
            self._is_dirty = False
            os.fdatasync(self._descriptor)
        os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_DONTNEED)

    def _chunks(self, first_place: int = 0) -> Iterator[tuple[int, bytes]]:
        places = self.shape.places(self.header.size_bytes)
        for start in range(first_place, places, _CHUNK_PLACES):
            length = min(_CHUNK_PLACES, places - start)
            yield start, os.pread(self._descriptor, length, INDEX_HEADER_BYTES + start)

    def _count(self) -> None:
        waiting = protected = 0
        for _, marks in self._chunks():
            waiting += marks.count(WAITING)
            protected += len(marks) - marks.count(EMPTY) - marks.count(WAITING)
        self.waiting, self._protected = waiting, protected
