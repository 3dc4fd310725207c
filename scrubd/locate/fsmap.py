"""A mounted filesystem that gives an account of its blocks: XFS, and ext4 if debugfs fails.

XFS with rmapbt names the inode of each block. Otherwise the account only tells free from used,
and every file is asked where it lies until the owner turns up.
"""

import os
import stat
from collections.abc import Iterator

from scrubd.errors import ScrubdError
from scrubd.linux import fsmap
from scrubd.linux.fsmap import Use
from scrubd.linux.mounts import Mounted
from scrubd.linux.queries import Deadline
from scrubd.linux.volume import Volume
from scrubd.locate import files
from scrubd.locate.answers import Claims
from scrubd.policy.ranges import Extent, RangeSet, round_down

_XFS_INODES_PER_CHUNK = 64
_UNREADABLE_INODES_MAX = 64
_PARTS = {
    ord("X") << 32 | 1: "a superblock",
    ord("X") << 32 | 2: "the journal",
    ord("X") << 32 | 5: "an inode table",
}


def explain(
    volume: Volume, layer: str, mounted: Mounted, ranges: RangeSet, deadline: Deadline
) -> Claims:
    owned = []
    with mounted.opened() as descriptor:
        block_bytes = os.fstatvfs(descriptor).f_bsize
        for extent in list(ranges):
            wanted = Extent(round_down(extent.start, block_bytes), extent.end)
            for use in fsmap.uses(descriptor, volume.number, wanted):
                deadline.check()
                part = use.extent.clipped(extent)
                if use.inode is not None:
                    owned.append(use._replace(extent=part))
                elif use.special_owner == fsmap.OWNER_FREE:
                    yield files.free_answer(volume, layer, part)
                elif use.special_owner != fsmap.OWNER_UNKNOWN:
                    name = _PARTS.get(use.special_owner or 0, "the metadata")
                    yield files.metadata_answer(volume, layer, part, name)
        sought = RangeSet.of(ranges)
        for use in owned:
            sought.remove(use.extent)
        is_xfs = layer == "xfs"
        every_file = _by_handle(descriptor) if is_xfs else _by_name(mounted, deadline)
        found, asked_all = _search(every_file, sought, deadline)
    owned += found
    names = files.find_names(mounted, {use.inode or 0 for use in owned}, deadline)
    yield from files.file_answers(volume, layer, owned, names)
    if ranges and not (is_xfs and asked_all):
        raise ScrubdError(
            "no file that could be asked lies there, so it may be metadata",
            "reading every file shows whether one fails",
        )
    for extent in list(ranges):
        yield files.metadata_answer(volume, layer, extent, "the metadata")


def _search(
    every_file: Iterator[list[Use] | None], sought: RangeSet, deadline: Deadline
) -> tuple[list[Use], bool]:
    """Return the uses of the sought ranges, and whether no file failed to answer."""
    found: list[Use] = []
    unowned = RangeSet.of(sought)
    asked_all, shared = True, False
    for uses in every_file if sought else ():
        deadline.check()
        asked_all &= uses is not None
        for use in uses or ():
            for part in sought.within(use.extent):
                found.append(use._replace(extent=part))
                unowned.remove(part)
                shared |= use.shared
        if not unowned and not shared:
            break
    return found, asked_all


def _ask_and_close(descriptor: int, inode: int) -> list[Use]:
    try:
        return list(fsmap.file_uses(descriptor, inode))
    finally:
        os.close(descriptor)


def _by_name(mounted: Mounted, deadline: Deadline) -> Iterator[list[Use] | None]:
    for path, inode, can_open in files.walk(mounted, deadline):
        try:
            yield _ask_and_close(files.open_unseen(path), inode) if can_open else []
        except OSError:
            yield None


def _by_handle(filesystem: int) -> Iterator[list[Use] | None]:
    """Going by inode, XFS leaves out no file, so what none of them owns must be metadata."""
    following: int | None = 0
    failures = 0
    while following is not None and failures < _UNREADABLE_INODES_MAX:
        try:
            inodes, following = fsmap.xfs_inodes(filesystem, following)
        except PermissionError:
            raise
        except OSError:  # the bad sector may hold inodes
            inodes, following = [], (following or 0) + _XFS_INODES_PER_CHUNK
            failures += 1
            yield None
        for inode in inodes:
            if stat.S_ISREG(inode.mode) or stat.S_ISDIR(inode.mode):
                try:
                    yield _ask_and_close(fsmap.xfs_open(filesystem, inode), inode.number)
                except OSError:
                    yield None
