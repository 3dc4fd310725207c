"""An XFS that is not mounted. Every file is asked where it lies, since files can share a block."""

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux.volume import Volume
from scrubd.stack import files
from scrubd.stack.answers import Claims
from scrubd.stack.files import Names
from scrubd.stack.free_space import IN_GOOD_ORDER, unclean
from scrubd.stack.layers.partition.gaps import after_filesystem
from scrubd.stack.layers.xfs.xfs_db import XfsDb
from scrubd.stack.queries import NotStartedError, TimeLimit


def explain(volume: Volume, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    xfs_db = XfsDb(volume, deadline)
    if xfs_db.size_bytes > volume.size_bytes:
        raise files.TooLargeError
    for place, part in xfs_db.fixed_metadata():
        for extent in ranges.within(place):
            yield files.metadata_answer(volume, "xfs", extent, part)
    if ranges and not xfs_db.is_clean():
        raise NotStartedError("its journal holds changes not yet in place")
    beyond = Extent(xfs_db.size_bytes, volume.size_bytes)
    inside = ranges.within(Extent(0, xfs_db.size_bytes))
    free = [part for place in xfs_db.free(inside) for part in ranges.within(place)]
    clean = IN_GOOD_ORDER
    if xfs_db.trouble:
        clean = unclean(f"its records are damaged ({xfs_db.trouble})", "look with xfs_repair -n")
    yield from after_filesystem(volume, "xfs", beyond, xfs_db.block_bytes, clean, ranges, deadline)
    yield from files.free_answers(volume, "xfs", free, clean)
    owned, names = [], dict[int, Names]()
    for entry, uses in xfs_db.walk() if ranges else ():
        if parts := [u._replace(extent=part) for u in uses for part in ranges.within(u.extent)]:
            owned += parts
            others = names.get(entry.inode, Names()).unmounted_paths
            names[entry.inode] = Names((), [*others, entry.path], entry.is_folder)
    yield from files.file_answers(volume, "xfs", owned, names, clean)
    if ranges and xfs_db.trouble:
        raise ScrubdError(f"no file that could be asked lies there: {xfs_db.trouble}")
    for extent in list(ranges):
        yield files.metadata_answer(volume, "xfs", extent, "the metadata")
