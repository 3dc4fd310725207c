"""The two files of the daemon's parity for one disk. See docs/reference/formats.md.

The store has a slot for each segment, and may lie on a disk that sleeps. The index lies in
state_dir, and says where the store is and how each slot stands. No rebuild relies on its marks.
"""

import errno
import hashlib
import os
import stat
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.output import closing_descriptor, refuse_device
from scrubd.core.ranges import Extent
from scrubd.core.units import KIB, MIB, SIZE_BYTES_MAX
from scrubd.policy.schedule.order import Layout
from scrubd.protect.parity.store.slot import Slot, packed_slot, parsed_slot, slot_bytes

SUFFIX = ".columns"
STORE_HEADER_BYTES, INDEX_HEADER_BYTES = 64, 12 * KIB
_STORE_MAGIC, _INDEX_MAGIC, _VERSION = b"SCRUBCOL", b"SCRUBIDX", 1
_SEGMENT_BYTES_MAX = 256 * MIB
_CACHE_UNIT_BYTES = 2 * MIB  # the page cache drops only whole folios, which are up to this large
_START = struct.Struct("<8sHIQQ")  # magic, version, and the shape
_NOTES = struct.Struct("<QQHH")  # the disk's size, the filesystem, and two paths' lengths
_CHECK = struct.Struct("<I")


