"""The ioctls that tell who owns a block of a mounted XFS, and where a file lies."""

import array
import errno
import fcntl
import itertools
import os
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from scrubd.core.output import closing_descriptor
from scrubd.core.ranges import Extent
from scrubd.linux.ioctls import native_request

U64_MAX = 2**64 - 1
_U32_MAX = 2**32 - 1
_RECORDS_PER_CALL = 128

_GETFSMAP = 0xC0C0583B
_FSMAP_HEAD = struct.Struct("=IIII48x")
_FSMAP = struct.Struct("=IIQQQQ24x")
_FSMAP_UNWRITTEN, _FSMAP_ATTRIBUTES, _FSMAP_EXTENT_MAP = 0x1, 0x2, 0x4
_FSMAP_SPECIAL_OWNER, _FSMAP_LAST = 0x10, 0x20
OWNER_FREE, OWNER_UNKNOWN = 1, 2

_FIEMAP = 0xC020660B
_FIEMAP_HEAD = struct.Struct("=QQIII4x")
_FIEMAP_EXTENT = struct.Struct("=QQQ16xI12x")
_FIEMAP_SYNC = 0x1
_FIEMAP_LAST, _FIEMAP_UNWRITTEN, _FIEMAP_SHARED = 0x1, 0x800, 0x2000
# Not yet placed, or kept inside the inode: the address is not that of a block of the file.
_FIEMAP_NO_ADDRESS = 0x2 | 0x4 | 0x200

_FIBMAP, _FIGETBSZ, _NUMBER = native_request(1), native_request(2), struct.Struct("i")
FIBMAP_BLOCKS_MAX = 2**31
_PAUSE_EVERY_CALLS = 256

_XFS_GEOMETRY, _XFS_GEOMETRY_BYTES = native_request(0x8100587E), 256
_XFS_BULKSTAT = native_request(0x8040587F)
_XFS_BULK_HEAD = struct.Struct("=QIII44x")
_XFS_BULK_INODE = struct.Struct("=Q8xQQ32xI64xH58x")
_XFS_REALTIME = 0x1
_XFS_HANDLE_REQUEST = struct.Struct("@IPIPIPP")
_XFS_OPEN_BY_HANDLE = 0xC000586B | _XFS_HANDLE_REQUEST.size << 16
_XFS_HANDLE = struct.Struct("=8xH2xIQ")


class Ownership(NamedTuple):
    """What a run of blocks is used for."""

    extent: Extent
    inode: int | None
    special_owner: int | None = None
    unwritten: bool = False
    content: bool = True  # False for a file's attributes and its map of extents
    shared: bool = False
    offset_bytes: int = 0  # in the file, where a whole run of its contents is listed


class FileMap(NamedTuple):
    """Where a file lies. Two maps are equal only if it has neither moved nor changed between."""

    size_bytes: int
    runs: list[Ownership]
    modified_unix_s: float
    change_stamp: str

    def parts(self, extent: Extent) -> list[tuple[Extent, int]]:
        """Return the file's parts of an extent of the device, each with its offset in the file."""
        clipped = ((extent.clipped(run.extent), run) for run in self.runs)
        return sorted(
            (part, run.offset_bytes + part.start - run.extent.start)
            for part, run in clipped
            if part.length
        )


def uses(descriptor: int, device_number: str, wanted: Extent) -> Iterator[Ownership]:
    """Yield the filesystem's own account of the part `wanted` of its device."""
    major, minor = map(int, device_number.split(":"))
    device = (minor & 0xFF) | major << 8 | (minor & ~0xFF) << 12
    low = _FSMAP.pack(device, 0, wanted.start, 0, 0, 0)
    # Some kernels leave out free space at the end of a query, so it runs to the device's end.
    high = _FSMAP.pack(device, _U32_MAX, U64_MAX, U64_MAX, U64_MAX, 0)
    records_at = _FSMAP_HEAD.size + 2 * _FSMAP.size
    while True:
        buffer = bytearray(_FSMAP_HEAD.pack(0, 0, _RECORDS_PER_CALL, 0) + low + high)
        buffer += bytes(_RECORDS_PER_CALL * _FSMAP.size)
        fcntl.ioctl(descriptor, _GETFSMAP, buffer)
        count = _FSMAP_HEAD.unpack_from(buffer)[3]
        records = bytes(buffer[records_at : records_at + count * _FSMAP.size])
        for _, flags, start, owner, _, length in _FSMAP.iter_unpack(records):
            if start >= wanted.end:
                return
            special = flags & _FSMAP_SPECIAL_OWNER
            if start + length > wanted.start:
                yield Ownership(
                    Extent(start, start + length).clipped(wanted),
                    inode=None if special else owner,
                    special_owner=owner if special else None,
                    unwritten=bool(flags & _FSMAP_UNWRITTEN),
                    content=not flags & (_FSMAP_ATTRIBUTES | _FSMAP_EXTENT_MAP),
                )
            if flags & _FSMAP_LAST:
                return
        if not count:
            return
        low = records[-_FSMAP.size :]


