"""A mounted XFS.

With rmapbt it names the inode of each block. Without, it only tells free from used, and every
file is asked where it lies until the owner turns up. What no file owns is then metadata.
"""

import os
import stat
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace

from scrubd.core.errors import ScrubdError
from scrubd.core.output import closing_descriptor
from scrubd.core.ranges import Extent, RangeSet, round_down
from scrubd.linux import fsmap
from scrubd.linux.fsmap import Ownership
from scrubd.linux.mounts import Mounted
from scrubd.linux.volume import Volume
from scrubd.policy.differences import FileTimes
from scrubd.stack import files
from scrubd.stack.answers import Claims
from scrubd.stack.files import Names
from scrubd.stack.interface import StorageLayer
from scrubd.stack.layers.partition.gaps import after_filesystem
from scrubd.stack.layers.xfs import unmounted as xfs_unmounted
from scrubd.stack.layers.xfs.traps import check_clear
from scrubd.stack.layers.xfs.xfs_db import XfsDb
from scrubd.stack.queries import TimeLimit

_INODES_PER_CHUNK = 64
_UNREADABLE_CHUNKS_MAX = 64
_PARTS = {
    ord("X") << 32 | 1: "a superblock",
    ord("X") << 32 | 2: "the journal",
    ord("X") << 32 | 5: "an inode table",
}


def explain(volume: Volume, kind: str, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    mounted = files.mounts_of(volume)
    if not mounted.mounts:
        yield from xfs_unmounted.explain(volume, ranges, deadline)
        return
    owned, clean = [], files.state_of_mount(mounted)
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
                    yield from files.free_answers(volume, "xfs", [part], clean, allocatable=True)
                elif use.special_owner != fsmap.OWNER_UNKNOWN:
                    name = _PARTS.get(use.special_owner or 0, "the metadata")
                    yield files.metadata_answer(volume, "xfs", part, name)
        beyond = Extent(fsmap.xfs_size_bytes(descriptor), volume.size_bytes)
        yield from after_filesystem(volume, "xfs", beyond, block_bytes, clean, ranges, deadline)
        sought = RangeSet.of(ranges)
        for use in owned:
            sought.remove(use.extent)
        found, asked_all = _search(descriptor, sought, deadline)
    owned += found
    names = _names(mounted, {use.inode or 0 for use in owned}, deadline)
    yield from files.file_answers(volume, "xfs", owned, names, clean)
    if ranges and not (asked_all and clean.holds):
        raise ScrubdError("no file that could be asked lies there, so it may be metadata")
    for extent in list(ranges):
        answer = files.metadata_answer(volume, "xfs", extent, "the metadata")
        first = (
            "So first unmount it and ask again, in case this is a folder whose names can be saved"
        )
        yield replace(answer, advice=f"{answer.advice}. {first}")


def _search(filesystem: int, sought: RangeSet, deadline: TimeLimit) -> tuple[list[Ownership], bool]:
    """Return the uses of the sought ranges, and whether no file failed to answer."""
    found: list[Ownership] = []
    unowned = RangeSet.of(sought)
    asked_all, shared = True, False
    for uses in _every_file(filesystem) if sought else ():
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


def _every_file(filesystem: int) -> Iterator[list[Ownership] | None]:
    """Going by inode leaves out no file, not even a hidden one. None stands for a failure."""
    following: int | None = 0
    failures = 0
    while following is not None and failures < _UNREADABLE_CHUNKS_MAX:
        try:
            inodes, following = fsmap.xfs_inodes(filesystem, following)
        except PermissionError:
            raise
        except OSError:  # the bad sector may hold inodes
            inodes, following = [], (following or 0) + _INODES_PER_CHUNK
            failures += 1
            yield None
        for inode in inodes:
            # A folder cannot be asked where it lies, but its blocks are metadata anyway.
            if stat.S_ISREG(inode.mode):
                try:
                    yield fsmap.xfs_file_uses(filesystem, inode)
                except OSError:
                    yield None


def _names(mounted: Mounted, inodes: Collection[int], deadline: TimeLimit) -> dict[int, Names]:
    """Walk the tree until every link of every inode is found."""
    found: dict[int, Names] = {}
    missing = set(inodes)
    for path, inode, is_folder in _walk(mounted, deadline) if missing else ():
        if inode not in missing:
            continue
        found[inode] = Names([*found.get(inode, Names()).paths, path], (), is_folder)
        with suppress(OSError):
            if is_folder or len(found[inode].paths) >= os.lstat(path).st_nlink:
                missing.remove(inode)
        if not missing:
            break
    return found


def _walk(mounted: Mounted, deadline: TimeLimit) -> Iterator[tuple[str, int, bool]]:
    """Yield the path and inode of all that is mounted, and whether it is a folder.

    No other filesystem is entered or even looked at: it might be asleep, or a dead server's.
    """
    folders = [m.point for m in mounted.mounts if mounted.shown_at(m.root) == m.point]
    for point in folders:
        yield point, os.stat(point).st_ino, os.path.isdir(point)
    while folders:
        folder = folders.pop()
        with (
            suppress(OSError),  # unreadable, or gone meanwhile
            closing_descriptor(_open_folder(folder)) as descriptor,
            os.scandir(descriptor) as entries,
        ):
            for entry in entries:
                deadline.check()
                if (path := os.path.join(folder, entry.name)) in mounted.points:
                    continue
                if is_folder := entry.is_dir(follow_symlinks=False):
                    folders.append(path)
                yield path, entry.inode(), is_folder


def _open_folder(path: str) -> int:
    """Open it, if possible without a new access time: that is a write to the sick disk."""
    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_DIRECTORY
    try:
        return os.open(path, flags | os.O_NOATIME)
    except PermissionError:  # it is another's, and the service lacks CAP_FOWNER
        return os.open(path, flags)


def _inner_paths(volume: Volume, deadline: TimeLimit) -> Iterator[tuple[str, int]]:
    mounted = files.mounts_of(volume)
    if not mounted.mounts:
        yield from ((entry.path, entry.inode) for entry, _ in XfsDb(volume, deadline).walk())
    for path, inode, _ in _walk(mounted, deadline):
        if inner := mounted.inner_path(path):
            yield inner, inode


def _times(volume: Volume, inodes: Collection[int], deadline: TimeLimit) -> dict[int, FileTimes]:
    found = XfsDb(volume, deadline).times(inodes)
    return {inode: FileTimes(*times) for inode, times in found if len(times) > 1}


LAYER = StorageLayer(
    ("xfs",),
    explain,
    names_files=True,
    check_clear=check_clear,
    map_file=lambda volume, inodes, deadline: dict(XfsDb(volume, deadline).file_maps(inodes)),
    walk=_inner_paths,
    times=_times,
    top_folder=lambda volume, deadline: next(XfsDb(volume, deadline).walk())[0].inode,
    has_own_journal=lambda volume, deadline: XfsDb(volume, deadline).has_own_journal,
)
