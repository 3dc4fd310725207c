"""Writes to free blocks of a mounted filesystem, by first getting them into files of its own.

No call asks for a certain block, so space is reserved until the wanted blocks are among it, and
the rest is given back at once. The files have no name, so nothing is left if the process dies.
"""

import ctypes
import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager

from scrubd.core.errors import describe
from scrubd.core.ranges import Extent, RangeSet, round_down
from scrubd.linux import fsmap
from scrubd.mend.targets.target import Write, write_direct
from scrubd.stack.plan import RefusedError

_PARTS = 64  # into which the free space is cut
_FILES_MAX = 800  # of the 1024 that a process may usually have open
_ROUNDS = 4
_PUNCH_HOLE = 0x3
_UNMOUNT = "unmount it, and run this again"

_libc = ctypes.CDLL(None, use_errno=True)
_fallocate = _libc.fallocate64
_fallocate.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]


@contextmanager
def writer(folder: str, device: int, blocks: RangeSet) -> Iterator[Write]:
    files: list[int] = []

    def write(start: int, data: bytes) -> None:
        extent = Extent(start, start + len(data))
        parts = [(file, *part) for file in files for part in fsmap.file_map(file).parts(extent)]
        if sum(part.length for _, part, _ in parts) != extent.length:
            raise RefusedError(f"{folder} does not hand this block out to a file", _UNMOUNT)
        for file, part, offset_bytes in parts:
            write_direct(file, offset_bytes, data[part.start - start : part.end - start])

    try:
        try:
            _take(folder, device, blocks, files)
        except OSError as error:
            cause = f"cannot reserve space in {folder}: {describe(error)}"
            raise RefusedError(cause, _UNMOUNT) from None
        yield write
    finally:
        _close(files, files[:])


def _take(folder: str, device: int, blocks: RangeSet, files: list[int]) -> None:
    """Leave in `files` just those of the blocks that can be had.

    A full filesystem keeps some blocks back. Once others are freed, it may keep those instead.
    """
    missing = _fill(folder, device, blocks, files)
    spare = [f for f in files if not any(blocks.within(r.extent) for r in fsmap.file_map(f).runs)]
    for share in (spare[first::_ROUNDS] for first in range(_ROUNDS)):
        _close(files, share)
        if missing and files:
            _libc.syncfs(files[0])  # which makes what was freed usable
            missing = _fill(folder, device, missing, files)
    for file in files:
        held = fsmap.file_map(file)
        wanted = RangeSet.of(Extent(at, at + p.length) for b in blocks for p, at in held.parts(b))
        end_bytes = max((run.offset_bytes + run.extent.length for run in held.runs), default=0)
        for hole in wanted.gaps(Extent(0, end_bytes)):
            _allocate(file, _PUNCH_HOLE, hole)


def _close(files: list[int], chosen: list[int]) -> None:
    for file in chosen:
        files.remove(file)
        os.close(file)


def _fill(folder: str, device: int, blocks: RangeSet, files: list[int]) -> RangeSet:
    """Add to `files` until they hold the blocks or there is no room. Return what they lack."""
    space = os.statvfs(folder)
    length_bytes = max(space.f_bfree // _PARTS, 1) * space.f_frsize
    missing = RangeSet.of(blocks)
    while missing and length_bytes and len(files) < _FILES_MAX:
        try:
            files.append(file := os.open(folder, os.O_TMPFILE | os.O_RDWR | os.O_DIRECT, 0o600))
        except OSError as error:
            if error.errno == errno.ENOSPC:
                break
            raise
        if os.fstat(file).st_dev != device:
            raise RefusedError(f"{folder} is no longer the same filesystem", "run this again")
        if not _allocate(file, 0, Extent(0, length_bytes)):
            length_bytes = round_down(length_bytes // 2, space.f_frsize)
        for run in fsmap.file_map(file).runs:
            missing.remove(run.extent)
    return missing


def _allocate(file: int, mode: int, extent: Extent) -> bool:
    """Say whether there was room. os.posix_fallocate would write zeros where it cannot reserve."""
    if _fallocate(file, mode, extent.start, extent.length) == 0:
        return True
    if (number := ctypes.get_errno()) not in (errno.ENOSPC, errno.EFBIG):
        raise OSError(number, os.strerror(number))
    return False
