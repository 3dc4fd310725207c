"""MBR and GPT partitions, and loop devices, which are windows in the same way."""

from scrubd.core.ranges import Extent, RangeSet
from scrubd.errors import ScrubdError
from scrubd.linux.block import SECTOR_BYTES, block_at
from scrubd.linux.layers.partition_table import PartitionTable, read_table
from scrubd.linux.layers.queries import TimeLimit
from scrubd.linux.layers.volume import Volume
from scrubd.locate.answers import Claims, answered, shifted

# The kernel shows an MBR's extended partition as a stub of at most this size.
_STUB_BYTES_MAX = 4096


def partition_window(path: str) -> tuple[str, Extent] | None:
    """Return the path of a partition's disk and its extent there; None if it is no partition."""
    block = block_at(path)
    return (block.whole.node, Volume.of(block).window) if block and block.partition else None


def through_partitions(volume: Volume, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    for partition in volume.partitions():
        if partition.size_bytes > _STUB_BYTES_MAX:
            yield from shifted(ranges, partition.window, "partition", partition)


def through_loops(volume: Volume, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    for loop in volume.loops():
        yield from shifted(ranges, loop.window, "loop", loop)


def explain_table(volume: Volume, ranges: RangeSet) -> Claims:
    """Explain, from the table itself, what lies in no partition that the kernel knows."""
    first_sector = Extent(0, volume.integer("queue/logical_block_size") or SECTOR_BYTES)
    table = read_table(volume) or PartitionTable("unknown", [first_sector], {}, is_whole=False)
    where = f"the partition table of {volume.label}"
    advice = f"save the table with sfdisk --dump {volume.label}, and write it again from that"
    for extent in table.own:
        own = ranges.within(extent)
        yield from answered(own, "partition", "metadata", where, advice if table.is_whole else None)
    for number, extent in table.partitions.items():
        label = f"partition {number} of {volume.label}"
        upper = Volume(volume.path, label, extent.length, None, volume.base_bytes + extent.start)
        yield from shifted(ranges, extent, "partition", upper, detail=table.scheme)
    if not table.is_whole:
        raise ScrubdError("its table cannot be read", f"look with fdisk -l {volume.label}")
    if table.has_boot_code:
        first = min((extent.start for extent in table.partitions.values()), default=0)
        yield from answered(
            ranges.within(Extent(0, first)),
            "partition",
            "metadata",
            f"the room for a boot loader on {volume.label}",
            "if the machine boots from this disk, install the boot loader again",
        )
    yield from answered(ranges, "partition", "free", f"space in no partition of {volume.label}")
