"""The process that pauses a thin pool, checks its map, writes below it, and lets it go on.

A pool hands out and takes back blocks at any moment, and only a pause keeps a check true until the
write. Its volumes hang for as long as it is paused. So this has a session of its own, takes no
signal, and ends its work even if scrubd-mend is killed. It may itself have been loaded from one of
those volumes, so it stays in memory, and starts no program.
"""

import ctypes
import fcntl
import json
import os
import signal
import struct
import sys
from base64 import b64decode
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from scrubd.core.codec import decode
from scrubd.core.errors import ScrubdError, describe
from scrubd.core.output import closing_descriptor
from scrubd.linux.block import node_number
from scrubd.linux.io.device import Device
from scrubd.linux.ioctls import native_request
from scrubd.linux.volume import Volume
from scrubd.mend.targets.target import write_direct
from scrubd.stack.layers.dm.thin_map import ThinMap
from scrubd.stack.queries import TimeLimit

PAUSING = b"pausing\n"  # is said before the pause, for the case that this is killed in it
_MAPPER = struct.Struct("=5I8xI16x128s136x")  # the version, two sizes, the flags and the name
_SUSPEND_OR_RESUME, _STATUS = native_request(0xC138FD06), native_request(0xC138FD07)
_SUSPENDED, _HAS_NEXT_TABLE, _NO_FREEZE = 1 << 1, 1 << 6, 1 << 10
_LOCK_ALL_MEMORY = 0x3
_SET_IO_FLUSHER = 57  # so that no allocation waits for a write to the paused volumes
_CHECK_S_MAX = 10.0


@dataclass(frozen=True)
class PoolWrite:
    pool: str  # as dmsetup calls it
    metadata_path: str
    path: str  # of the pool's data, or of its metadata
    number: str  # of that device
    offset_bytes: int
    base64: str
    # It is done only if just these volumes have the blocks, at their own blocks from `first` on.
    blocks: list[int]
    owners: list[int]
    first: int


def _check(order: PoolWrite, device: Device, metadata: Volume) -> None:
    thin_map = ThinMap(device, metadata, TimeLimit(_CHECK_S_MAX))
    if order.owners:
        places = range(order.first, order.first + len(order.blocks))
        mapped = thin_map.mapped_at(places)
        is_same = all(
            sorted(owner[:2] for owner in mapped.get(block, ()))
            == sorted((number, place) for number in order.owners)
            for block, place in zip(order.blocks, places, strict=True)
        )
    else:
        is_same = not thin_map.used(order.blocks, of_metadata=order.path == order.metadata_path)
    if not is_same:
        raise ScrubdError("the pool has put the block to another use since it was located")


def _ask_mapper(control: int, request: int, pool: str, flags: int = 0) -> int:
    buffer = bytearray(_MAPPER.pack(4, 0, 0, _MAPPER.size, _MAPPER.size, flags, os.fsencode(pool)))
    fcntl.ioctl(control, request, buffer)
    return int(_MAPPER.unpack(buffer)[5])


@contextmanager
def _paused(pool: str) -> Iterator[None]:
    """The kernel first ends the I/O of all the pool's volumes, and stores its map."""
    libc = ctypes.CDLL(None, use_errno=True)
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("-1000")
    libc.prctl(_SET_IO_FLUSHER, *map(ctypes.c_ulong, (1, 0, 0, 0)))  # from Linux 5.6 on
    if libc.mlockall(_LOCK_ALL_MEMORY):
        raise ScrubdError(f"cannot stay in memory: {os.strerror(ctypes.get_errno())}")
    with closing_descriptor(os.open("/dev/mapper/control", os.O_RDWR)) as control:
        if _ask_mapper(control, _STATUS, pool) & (_SUSPENDED | _HAS_NEXT_TABLE):
            raise ScrubdError("another program is changing the pool")
        os.write(sys.stdout.fileno(), PAUSING)
        try:
            _ask_mapper(control, _SUSPEND_OR_RESUME, pool, _SUSPENDED | _NO_FREEZE)
            yield
        finally:
            _ask_mapper(control, _SUSPEND_OR_RESUME, pool)


def _carry_out(order: PoolWrite) -> None:
    metadata, data = Volume.at(order.metadata_path), b64decode(order.base64)
    with (
        Device(metadata.path) as device,
        closing_descriptor(os.open(order.path, os.O_WRONLY | os.O_DIRECT)) as descriptor,
    ):
        if node_number(descriptor) != order.number:
            raise ScrubdError(f"{order.path} leads to another device by now")
        _check(order, device, metadata)  # so that a bad block of the map is not met in the pause
        with _paused(order.pool):
            _check(order, device, metadata)
            write_direct(descriptor, order.offset_bytes, data)


def main() -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    try:
        _carry_out(decode(PoolWrite, json.load(sys.stdin)))
    except ScrubdError as error:
        sys.exit(error.one_line())
    except OSError as error:
        sys.exit(f"cannot write below the pool: {describe(error)}")


if __name__ == "__main__":
    main()
