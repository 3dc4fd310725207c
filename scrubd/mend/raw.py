"""Writes to a device itself, which it holds exclusively meanwhile."""

import errno
import fcntl
import glob
import math
import os
import stat
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from scrubd.errors import describe
from scrubd.linux.layers.volume import Volume
from scrubd.linux.mounts import all_mounts
from scrubd.mend.plan import RefusedError
from scrubd.mend.target import Target, Write, write_direct

_LOOK_EVERY_S = 1.0
_FREE_IT = "unmount or stop all that uses it, and run this again"


def raw_target(volume: Volume, unit_bytes: int, recheck: Callable[[], None]) -> Target:
    """`recheck` runs once the device is held, and raises if the plan is out of date."""

    @contextmanager
    def opened() -> Iterator[Write]:
        with _held(volume, os.O_RDWR | os.O_DIRECT) as descriptor:
            recheck()
            looked_s = -math.inf

            def write(start: int, data: bytes) -> None:
                nonlocal looked_s
                if time.monotonic() > looked_s + _LOOK_EVERY_S:
                    _check_unused(volume)
                    looked_s = time.monotonic()
                write_direct(descriptor, volume.base_bytes + start, data)

            yield write

    with _held(volume, os.O_RDONLY):
        if volume.integer("ro"):
            raise RefusedError(f"{volume.label} is read-only", "make it writable first")
    return Target(volume, unit_bytes, f"directly to {volume.label}", opened)


@contextmanager
def _held(volume: Volume, flags: int) -> Iterator[int]:
    """O_EXCL fails on a device that is mounted, or in an array, a pool, a mapping or swap."""
    _check_unused(volume)
    try:
        descriptor = os.open(volume.path, flags | (os.O_EXCL if volume.block else 0))
    except OSError as error:
        if error.errno == errno.EBUSY:
            raise RefusedError(f"{volume.label} is in use{_claims(volume)}", _FREE_IT) from None
        raise RefusedError(f"cannot open {volume.label}: {describe(error)}") from None
    try:
        if flags & os.O_RDWR:
            _lock(volume, descriptor)
        yield descriptor
    finally:
        os.close(descriptor)


def _lock(volume: Volume, descriptor: int) -> None:
    """QEMU takes such locks too, and does not start on a disk that has one."""
    try:
        fcntl.fcntl(
            descriptor, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, 0, 0, 0)
        )
    except BlockingIOError:
        raise RefusedError(f"{volume.label} is in use: a program has locked it", _FREE_IT) from None


def _check_unused(volume: Volume) -> None:
    if user := _unclaimed_user(volume):
        raise RefusedError(f"{volume.label} is in use by {user}", _FREE_IT)


def _claims(volume: Volume) -> str:
    parts = [volume, *volume.partitions()]
    users = [m.point for m in all_mounts() if m.number in {part.number for part in parts}]
    users += [holder.label for part in parts for holder in part.holders()]
    return f" ({', '.join(users[:4])})" if users else ""


def _unclaimed_user(volume: Volume) -> str | None:
    """Loop devices and virtual machines write to a device without claiming it."""
    parts = [volume, *volume.partitions()]
    if volume.block and volume.block.partition:
        parts.append(Volume.of(volume.block.whole))
    if loops := [loop for part in parts for loop in Volume.at(part.path).loops()]:
        return loops[0].label
    wanted = {_identity(part.path) for part in parts if os.path.exists(part.path)}
    own = f"/proc/{os.getpid()}/"
    for link in (link for link in glob.glob("/proc/[0-9]*/fd/*") if not link.startswith(own)):
        with suppress(OSError):  # it has been closed meanwhile
            # The link's own mode tells how it is open. Following it could hang on a dead server.
            is_like = os.readlink(link).startswith("/dev/" if volume.block else volume.path)
            if is_like and os.lstat(link).st_mode & stat.S_IWUSR and _identity(link) in wanted:
                process = link.split("/")[2]
                with open(f"/proc/{process}/comm") as name:
                    return f"{name.read().strip()} (process {process})"
    return None


def _identity(path: str) -> tuple[int, ...]:
    status = os.stat(path)
    return (status.st_rdev,) if stat.S_ISBLK(status.st_mode) else (status.st_dev, status.st_ino)
