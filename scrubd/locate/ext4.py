"""ext2, ext3 and ext4, mounted or not."""

import os
from itertools import islice

from scrubd.errors import ScrubdError
from scrubd.linux.debugfs import NUMBERS_PER_COMMAND_MAX, Debugfs, Inode
from scrubd.linux.mounts import Mounted
from scrubd.linux.queries import Deadline
from scrubd.linux.sysfs import system_path
from scrubd.linux.tools import ToolError
from scrubd.linux.volume import Volume
from scrubd.locate import files, fsmap
from scrubd.locate.answers import Claims, answered
from scrubd.policy.ranges import Extent, RangeSet

_BLOCKS_MAX = 262_144
# Each round reads every inode, and finds the owners of a sample of the blocks that are left.
_ROUNDS_MAX = 32
_ROOT_INODE = 2
_BAD_BLOCKS_INODE = 1


def explain(
    volume: Volume, layer: str, mounted: Mounted, ranges: RangeSet, deadline: Deadline
) -> Claims:
    try:
        yield from _ask_debugfs(volume, layer, mounted, ranges, deadline)
    except ToolError:
        # One unreadable block of inodes stops debugfs, but not the kernel.
        if not mounted.mounts:
            raise
        yield from fsmap.explain(volume, layer, mounted, ranges, deadline)


def _ask_debugfs(
    volume: Volume, layer: str, mounted: Mounted, ranges: RangeSet, deadline: Deadline
) -> Claims:
    debugfs = Debugfs(volume, deadline)
    end = int(debugfs.header["Block count"]) * debugfs.block_bytes
    beyond = ranges.within(Extent(end, volume.size_bytes))
    yield from answered(
        beyond, layer, "free", f"space past the end of the {layer} on {volume.label}"
    )
    for place, part in debugfs.fixed_metadata():
        for extent in ranges.within(place):
            yield files.metadata_answer(volume, layer, extent, part)
    if not ranges:
        return
    is_live = volume.name and os.path.isdir(system_path(f"/sys/fs/ext4/{volume.name}"))
    if "needs_recovery" in debugfs.header["Filesystem features"] and not is_live:
        raise ScrubdError("its journal holds changes not yet in place", "mount it and ask again")
    if ranges.size_bytes > _BLOCKS_MAX * debugfs.block_bytes:
        raise ToolError(f"that is over {_BLOCKS_MAX:,} blocks", "mount it, or ask about less")
    try:
        free = debugfs.free(list(ranges))
    except ToolError:
        if mounted.mounts:
            raise
        free = RangeSet()  # a bitmap is unreadable; files can be found without
    for place in free:
        for extent in ranges.within(place):
            yield files.free_answer(volume, layer, extent)
    yield from _explain_used(volume, layer, mounted, debugfs, ranges, deadline)
    if ranges:
        raise ToolError("no inode was found for it", "it may be of a deleted file that is open")


def _explain_used(
    volume: Volume,
    layer: str,
    mounted: Mounted,
    debugfs: Debugfs,
    ranges: RangeSet,
    deadline: Deadline,
) -> Claims:
    own = {
        int(number): f"the {key.lower().removesuffix(' inode')}"
        for key, number in debugfs.header.items()
        if key.endswith(" inode") and key != "First inode"
    }
    first_of_users = int(debugfs.header.get("First inode", 11))
    inodes = {}
    for number, inode in _owners(debugfs, ranges).items():
        parts = [part for use in inode.uses for part in ranges.within(use.extent)]
        if number == _BAD_BLOCKS_INODE:
            what = f"a block on the bad block list of the {layer} on {volume.label}"
            yield from answered(parts, layer, "free", what, "no data is lost, and it is never used")
        elif number in own or (number < first_of_users and number != _ROOT_INODE):
            for part in parts:
                yield files.metadata_answer(volume, layer, part, own.get(number, "the metadata"))
        else:
            inodes[number] = inode
    uses = [
        use._replace(extent=part)
        for inode in inodes.values()
        for use in inode.uses
        for part in ranges.within(use.extent)
    ]
    yield from files.file_answers(volume, layer, uses, _names(debugfs, mounted, inodes, deadline))


def _owners(debugfs: Debugfs, ranges: RangeSet) -> dict[int, Inode]:
    owners: dict[int, Inode] = {}
    size = debugfs.block_bytes
    left = RangeSet.of(ranges)
    for _ in range(_ROUNDS_MAX):
        blocks = [n for start, end in left for n in range(start // size, (end - 1) // size + 1)]
        if not blocks:
            break
        sample = blocks[:: -(-len(blocks) // NUMBERS_PER_COMMAND_MAX)]
        found = debugfs.inodes(debugfs.owners(sample))
        owners |= found
        for block in sample:
            left.remove(Extent(block * size, (block + 1) * size))
        for use in (use for inode in found.values() for use in inode.uses):
            left.remove(use.extent)
    return owners


def _names(
    debugfs: Debugfs, mounted: Mounted, inodes: dict[int, Inode], deadline: Deadline
) -> dict[int, files.Names]:
    # The mounted tree has the names as users see them, decrypted and at any depth.
    names = files.find_names(mounted, inodes, deadline)
    if _ROOT_INODE in inodes:
        names[_ROOT_INODE] = files.placed(["/"], mounted, is_folder=True)
    links = {n: 1 if inode.type == "directory" else inode.links for n, inode in inodes.items()}
    lacking = (
        (number, count)
        for number, count in links.items()
        if number != _ROOT_INODE and len(names.get(number, files.Names()).paths) < count
    )
    while batch := dict(islice(lacking, NUMBERS_PER_COMMAND_MAX)):
        for number, paths in debugfs.names(batch).items():
            if paths:
                names[number] = files.placed(paths, mounted, inodes[number].type == "directory")
    return names
