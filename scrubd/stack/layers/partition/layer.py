"""MBR and GPT partitions, and loop devices, which are windows in the same way."""

from scrubd.core.errors import ScrubdError
from scrubd.core.proof import Check, failed
from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux.block import SECTOR_BYTES
from scrubd.linux.volume import Volume
from scrubd.stack.answers import Claims, Vacancy, answered, shifted
from scrubd.stack.files import mounts_of
from scrubd.stack.free_space import IN_GOOD_ORDER, unclean, vacant
from scrubd.stack.interface import StorageLayer
from scrubd.stack.layers.btrfs.ioctls import filesystem_of
from scrubd.stack.layers.partition.gaps import blank
from scrubd.stack.layers.partition.table import PartitionTable, read_table
from scrubd.stack.queries import TimeLimit, probe

# The kernel shows an MBR's extended partition as a stub of at most this size.
_STUB_BYTES_MAX = 4096
_BOOT_LOADER = (
    "a boot loader may lie there, before the first partition; if a machine boots from this disk, "
    "install its boot loader again"
)


def through_partitions(volume: Volume, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    # A filesystem on a whole disk can leave an older partition table in place.
    if mounts_of(volume).mounts or filesystem_of(volume):
        return
    for partition in volume.partitions():
        if partition.size_bytes > _STUB_BYTES_MAX:
            yield from shifted(ranges, partition.window, "partition", partition)


def through_loops(volume: Volume, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    for loop in volume.loops():
        yield from shifted(ranges, loop.window, "loop", loop)


def explain_table(volume: Volume, kind: str, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    """Explain, from the table itself, what lies in no partition that the kernel knows."""
    first_sector = Extent(0, volume.integer("queue/logical_block_size") or SECTOR_BYTES)
    table = read_table(volume) or PartitionTable("unknown", [first_sector], {}, is_whole=False)
    where = f"the partition table of {volume.label}"
    advice = f"save the table with sfdisk --dump {volume.label}, and write it again from that"
    for extent in table.own:
        own = ranges.within(extent)
        yield from answered(own, "partition", "metadata", where, advice if table.is_whole else None)
    for number, extent in table.partitions.items():
        upper = _part(volume, number, extent)
        yield from shifted(ranges, extent, "partition", upper, detail=table.scheme)
    if not table.is_whole:
        cause = "its table cannot be read, or was made for sectors of another size"
        raise ScrubdError(cause, f"look with fdisk -l {volume.label}")
    if ranges:
        yield from _explain_gaps(volume, table, ranges, deadline)


def _part(volume: Volume, number: int, extent: Extent) -> Volume:
    """One that reaches past the end of its disk is cut short, as the kernel does it."""
    label, size_bytes = f"partition {number} of {volume.label}", extent.clipped(volume.whole).length
    return Volume(
        volume.path, label, size_bytes, None, volume.base_bytes + extent.start, volume.traps
    )


def _explain_gaps(
    volume: Volume, table: PartitionTable, ranges: RangeSet, deadline: TimeLimit
) -> Claims:
    clean = _state_of(volume, table, deadline)
    used = [*table.own, *table.partitions.values(), *(p.window for p in volume.partitions())]
    first = min((extent.start for extent in table.partitions.values()), default=0)
    what = f"space in no partition of {volume.label}"
    for gap in RangeSet.of(used).gaps(volume.whole):
        if not (asked := ranges.within(gap)):
            continue
        unused = blank(volume, gap, asked, deadline)
        if gap.end <= first and (table.has_boot_code or unused.result == "failed"):
            unused = failed("unused", _BOOT_LOADER)
        yield from vacant(asked, "partition", what, Vacancy(clean, unused))


def _state_of(volume: Volume, table: PartitionTable, deadline: TimeLimit) -> Check:
    """Say whether the table is that of the disk as it shows now."""
    elsewhere = "attach the disk as it was attached when it was partitioned, and ask again"
    if table.has_rival:
        cause = "the disk has both an MBR and a GPT"
        return unclean(cause, f"see which is in use with gdisk -l {volume.label}")
    if any(extent.end > volume.size_bytes for extent in table.partitions.values()):
        return unclean("a partition reaches past the end of the disk", elsewhere)
    # Some USB enclosures show a disk with sectors of 4096 bytes, where SATA shows 512.
    other_bytes = 4096 if table.sector_bytes == SECTOR_BYTES else SECTOR_BYTES
    starts = {extent.start for extent in table.partitions.values()}
    for number, extent in table.partitions.items() if table.scheme == "MBR" else ():
        other = Extent(*(edge // table.sector_bytes * other_bytes for edge in extent))
        if other.end > volume.size_bytes or other.start in starts:
            continue
        here, there = (_part(volume, number, place) for place in (extent, other))
        if not probe(here, deadline) and probe(there, deadline):
            return unclean(f"its table was made for sectors of {other_bytes} bytes", elsewhere)
    return IN_GOOD_ORDER


LOOP = StorageLayer((), name="loop", follow=through_loops)
LAYER = StorageLayer(("partition",), explain_table, name="partition", follow=through_partitions)
