"""Which disks locating or repairing may read. Finding that out reads none."""

from collections.abc import Iterable

from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux.volume import Volume
from scrubd.stack.layers.btrfs.ioctls import other_members


def disks_read(device_path: str, extents: Iterable[Extent]) -> set[str]:
    """Return the paths of the whole disks under every layer that the extents lead to."""
    return _disks(Volume.at(device_path), RangeSet.of(extents))


def _disks(volume: Volume, ranges: RangeSet) -> set[str]:
    disks = volume.disks()
    disks.update(*(other.disks() for other in other_members(volume)))
    uppers = volume.holders() + [part for part in volume.partitions() if ranges.within(part.window)]
    disks.update(*(_disks(upper, RangeSet.of([upper.whole])) for upper in uppers))
    # A loop device has no medium of its own, but what is stacked on it may have.
    for loop in volume.loops():
        disks |= _disks(loop, RangeSet.of([loop.whole])) - {loop.path}
    return disks