def file_map(descriptor: int) -> FileMap:
    """What waits in the page cache is written first, so that the device has all of the file."""
    status = os.fstat(descriptor)
    runs = list(file_uses(descriptor, status.st_ino, _FIEMAP_SYNC))
    return FileMap(status.st_size, runs, status.st_mtime, str(status.st_ctime_ns))


def file_uses(descriptor: int, inode: int, options: int = 0) -> Iterator[Ownership]:
    """Yield where an open file lies on its device."""
    position = 0
    while True:
        buffer = bytearray(_FIEMAP_HEAD.pack(position, U64_MAX, options, 0, _RECORDS_PER_CALL))
        buffer += bytes(_RECORDS_PER_CALL * _FIEMAP_EXTENT.size)
        fcntl.ioctl(descriptor, _FIEMAP, buffer)
        count = _FIEMAP_HEAD.unpack_from(buffer)[3]
        records = buffer[_FIEMAP_HEAD.size : _FIEMAP_HEAD.size + count * _FIEMAP_EXTENT.size]
        for logical, start, length, flags in _FIEMAP_EXTENT.iter_unpack(records):
            if not flags & _FIEMAP_NO_ADDRESS:
                yield Ownership(
                    Extent(start, start + length),
                    inode,
                    unwritten=bool(flags & _FIEMAP_UNWRITTEN),
                    shared=bool(flags & _FIEMAP_SHARED),
                    offset_bytes=logical,
                )
            if flags & _FIEMAP_LAST:
                return
            position = logical + length
        if not count:
            return


def cluster_runs(
    descriptor: int, cluster_bytes: int, stride: int, pause: Callable[[], object]
) -> list[Extent]:
    """Return where a file lies by FIBMAP, in whole clusters. `pause` is called now and then.

    Two clusters that are `stride` apart both in the file and on the device are taken to have
    those between them in line too. With a stride of 1, nothing is taken on trust.
    """
    (block_bytes,) = _NUMBER.unpack(fcntl.ioctl(descriptor, _FIGETBSZ, _NUMBER.pack(0)))
    blocks = max(cluster_bytes // block_bytes, 1)
    cluster_bytes = blocks * block_bytes
    count = -(-os.fstat(descriptor).st_size // cluster_bytes)
    if count * blocks > FIBMAP_BLOCKS_MAX:
        raise OSError(errno.ERANGE, os.strerror(errno.ERANGE))
    calls = itertools.count(1)

    def start_of(cluster: int) -> int:
        """A hole has 0."""
        if not next(calls) % _PAUSE_EVERY_CALLS:
            pause()
        answer = fcntl.ioctl(descriptor, _FIBMAP, _NUMBER.pack(cluster * blocks))
        return int(_NUMBER.unpack(answer)[0] * block_bytes)

    runs, first = [], 0
    while first < count:
        start, last, step = start_of(first), first, stride
        while start and (step := min(step, count - 1 - last)):
            if start_of(last + step) == start + (last + step - first) * cluster_bytes:
                last += step
            else:
                step //= 2
        if start:
            runs.append(Extent(start, start + (last + 1 - first) * cluster_bytes))
        first = last + 1
    return runs


class XfsInode(NamedTuple):
    number: int
    generation: int
    mode: int


def xfs_inodes(descriptor: int, first: int) -> tuple[list[XfsInode], int | None]:
    """Return some inodes that have blocks on the main device, and the number to go on from."""
    buffer = bytearray(_XFS_BULK_HEAD.pack(first, 0, _RECORDS_PER_CALL, 0))
    buffer += bytes(_RECORDS_PER_CALL * _XFS_BULK_INODE.size)
    fcntl.ioctl(descriptor, _XFS_BULKSTAT, buffer)
    following, _, _, count = _XFS_BULK_HEAD.unpack_from(buffer)
    records = buffer[_XFS_BULK_HEAD.size : _XFS_BULK_HEAD.size + count * _XFS_BULK_INODE.size]
    inodes = [
        XfsInode(number, generation, mode)
        for number, blocks, flags, generation, mode in _XFS_BULK_INODE.iter_unpack(records)
        if blocks and not flags & _XFS_REALTIME
    ]
    return inodes, following if count else None


def xfs_size_bytes(descriptor: int) -> int:
    geometry = bytearray(_XFS_GEOMETRY_BYTES)
    fcntl.ioctl(descriptor, _XFS_GEOMETRY, geometry)
    block_bytes, blocks = struct.unpack_from("=I28xQ", geometry)
    return int(block_bytes * blocks)


def xfs_file_uses(descriptor: int, inode: XfsInode) -> list[Ownership]:
    """Return where a file lies, given its inode."""
    # The 14 is the length of what follows it.
    handle = array.array("B", _XFS_HANDLE.pack(14, inode.generation, inode.number))
    flags = os.O_RDONLY | os.O_NONBLOCK
    request = _XFS_HANDLE_REQUEST.pack(0, 0, flags, *handle.buffer_info(), 0, 0)
    with closing_descriptor(
        fcntl.ioctl(descriptor, _XFS_OPEN_BY_HANDLE, bytearray(request))
    ) as file:
        return list(file_uses(file, inode.number))
