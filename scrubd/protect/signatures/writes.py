"""Evidence of whether anyone wrote to a disk. Taking a look never opens or wakes it."""

import hashlib
import os
import time
from typing import NamedTuple

from scrubd.linux.block import SECTOR_BYTES
from scrubd.linux.disk import Disk
from scrubd.linux.io.counters import counters_are_off
from scrubd.linux.sysfs import read_text, system_path

_READ_SECTORS = 2
_WRITE_FIELDS = (6, 11, 13)  # sectors written; discards, and their sectors
# A write request that moves no sector is a flush, which debugfs and its like send though they only
# read. On a zoned disk it may also reset a zone, which erases data.
_ZONED_WRITE_FIELDS = (4, *_WRITE_FIELDS)
_SECOND_NS = 10**9
_CLOCK_TICK_NS = _SECOND_NS // 10
_COARSE_TICK_NS = 2 * _SECOND_NS  # FAT's


class Look(NamedTuple):
    attachment: bytes  # `writes` compares only between looks that agree on this
    writes: int  # changes with every write or discard, and is 0 until the first
    writing: bool  # a write or a flush is under way; `writes` shows the first too early or late
    read_bytes: int | None  # None for an image file
    unix_s: float  # when it was taken

    @property
    def is_vague(self) -> bool:
        """An image's mtime stays as it is for a second write within one tick of the clock."""
        return self.writing and self.read_bytes is None


def counted_a_read(before: Look | None, after: Look | None, length_bytes: int) -> bool:
    """Say whether the counters saw our own read. If not, they would miss a write as well."""
    if before is None or after is None:
        return False
    if before.read_bytes is None or after.read_bytes is None:
        return True
    return after.read_bytes - before.read_bytes >= length_bytes


def unwritten_between(before: Look | None, after: Look | None) -> bool:
    if before is None or after is None or before.writing:
        return False
    return (before.attachment, before.writes) == (after.attachment, after.writes)


def look_at(disk: Disk) -> Look | None:
    """Return None if the disk is gone, or if writes to it could pass unseen."""
    try:
        return _look_at_image(disk.path) if disk.sysfs_dir is None else _look_at_device(disk)
    except (OSError, ValueError, IndexError):
        return None


def _digest(*facts: object) -> bytes:
    return hashlib.sha256(repr(facts).encode()).digest()[:16]


def _look_at_image(path: str) -> Look:
    modified_ns = os.stat(path).st_mtime_ns
    # A second write within one tick of the filesystem's clock leaves the time as it is.
    tick_ns = _CLOCK_TICK_NS if modified_ns % _SECOND_NS else _COARSE_TICK_NS
    writing = abs(time.time_ns() - modified_ns) < tick_ns
    return Look(_digest("image"), modified_ns % 2**64, writing, None, time.time())


def _numbers(path: str) -> list[int]:
    return [int(word) for word in (read_text(path) or "").split()]


def _look_at_device(disk: Disk) -> Look | None:
    boot_id = read_text(system_path("/proc/sys/kernel/random/boot_id"))
    if not boot_id or not disk.stat_dirs or counters_are_off(disk.stat_dirs):
        return None
    # In this order, a write that ends meanwhile shows in one of the two.
    writing = any(_numbers(f"{folder}/inflight")[1] for folder in disk.stat_dirs)
    stats = [_numbers(f"{folder}/stat") for folder in disk.stat_dirs]
    # Before Linux 5.15 there is no diskseq, but a disk that comes back gets a new folder.
    attachments = [
        read_text(f"{folder}/diskseq") or os.stat(folder).st_ino for folder in disk.stat_dirs
    ]
    zoned = (read_text(f"{disk.stat_dirs[0]}/queue/zoned") or "none") != "none"
    fields = _ZONED_WRITE_FIELDS if zoned else _WRITE_FIELDS
    return Look(
        _digest(boot_id, attachments),
        sum(stat[field] for stat in stats for field in fields),
        writing,
        sum(stat[_READ_SECTORS] for stat in stats) * SECTOR_BYTES,
        time.time(),
    )
