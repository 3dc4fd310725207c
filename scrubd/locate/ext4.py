"""ext2, ext3 and ext4, mounted or not.

Only debugfs is asked, never the kernel: if that met the bad sector in a folder or an inode
table, it would record a filesystem error, and with errors=remount-ro take the filesystem away.
"""

import os
from collections.abc import Iterator
from itertools import islice

from scrubd.core.ranges import Extent, RangeSet
from scrubd.errors import ScrubdError
from scrubd.linux.layers.debugfs import BATCH_MAX, ROOT_INODE, Debugfs, Inode
from scrubd.linux.layers.queries import TimeLimit
from scrubd.linux.layers.volume import Volume
from scrubd.linux.mounts import Mounted
from scrubd.linux.sysfs import system_path
from scrubd.linux.tools import ToolError
from scrubd.locate import files
from scrubd.locate.answers import Claims, answered
from scrubd.locate.files import Names

_BLOCKS_MAX = 262_144
# Each round reads every inode, and finds the owners of a sample of the blocks that are left.
_ROUNDS_MAX = 32
_BAD_BLOCKS_INODE = 1


def explain(
    volume: Volume, layer: str, mounted: Mounted, ranges: RangeSet, deadline: TimeLimit
) -> Claims:
    debugfs = Debugfs(volume, deadline)
    beyond = Extent(int(debugfs.header["Block count"]) * debugfs.block_bytes, volume.size_bytes)
    if beyond.length < 0:  # as when it begins on the first member of a stopped array
        raise ScrubdError("it is larger than its device", "if that is part of an array, start it")
    for extent in ranges.within(beyond):
        yield files.free_answer(volume, layer, extent)
    for place, part in debugfs.fixed_metadata():
        for extent in ranges.within(place):
            yield files.metadata_answer(volume, layer, extent, part)
    if not ranges:
        return
    is_live = volume.name and os.path.isdir(system_path(f"/sys/fs/ext4/{volume.name}"))
    if "needs_recovery" in debugfs.header["Filesystem features"] and not is_live:
        raise ScrubdError("its journal holds changes not yet in place", files.MOUNT_IT)
    if ranges.size_bytes > _BLOCKS_MAX * debugfs.block_bytes:
        raise ScrubdError(f"that is over {_BLOCKS_MAX:,} blocks", "ask about less")
    # After a crash, a filesystem without a journal may have a file's blocks marked as free.
    is_sound = is_live or debugfs.header["Filesystem state"] == "clean"
    free = debugfs.free(list(ranges)) if is_sound else None
    for extent in (part for place in free or () for part in ranges.within(place)):
        yield files.free_answer(volume, layer, extent, allocatable=bool(mounted.mounts))
    try:
        owners, unowned = _owners(debugfs, ranges)
    except ToolError:
        owners, unowned = _owners_by_name(debugfs, ranges), RangeSet()
    yield from _explain_owned(volume, layer, mounted, debugfs, owners, ranges)
    if free is None:
        for extent in (part for place in unowned for part in ranges.within(place)):
            yield files.free_answer(volume, layer, extent, allocatable=bool(mounted.mounts))
    if ranges:
        slack = ", or the unused rest of a cluster" if "Cluster size" in debugfs.header else ""
        raise ScrubdError(
            f"no readable inode owns it; it may be of a deleted file that is open{slack}"
        )


def _owners(debugfs: Debugfs, ranges: RangeSet) -> tuple[dict[int, Inode], RangeSet]:
    """Return the inodes that own some of the ranges, and what is sure to have no owner."""
    owners: dict[int, Inode] = {}
    size = debugfs.block_bytes
    left, unowned = RangeSet.of(ranges), RangeSet()
    for _ in range(_ROUNDS_MAX):
        blocks = [n for start, end in left for n in range(start // size, (end - 1) // size + 1)]
        if not blocks:
            break
        sample = blocks[:: -(-len(blocks) // BATCH_MAX)]
        by_block = debugfs.owners(sample)
        found = debugfs.inodes(set(by_block.values()))
        owners |= found
        for block in sample:
            left.remove(extent := Extent(block * size, (block + 1) * size))
            if block not in by_block:
                unowned.add(extent)
        for use in (use for inode in found.values() for use in inode.uses):
            left.remove(use.extent)
    return owners, unowned


def _owners_by_name(debugfs: Debugfs, ranges: RangeSet) -> dict[int, Inode]:
    """The slow way, for when an unreadable block of inodes stops the search through them all."""
    owners = {}
    left = RangeSet.of(ranges)
    numbers = (number for _, number in debugfs.walk())
    while left and (batch := set(islice(numbers, BATCH_MAX))):
        for number, inode in debugfs.inodes(batch).items():
            for use in (use for use in inode.uses if left.within(use.extent)):
                owners[number] = inode
                left.remove(use.extent)
    return owners


def _explain_owned(
    volume: Volume,
    layer: str,
    mounted: Mounted,
    debugfs: Debugfs,
    owners: dict[int, Inode],
    ranges: RangeSet,
) -> Claims:
    own = {
        int(number): f"the {key.lower().removesuffix(' inode')}"
        for key, number in debugfs.header.items()
        if key.endswith(" inode") and not key.startswith("First ")  # these two are users' files
    }
    first_of_users = int(debugfs.header.get("First inode", 11))
    of_users, uses = {}, []
    for number, inode in owners.items():
        parts = [u._replace(extent=part) for u in inode.uses for part in ranges.within(u.extent)]
        if number == _BAD_BLOCKS_INODE:
            what = f"a block on the bad block list of the {layer} on {volume.label}"
            advice = "no data is lost, and it is never used"
            yield from answered((use.extent for use in parts), layer, "free", what, advice)
        elif number in own or (number < first_of_users and number != ROOT_INODE):
            name = own.get(number, "the metadata")
            yield from (files.metadata_answer(volume, layer, use.extent, name) for use in parts)
        else:
            of_users[number] = inode
            uses += parts
    yield from files.file_answers(volume, layer, uses, dict(_names(debugfs, mounted, of_users)))


def _names(
    debugfs: Debugfs, mounted: Mounted, inodes: dict[int, Inode]
) -> Iterator[tuple[int, Names]]:
    """Walk the tree until every link of every inode is found."""
    paths: dict[int, list[str]] = {}
    # The name of an encrypted file is encrypted too.
    missing = {number for number, inode in inodes.items() if not inode.is_encrypted}
    for path, number in debugfs.walk() if missing else ():
        if number in missing:
            paths.setdefault(number, []).append(path)
            if inodes[number].is_folder or len(paths[number]) >= inodes[number].links:
                missing.remove(number)
            if not missing:
                break
    for number, found in paths.items():
        yield number, files.placed(found, mounted, inodes[number].is_folder)
