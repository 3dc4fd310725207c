"""An XFS that is not mounted. Every file is asked where it lies, since files can share a block."""

from scrubd.core.ranges import Extent, RangeSet
from scrubd.errors import ScrubdError
from scrubd.linux.layers.queries import TimeLimit
from scrubd.linux.layers.volume import Volume
from scrubd.linux.layers.xfs_db import XfsDb
from scrubd.locate import files
from scrubd.locate.answers import Claims
from scrubd.locate.files import Names


def explain(volume: Volume, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    xfs_db = XfsDb(volume, deadline)
    if xfs_db.size_bytes > volume.size_bytes:
        raise ScrubdError("it is larger than its device", "if that is part of an array, start it")
    for extent in ranges.within(Extent(xfs_db.size_bytes, volume.size_bytes)):
        yield files.free_answer(volume, "xfs", extent)
    for place, part in xfs_db.fixed_metadata():
        for extent in ranges.within(place):
            yield files.metadata_answer(volume, "xfs", extent, part)
    if ranges and not xfs_db.is_clean():
        raise ScrubdError("its journal holds changes not yet in place", files.MOUNT_IT)
    for place in xfs_db.free(list(ranges)):
        for extent in ranges.within(place):
            yield files.free_answer(volume, "xfs", extent)
    owned, names = [], dict[int, Names]()
    for entry, uses in xfs_db.walk() if ranges else ():
        if parts := [u._replace(extent=part) for u in uses for part in ranges.within(u.extent)]:
            owned += parts
            others = names.get(entry.inode, Names()).unmounted_paths
            names[entry.inode] = Names((), [*others, entry.path], entry.is_folder)
    yield from files.file_answers(volume, "xfs", owned, names)
    if ranges and xfs_db.trouble:
        raise ScrubdError(f"no file that could be asked lies there: {xfs_db.trouble}")
    for extent in list(ranges):
        yield files.metadata_answer(volume, "xfs", extent, "the metadata")
