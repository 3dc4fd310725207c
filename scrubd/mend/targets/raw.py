"""Writes to a device itself, which it holds exclusively meanwhile."""

import errno
import fcntl
import math
import os
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from scrubd.core.errors import describe
from scrubd.core.output import closing_descriptor, try_lock
from scrubd.linux.block import node_number
from scrubd.linux.mounts import all_mounts
from scrubd.linux.programs import programs_using
from scrubd.linux.volume import Volume
from scrubd.mend.targets.target import Target, Write, write_direct
from scrubd.stack.plan import RefusedError
from scrubd.stack.queries import TimeLimit, mapping_table

_LOOK_EVERY_S = 1.0
_NODE_WAIT_S, _FLOCK_WAIT_S, _RETRY_S = 3.0, 30.0, 0.05
_TABLE_WAIT_S = 30.0
_PLAIN_MAPPINGS = ("crypt", "linear", "striped")
_FREE_IT = "unmount or stop all that uses it, and run this again"


def raw_target(
    volume: Volume, unit_bytes: int, recheck: Callable[[], None], *, under_idle: bool = False
) -> Target:
    """`recheck` runs once the device is held, and raises if the plan is out of date.

    `under_idle` allows unlocked and active volumes on it, if nothing uses those. Only through
    them can its files be named.
    """
    # A partition that the kernel does not know is held by holding all of its disk.
    device = volume if volume.block else Volume.at(volume.path)

    held = _held_with_mappings if under_idle else _held

    @contextmanager
    def opened() -> Iterator[Write]:
        with held(device, os.O_RDWR | os.O_DIRECT) as descriptor:
            recheck()
            looked_s = -math.inf

            def write(start: int, data: bytes) -> None:
                nonlocal looked_s
                if time.monotonic() > looked_s + _LOOK_EVERY_S:
                    _check_unused(device)
                    looked_s = time.monotonic()
                write_direct(descriptor, volume.base_bytes + start, data)

            yield write

    with held(device, os.O_RDONLY):
        if device.integer("ro"):
            raise RefusedError(f"{volume.label} is read-only", "make it writable first")
    return Target(volume, unit_bytes, f"directly to {volume.label}", opened)


@contextmanager
def _held_with_mappings(volume: Volume, flags: int) -> Iterator[int]:
    """A mapping has claimed the device, so hold whatever lies on top instead."""
    above = _plain_mappings_on(volume)
    with ExitStack() as stack:
        for upper in above:
            is_top = not (upper.holders() or upper.partitions())
            descriptor = stack.enter_context(_held(upper, os.O_RDONLY, is_top=is_top))
            # Its cache does not see a write beneath it.
            stack.callback(os.posix_fadvise, descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        yield stack.enter_context(_held(volume, flags, is_top=not above))


def _plain_mappings_on(volume: Volume) -> list[Volume]:
    """Return all that lies on it; nothing if it has no mapping, or one that writes by itself."""
    above, waiting, has_mapping = [], [volume], False
    while waiting:
        holders = (lower := waiting.pop()).holders()
        for holder in holders:
            is_mapping = holder.text("dm/name") and not holder.integer("dm/suspended")
            table = mapping_table(holder, TimeLimit(_TABLE_WAIT_S)) if is_mapping else []
            if not table or any(line.type not in _PLAIN_MAPPINGS for line in table):
                return []
            has_mapping = True
        uppers = [one for one in (*lower.partitions(), *holders) if one not in above]
        above += uppers
        waiting += uppers
    return above if has_mapping else []


@contextmanager
def _held(volume: Volume, flags: int, *, is_top: bool = True) -> Iterator[int]:
    """O_EXCL fails on a device that is mounted, or in an array, a pool, a mapping or swap."""
    _check_unused(volume)
    try:
        descriptor = _open(volume, flags | (os.O_EXCL if volume.block and is_top else 0))
    except OSError as error:
        if error.errno == errno.EBUSY:
            raise RefusedError(f"{volume.label} is in use{_claims(volume)}", _FREE_IT) from None
        raise RefusedError(f"cannot open {volume.label}: {describe(error)}") from None
    with closing_descriptor(descriptor):
        if flags & os.O_RDWR:
            _lock(volume, descriptor)
        yield descriptor


def _open(volume: Volume, flags: int) -> int:
    """Open the very device. A partition's node is gone for a moment when its table is reread."""
    until_s = time.monotonic() + _NODE_WAIT_S
    while True:
        try:
            descriptor = os.open(volume.path, flags)
            break
        except OSError as error:
            is_away = volume.block and error.errno in (errno.ENOENT, errno.ENXIO)
            if not is_away or time.monotonic() > until_s:
                raise
        time.sleep(_RETRY_S)
    if node_number(descriptor) != (volume.block.number if volume.block else None):
        os.close(descriptor)
        raise RefusedError(f"{volume.path} leads to another device by now", "run this again")
    return descriptor


@contextmanager
def udev_kept_off(volume: Volume) -> Iterator[None]:
    """After a write, udev would reread the partition table. It leaves a locked disk alone.

    See https://systemd.io/BLOCK_DEVICE_LOCKING.
    """
    if volume.block is None:
        yield
        return
    whole = Volume.of(volume.block.whole) if volume.block.partition else volume
    with ExitStack() as stack:
        try:
            descriptor = _open(whole, os.O_RDONLY)
        except OSError:
            pass  # A container may have only the partition's node.
        else:
            stack.callback(os.close, descriptor)
            _wait_for_flock(whole, descriptor)
        yield


def _wait_for_flock(volume: Volume, descriptor: int) -> None:
    until_s = time.monotonic() + _FLOCK_WAIT_S
    while time.monotonic() < until_s:
        if try_lock(descriptor):  # udev has the lock while it probes the disk
            return
        time.sleep(_RETRY_S)
    raise RefusedError(
        f"{volume.label} is locked by another program, such as mkfs or another scrubd-mend",
        "wait for that to end (lslocks names it), and run this again",
    )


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
    if loops := [loop for part in parts for loop in part.loops()]:
        return loops[0].label
    numbers = {part.block.number for part in parts if part.block}
    programs = programs_using(numbers, [part.path for part in parts if not part.block])
    return next((str(program) for program in programs if program.writes), None)