class Shape(NamedTuple):
    """Slots lie in the order of the first pass. Those that a disk gains later follow in a row."""

    segment_bytes: int
    ordered_segments: int
    stride_segments: int

    @classmethod
    def of(cls, layout: Layout, segment_bytes: int) -> "Shape":
        stride = max(layout.region_bytes // segment_bytes, 1) if layout.staggered else 1
        return cls(segment_bytes, max(-(-layout.size_bytes // segment_bytes), 1), stride)

    @property
    def _order(self) -> Layout:
        return Layout(self.ordered_segments, 1, self.stride_segments, staggered=True)

    def place_of(self, segment: Extent) -> int:
        number = segment.start // self.segment_bytes
        return self._order.step_of(number) if number < self.ordered_segments else number

    def start_of(self, place: int) -> int:
        """Return the offset of the segment whose slot this is."""
        number = self._order.extent_at(place).start if place < self.ordered_segments else place
        return number * self.segment_bytes

    def segment_of(self, place: int) -> Extent:
        """The last may reach past the end of the disk."""
        start = self.start_of(place)
        return Extent(start, start + self.segment_bytes)

    def places(self, size_bytes: int) -> int:
        return max(-(-size_bytes // self.segment_bytes), self.ordered_segments)

    def store_bytes(self, size_bytes: int) -> int:
        return STORE_HEADER_BYTES + self.places(size_bytes) * slot_bytes(self.segment_bytes)

    def slots_in(self, store_bytes: int) -> int:
        return max(store_bytes - STORE_HEADER_BYTES, 0) // slot_bytes(self.segment_bytes)


class IndexHeader(NamedTuple):
    shape: Shape
    size_bytes: int
    filesystem: int = 0  # the id of the one that holds the store
    path: str = ""  # of the store, once that has been made
    earlier_path: str = ""  # of the store before the folder was changed


def room_bytes(size_bytes: int, segment_bytes: int) -> int:
    """Return the size of a disk's store."""
    return Shape(segment_bytes, 1, 1).store_bytes(size_bytes)


def _name(disk_id: str) -> str:
    return f"{disk_id[:100]}-{hashlib.sha256(os.fsencode(disk_id)).hexdigest()[:12]}"


def index_path(state_dir: str, disk_id: str) -> str:
    return os.path.join(state_dir, "columns", f"{_name(disk_id)}.index")


def store_path(folder: str, state_dir: str, disk_id: str) -> str:
    folder = os.path.join(folder, "columns") if folder == state_dir else folder
    return os.path.join(folder, _name(disk_id) + SUFFIX)


def _sealed(body: bytes, length_bytes: int) -> bytes:
    body = body.ljust(length_bytes - _CHECK.size, b"\0")
    return body + _CHECK.pack(zlib.crc32(body))


def _shape_in(data: bytes, magic: bytes, length_bytes: int) -> Shape | None:
    if len(data) != length_bytes or _sealed(data[: -_CHECK.size], length_bytes) != data:
        return None
    its_magic, version, *numbers = _START.unpack_from(data)
    if its_magic == magic and version > _VERSION:
        raise ScrubdError("the parity is from a newer scrubd", "upgrade scrubd")
    shape = Shape(*numbers)
    is_sound = its_magic == magic and min(shape) > 0 and shape.segment_bytes <= _SEGMENT_BYTES_MAX
    return shape if is_sound and shape.start_of(shape.ordered_segments) < SIZE_BYTES_MAX else None


def packed_index_header(header: IndexHeader) -> bytes:
    paths = os.fsencode(header.path), os.fsencode(header.earlier_path)
    notes = _NOTES.pack(header.size_bytes, header.filesystem, *map(len, paths))
    start = _START.pack(_INDEX_MAGIC, _VERSION, *header.shape)
    return _sealed(b"".join([start, notes, *paths]), INDEX_HEADER_BYTES)


def parsed_index_header(data: bytes) -> IndexHeader | None:
    if not (shape := _shape_in(data, _INDEX_MAGIC, INDEX_HEADER_BYTES)):
        return None
    size_bytes, filesystem, length, earlier_length = _NOTES.unpack_from(data, _START.size)
    texts = data[_START.size + _NOTES.size :][: length + earlier_length]
    paths = os.fsdecode(texts[:length]), os.fsdecode(texts[length:])
    is_sound = b"\0" not in texts and size_bytes <= SIZE_BYTES_MAX
    return IndexHeader(shape, size_bytes, filesystem, *paths) if is_sound else None


def read_index_header(state_dir: str, disk_id: str) -> IndexHeader | None:
    with suppress(FileNotFoundError), opened(index_path(state_dir, disk_id)) as descriptor:
        return parsed_index_header(os.pread(descriptor, INDEX_HEADER_BYTES, 0))
    return None


def is_store_whole(
    state_dir: str, disk_id: str, stat_each: Callable[[set[str]], dict[str, os.stat_result | None]]
) -> bool | None:
    """Go by its size alone. Return None if `stat_each` leaves it out, as on a sleeping disk."""
    with suppress(OSError, ScrubdError):
        if (header := read_index_header(state_dir, disk_id)) and header.path:
            if header.path not in (seen := stat_each({header.path})):
                return None
            file = seen[header.path]
            return file is not None and file.st_size >= header.shape.store_bytes(header.size_bytes)
    return False


@contextmanager
def opened(path: str, flags: int = os.O_RDONLY) -> Iterator[int]:
    """Open either file. A store is never kept open, so that its disk can be unmounted."""
    refuse_device(path)
    flags |= os.O_NOFOLLOW | os.O_NONBLOCK
    with closing_descriptor(os.open(path, flags, 0o600)) as descriptor:
        if not stat.S_ISREG(os.fstat(descriptor).st_mode):
            raise ScrubdError(f"{path} is not a regular file", "remove it")
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)
        yield descriptor


def write_all(descriptor: int, data: bytes, offset_bytes: int) -> None:
    done_bytes = 0
    while done_bytes < len(data):
        done_bytes += os.pwrite(
            descriptor, memoryview(data)[done_bytes:], offset_bytes + done_bytes
        )


def _runs(places: Iterable[int]) -> list[range]:
    runs: list[range] = []
    for place in sorted(places):
        start = runs.pop().start if runs and runs[-1].stop == place else place
        runs.append(range(start, place + 1))
    return runs


class SlotFile:
    """An open store. A failing disk raises OSError. It leaves nothing in the page cache."""

    def __init__(self, descriptor: int, shape: Shape) -> None:
        self._descriptor, self._shape = descriptor, shape
        self._slot_bytes = slot_bytes(shape.segment_bytes)

    @staticmethod
    def shape_in(descriptor: int) -> Shape | None:
        data = os.pread(descriptor, STORE_HEADER_BYTES, 0)
        return _shape_in(data, _STORE_MAGIC, STORE_HEADER_BYTES)

    def write_header(self) -> None:
        start = _START.pack(_STORE_MAGIC, _VERSION, *self._shape)
        write_all(self._descriptor, _sealed(start, STORE_HEADER_BYTES), 0)
        os.fsync(self._descriptor)

    def _extent(self, run: range) -> Extent:
        slots = Extent(run.start * self._slot_bytes, run.stop * self._slot_bytes)
        return slots.shifted(STORE_HEADER_BYTES)

    def _uncache(self, run: range) -> None:
        start, end = self._extent(run).widened(_CACHE_UNIT_BYTES)
        os.posix_fadvise(self._descriptor, start, end - start, os.POSIX_FADV_DONTNEED)

    def read(self, places: set[int]) -> dict[int, Slot]:
        """Return the sound slots among these. Neighbours are read at once."""
        slots: dict[int, Slot] = {}
        shape = self._shape
        for run in _runs(places):
            extent = self._extent(run)
            try:
                data = memoryview(os.pread(self._descriptor, extent.length, extent.start))
            except OSError as error:
                if error.errno != errno.EIO:
                    raise
                for place in run if len(run) > 1 else ():  # a bad sector costs only its slot
                    slots |= self.read({place})
                continue
            self._uncache(run)
            for place, at in zip(run, range(0, len(data), self._slot_bytes), strict=False):
                piece = data[at : at + self._slot_bytes]
                if slot := parsed_slot(piece, shape.start_of(place), shape.segment_bytes):
                    slots[place] = slot
        return slots

    def write(self, slots: Mapping[int, Slot | None]) -> None:
        """Put these on stable storage. None wipes a slot."""
        runs = _runs(slots)
        for run in runs:
            data = b"".join(self._packed(place, slots[place]) for place in run)
            write_all(self._descriptor, data, self._extent(run).start)
        if runs:
            os.fdatasync(self._descriptor)
        for run in runs:
            self._uncache(run)

    def _packed(self, place: int, slot: Slot | None) -> bytes:
        if slot is None:
            return bytes(self._slot_bytes)
        return packed_slot(slot, self._shape.start_of(place), self._shape.segment_bytes)


def slot_in(path: str, segment: Extent, shape: Shape) -> Slot | None:
    """`shape` serves if the store's own header is damaged."""
    with suppress(FileNotFoundError), opened(path) as descriptor:
        shape = SlotFile.shape_in(descriptor) or shape
        place = shape.place_of(segment)
        if shape.start_of(place) == segment.start:
            return SlotFile(descriptor, shape).read({place}).get(place)
    return None


def stored_slot(state_dir: str, disk_id: str, segment: Extent) -> Slot | None:
    """Read a segment's slot, wherever the daemon keeps it. This wakes the disk that holds it."""
    if not (header := read_index_header(state_dir, disk_id)):
        return None
    paths = filter(None, (header.path, header.earlier_path))
    return next(filter(None, (slot_in(path, segment, header.shape) for path in paths)), None)
