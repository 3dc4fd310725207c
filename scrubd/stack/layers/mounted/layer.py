"""Names the files of any mounted filesystem that tells where a file lies, by FIEMAP or FIBMAP.

The kernel tells that only of files. So a place that none of them has may be free, or it may be a
folder's, and it is never called free.
"""

import os
import time
from collections.abc import Iterable
from dataclasses import replace

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import RangeSet
from scrubd.core.text import shell_word
from scrubd.core.units import HOUR_S, MIB
from scrubd.linux.fsmap import FIBMAP_BLOCKS_MAX, Ownership
from scrubd.linux.io.device import Device
from scrubd.linux.mounts import Mounted
from scrubd.linux.volume import Volume
from scrubd.policy.differences import Filesystem
from scrubd.stack import files
from scrubd.stack.answers import Answer, Claims, Vacancy, cut
from scrubd.stack.interface import StorageLayer
from scrubd.stack.layers.mounted.exfat import ExfatFolders
from scrubd.stack.layers.mounted.tables import FORMATS, HEADER_BYTES, Tables, tables_of
from scrubd.stack.layers.mounted.walk import PlacedFile, TreeWalk
from scrubd.stack.layers.partition.table import read_part
from scrubd.stack.queries import TimeLimit, TrapInWayError, unless_in_use

# By how much a file's times may be off. FAT keeps local time, and does not say of which zone.
_TIME_SLACK_S = {"vfat": 26 * HOUR_S, "msdos": 26 * HOUR_S, "exfat": 2.0}
_MOVING = ("f2fs", "nilfs2")  # these write nothing where it lay, and move old data as they tidy
_CHECK = "back up the filesystem, then unmount it and run fsck"


def explain(volume: Volume, kind: str, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    mounted = files.mounts_of(volume)
    if not mounted.folders():
        yield from _unmounted(volume, kind, ranges)
        return
    point = mounted.folders()[0].point
    sizes = os.statvfs(point)
    if kind == "bcachefs" or sizes.f_blocks * sizes.f_frsize > volume.size_bytes:
        raise ScrubdError("it may span several devices", "reading every file shows which one fails")
    with Device(volume.path) as device:
        header = read_part(device, volume, 0, HEADER_BYTES)
        tables = tables_of(kind, header)
        what = f"the tables of the {kind} on {volume.label}"
        for extent in (extent for place in tables.places for extent in ranges.within(place)):
            yield Answer(extent, kind, "metadata", what, _CHECK, walked=True)
        if not ranges:
            return
        tree: TreeWalk | ExfatFolders = TreeWalk(mounted, deadline)
        if kind == "exfat" and tables.places and not _has_fibmap(device, volume, mounted):
            tree = ExfatFolders(device, volume, header, deadline)
        elif not _is_safe_to_ask(device, volume, mounted, tables, deadline):
            what = f"the {kind} on {volume.label}, whose tables have a bad sector"
            advice = "the kernel would stop all writing if it met that; go read-only, and ask again"
            command = f"mount -o remount,ro {shell_word(point)}"
            yield from (Answer(e, kind, "unknown", what, advice, command=command) for e in ranges)
            return
        yield from _named(volume, kind, mounted, tree.files(RangeSet.of(ranges)), ranges)
    if ranges and tree.gap:
        raise ScrubdError(tree.gap, "reading every file shows which one fails")
    what = f"free space or a folder of the {kind} on {volume.label}, since no file was found there"
    advice = "back up what the disk holds"
    for extent in list(ranges):
        yield Answer(extent, kind, "unknown", what, advice, walked=True)


def _unmounted(volume: Volume, kind: str, ranges: RangeSet) -> Claims:
    what = f"the {kind} on {volume.label}, which scrubd cannot see into (it is not mounted)"
    options, name = "ro,X-mount.mkdir", os.path.basename(volume.path)
    if volume.base_bytes or not volume.block:
        options += f",loop,offset={volume.base_bytes},sizelimit={volume.size_bytes}"
        if volume.base_bytes:
            name += f"-{volume.base_bytes}"
    point = shell_word(f"/media/scrubd-{name}")
    command = f"mount -o {options} {shell_word(volume.path)} {point}"
    advice = unless_in_use("mount it read-only")
    for extent in list(ranges):
        yield Answer(extent, kind, "unknown", what, advice, command=command, starts=True)


def _has_fibmap(device: Device, volume: Volume, mounted: Mounted) -> bool:
    is_fuse = mounted.mounts[0].type.startswith("fuseblk")
    return not is_fuse and volume.size_bytes <= FIBMAP_BLOCKS_MAX * device.geometry.logical_bytes


def _is_safe_to_ask(
    device: Device, volume: Volume, mounted: Mounted, tables: Tables, deadline: TimeLimit
) -> bool:
    if not any(mount.writable for mount in mounted.mounts):
        return True
    pieces = cut(tables.vital.clipped(volume.whole), MIB)
    return all(deadline.check() and read_part(device, volume, p.start, p.length) for p in pieces)


def _named(
    volume: Volume, kind: str, mounted: Mounted, found: Iterable[PlacedFile], ranges: RangeSet
) -> Claims:
    """FAT makes its inodes' numbers up at each look, so the answers have none."""
    owners, uses, left = dict[int, PlacedFile](), list[Ownership](), RangeSet.of(ranges)
    seeks_names = False
    for number, file in enumerate(found, 1):
        owners[number] = file
        for part in (part for run in file.runs for part in ranges.within(run)):
            uses.append(Ownership(part, number))
            left.remove(part)
        seeks_names |= file.has_other_names
        if not (left or seeks_names):
            break
    names = {number: files.placed([file.path], mounted) for number, file in owners.items()}
    for answer in files.file_answers(volume, kind, uses, names, Vacancy().clean):
        yield replace(answer, inode=None, walked=True, born_s=owners[answer.inode or 0].born_s)


def filesystem(volume: Volume, kind: str, deadline: TimeLimit, *, spans_disks: bool) -> Filesystem:
    """Say what its times are worth. Each one that a file or a folder has took a write to store."""
    mounted, now_s = files.mounts_of(volume), time.time()
    with Device(volume.path) as device:
        tables = tables_of(kind, read_part(device, volume, 0, HEADER_BYTES))
        may_walk = mounted.folders() and _is_safe_to_ask(device, volume, mounted, tables, deadline)
    stamps_s = TreeWalk(mounted, deadline).stamps_s() if may_walk else ()
    return Filesystem(
        volume.label,
        spans_disks=spans_disks,
        writable=any(mount.writable for mount in mounted.mounts),
        walked=True,
        last_used_s=max((stamp_s for stamp_s in stamps_s if stamp_s <= now_s), default=0.0),
        slack_s=_TIME_SLACK_S.get(kind, 0.0),
        moves_data=kind in _MOVING,
    )


def _check_clear(volume: Volume, deadline: TimeLimit) -> None:
    """The kernel reads every folder for the walk, and does not tell where they lie."""
    if files.mounts_of(volume).mounts:
        raise TrapInWayError


# The top folder of FAT and exFAT has no times, and the kernel shows those of the mount.
LAYER = StorageLayer(
    FORMATS, explain, check_clear=_check_clear, names_files=True, mount_hides_times=True
)
