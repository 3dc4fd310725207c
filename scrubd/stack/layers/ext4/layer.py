"""ext2, ext3 and ext4, mounted or not.

Only debugfs is asked, never the kernel: if that met the bad sector in a folder or an inode
table, it would record a filesystem error, and with errors=remount-ro take the filesystem away.
"""

from collections.abc import Collection, Iterator, Mapping
from itertools import islice

from scrubd.core.errors import ScrubdError
from scrubd.core.proof import Check
from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux.mounts import Mounted
from scrubd.linux.sysfs import read_text, system_path
from scrubd.linux.tools import ToolError
from scrubd.linux.volume import Volume
from scrubd.policy.differences import FileTimes
from scrubd.stack import files
from scrubd.stack.answers import Answer, Claims
from scrubd.stack.files import Names
from scrubd.stack.free_space import IN_GOOD_ORDER, unclean
from scrubd.stack.interface import StorageLayer
from scrubd.stack.layers.ext4.debugfs import BATCH_MAX, INODES_PER_RUN, ROOT_INODE, Debugfs, Inode
from scrubd.stack.layers.ext4.traps import check_clear
from scrubd.stack.layers.partition.gaps import after_filesystem
from scrubd.stack.queries import NotStartedError, TimeLimit

EXT = ("ext2", "ext3", "ext4")
# Each round reads every inode, and finds the owners of a sample of the blocks that are left.
# That is the quickest way to a few files. For many, every file is asked once where it lies.
_ROUNDS_FIRST = 2
_ROUNDS_FOR_NAMELESS = 8
_BAD_BLOCKS_INODE = 1


