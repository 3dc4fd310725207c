"""Shows that a search of an XFS would read no trap, without reading one to find that out.

Inodes, folders and trees can lie anywhere. So they are followed from the top, each block only once
it is known to be clear of the traps, until files and free space account for all of those.
"""

from collections.abc import Collection

from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux.volume import Volume
from scrubd.stack.layers.xfs.xfs_db import XfsDb
from scrubd.stack.queries import TimeLimit, TrapInWayError, near_traps

_INODE_CLUSTER_BYTES_MAX = 128 * 1024  # inodes are read in clusters


def check_clear(volume: Volume, deadline: TimeLimit) -> None:
    """Raise unless each trap, and what is read ahead into it, is free or in files' contents."""
    near, xfs_db = near_traps(volume), XfsDb(volume, deadline)

    def check(places: Collection[Extent]) -> None:
        if any(map(near.within, places)):
            raise TrapInWayError

    def check_inodes(inodes: Collection[int]) -> None:
        check([xfs_db.inode_block(n).widened(_INODE_CLUSTER_BYTES_MAX) for n in inodes])
        xfs_db.follow_file_trees(inodes, check)

    check([place for place, _ in xfs_db.fixed_metadata()])
    left = RangeSet.of(near.within(Extent(0, xfs_db.size_bytes)))
    xfs_db.follow_free_space_trees(list(left), check)
    for free in xfs_db.free(list(left)):
        left.remove(free)
    for entry, uses in xfs_db.walk(before_reading=check_inodes) if left else ():
        if entry.is_folder:
            check([use.extent for use in uses])  # it is listed only after this
        for use in uses:
            left.remove(use.extent)
        if not left:
            break
    if left:
        raise TrapInWayError
