"""Takes the time at which a parity file is begun, by which older files are told from newer."""

import time
from contextlib import suppress

from scrubd.core.errors import ScrubdError
from scrubd.linux.conditions import in_use_for_writing
from scrubd.linux.disk import Disk
from scrubd.linux.mounts import read_mounts
from scrubd.linux.volume import Volume
from scrubd.protect.parity.file.fileformat import Start
from scrubd.stack.queries import TimeLimit, ask

_SYNC_S_MAX = 600


def _stack(volume: Volume) -> list[Volume]:
    uppers = [*volume.partitions(), *volume.holders(), *volume.loops()]
    return [volume, *(one for upper in uppers for one in _stack(upper))]


def may_be_written(disk: Disk) -> bool:
    if disk.sysfs_dir:
        return in_use_for_writing(disk)
    return any(loop.integer("ro") != 1 for loop in Volume.at(disk.path).loops())


def begin(disk: Disk) -> tuple[int, Start]:
    """Return the Unix time, and the rest of the moment. Earlier writes are then on the disk."""
    unix_s, nanoseconds = divmod(time.time_ns(), 10**9)
    in_use = may_be_written(disk)
    if in_use:
        _flush_filesystems(disk)
    return unix_s, Start(nanoseconds, in_use)


def _flush_filesystems(disk: Disk) -> None:
    """Data that is still in the kernel's cache would later look like a change to an old file."""
    volumes = _stack(Volume.at(disk.path))
    numbers, names = {one.number for one in volumes}, {one.label for one in volumes}
    points = {
        mount.number: mount.point
        for mount in read_mounts()
        if mount.writable and (mount.number in numbers or mount.source in names)
    }
    for point in points.values():
        with suppress(ScrubdError):  # no rebuilt byte is ever trusted on the strength of this
            ask(["sync", "-f", point], TimeLimit(_SYNC_S_MAX))