def explain(volume: Volume, layer: str, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    mounted = files.mounts_of(volume)
    debugfs = Debugfs(volume, deadline)
    beyond = Extent(debugfs.size_bytes, volume.size_bytes)
    if beyond.length < 0:  # as when it begins on the first member of a stopped array
        raise files.TooLargeError
    for place, part in debugfs.fixed_metadata():
        for extent in ranges.within(place):
            yield files.metadata_answer(volume, layer, extent, part)
    if not ranges:
        return
    # Unlike the table of mounts, this also shows a mount in another namespace.
    options = read_text(system_path(f"/proc/fs/ext4/{volume.name}/options")) or ""
    is_written = options.startswith("rw") or any(mount.writable for mount in mounted.mounts)
    if "needs_recovery" in debugfs.header["Filesystem features"] and not (options or is_written):
        raise NotStartedError("its journal holds changes not yet in place")
    clean = state_of(debugfs.header, is_written=is_written)
    yield from after_filesystem(volume, layer, beyond, debugfs.block_bytes, clean, ranges, deadline)

    def free_within(places: RangeSet) -> Claims:
        parts = (part for place in places for part in ranges.within(place))
        return files.free_answers(volume, layer, parts, clean, allocatable=bool(mounted.mounts))

    # In any other state, a file's blocks may be marked as free.
    free = debugfs.free(list(ranges), is_written=is_written) if clean.holds and ranges else None
    yield from free_within(free or RangeSet())
    search = _OwnerSearch(debugfs, ranges)
    search.run()
    yield from _explain_owned(volume, layer, mounted, debugfs, search.owners, ranges, clean)
    if free is None:
        yield from free_within(search.unowned)
    if ranges:
        slack = ", or the unused rest of a cluster" if "Cluster size" in debugfs.header else ""
        raise ScrubdError(
            f"no readable inode owns it; it may be of a deleted file that is open{slack}"
        )


def state_of(header: Mapping[str, str], *, is_written: bool) -> Check:
    """While it is mounted for writing, a filesystem is always marked as not closed properly."""
    state, check_it = header["Filesystem state"], "unmount it, run e2fsck -f, and ask again"
    if "errors" in state:
        return unclean("the filesystem is marked as having errors", check_it)
    if "needs_recovery" in header["Filesystem features"] and not is_written:
        return unclean("its journal holds changes not yet in place", check_it)
    if state != "clean" and not is_written:
        return unclean("the filesystem was not unmounted properly", check_it)
    return IN_GOOD_ORDER


class _OwnerSearch:
    """Finds the inodes that own some of the ranges, and what is sure to have no owner."""

    def __init__(self, debugfs: Debugfs, ranges: RangeSet) -> None:
        self._debugfs = debugfs
        self._left = RangeSet.of(ranges)
        self.owners: dict[int, Inode] = {}
        self.unowned = RangeSet()

    def run(self) -> None:
        if self._left:  # it has no name and no link, so neither way would find it
            self._take(self._debugfs.inodes([_BAD_BLOCKS_INODE]))
        try:
            self._by_block(_ROUNDS_FIRST)
        except ToolError:  # an unreadable block of inodes stops the search through them all
            self._by_name()
        else:
            self._by_name()
            self._by_block(_ROUNDS_FOR_NAMELESS)

    def _by_block(self, rounds: int) -> None:
        for _ in range(rounds):
            if not (sample := _sample(self._left, self._debugfs.block_bytes)):
                return
            by_block = self._debugfs.owners(sample)
            self._take(self._debugfs.inodes(set(by_block.values())))
            for block in sample:
                self._left.remove(extent := self._debugfs.blocks(block))
                if block not in by_block:
                    self.unowned.add(extent)

    def _by_name(self) -> None:
        numbers = (number for _, number in self._debugfs.walk())
        while self._left and (batch := set(islice(numbers, INODES_PER_RUN))):
            self._take(self._debugfs.inodes(batch))

    def _take(self, inodes: dict[int, Inode]) -> None:
        for number, inode in inodes.items():
            for use in (use for use in inode.uses if self._left.within(use.extent)):
                self.owners[number] = inode
                self._left.remove(use.extent)


def _sample(ranges: RangeSet, block_bytes: int) -> list[int]:
    """Return as many of the blocks as one command takes, evenly spread."""
    runs = RangeSet.of(extent.widened(block_bytes) for extent in ranges)
    step = -(-runs.size_bytes // block_bytes // BATCH_MAX)
    sample, passed = list[int](), 0
    for start, end in runs:
        blocks = range(start // block_bytes, end // block_bytes)
        sample += blocks[-passed % step :: step]
        passed += len(blocks)
    return sample


def _explain_owned(
    volume: Volume,
    layer: str,
    mounted: Mounted,
    debugfs: Debugfs,
    owners: dict[int, Inode],
    ranges: RangeSet,
    clean: Check,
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
            advice = (
                "it is never used again, so acknowledge it; but any file that lay there when it "
                "was put on the list is damaged, and has to be restored"
            )
            for use in parts:
                yield Answer(use.extent, layer, "metadata", what, advice, retired=True)
        elif number in own or (number < first_of_users and number != ROOT_INODE):
            name = own.get(number, "the metadata")
            yield from (files.metadata_answer(volume, layer, use.extent, name) for use in parts)
        else:
            of_users[number] = inode
            uses += parts
    names = dict(_names(debugfs, mounted, of_users))
    yield from files.file_answers(volume, layer, uses, names, clean)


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


def _times(volume: Volume, numbers: Collection[int], deadline: TimeLimit) -> dict[int, FileTimes]:
    inodes = Debugfs(volume, deadline).inodes(numbers)
    return {number: FileTimes(*inode.times) for number, inode in inodes.items() if inode.times}


LAYER = StorageLayer(
    EXT,
    explain,
    check_clear=check_clear,
    names_files=True,
    map_file=lambda volume, inodes, deadline: dict(Debugfs(volume, deadline).file_maps(inodes)),
    walk=lambda volume, deadline: Debugfs(volume, deadline).walk(),
    times=_times,
    top_folder=lambda volume, deadline: ROOT_INODE,
    has_own_journal=lambda volume, deadline: "Journal inode" in Debugfs(volume, deadline).header,
)
