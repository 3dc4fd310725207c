"""Findings as badblocks lists and ddrescue mapfiles.

Both count from the start of `window`: the partition, or the whole disk, that the other tool is
given. What lies outside it is left out.
"""

from collections.abc import Iterator, Sequence

from scrubd.core.errors import ScrubdError, UsageError
from scrubd.core.ranges import Extent, RangeSet, round_up

# badblocks, e2fsck and mke2fs all keep a bad block's number in 32 bits.
_BLOCKS_MAX = 2**32
_MAPFILE_HEADER = (
    "# Domain mapfile for GNU ddrescue, made by scrubd. Use it with -m:",
    "#     ddrescue -d -b{sector_bytes} -m THIS_FILE DEVICE IMAGE rescue.map",
    "# That copies all but the known bad areas (-); areas not yet scrubbed count as good (+).",
    "# Then run the same without -m THIS_FILE, to try the bad areas as well.",
    "# Never give this file as the last argument: there, + means 'already copied'.",
    "# current_pos  current_status  current_pass",
    "0x00000000     ?               1",
    "#      pos        size  status",
)


def _relative(bad: Sequence[Extent], window: Extent) -> list[Extent]:
    return [part.shifted(-window.start) for part in RangeSet.of(bad).within(window)]


def badblocks_lines(bad: Sequence[Extent], block_bytes: int, window: Extent) -> Iterator[str]:
    """Return the number of every block with a bad byte in it, once each and in order."""
    if block_bytes < 512 or block_bytes & (block_bytes - 1):
        raise UsageError(
            f"a block size of {block_bytes} bytes is not a power of two from 512 up",
            "give the filesystem's, which is usually 4096 (see dumpe2fs -h)",
        )
    blocks = RangeSet.of(
        Extent(start // block_bytes, round_up(end, block_bytes) // block_bytes)
        for start, end in _relative(bad, window)
    )
    if blocks and blocks.edges[-1] > _BLOCKS_MAX:
        raise ScrubdError(
            f"block {blocks.edges[-1] - 1} is past the 32 bits that badblocks and e2fsck take",
            "name the partition, give a larger --block-size, or use --format ddrescue",
        )
    return (str(block) for start, end in blocks for block in range(start, end))


def ddrescue_lines(bad: Sequence[Extent], window: Extent, sector_bytes: int = 512) -> Iterator[str]:
    """Return a domain mapfile that covers the whole window."""
    ranges = RangeSet.of(_relative(bad, window))
    areas = [(extent, "-") for extent in ranges]
    areas += [(extent, "+") for extent in ranges.gaps(Extent(0, window.length))]
    yield from (line.format(sector_bytes=sector_bytes) for line in _MAPFILE_HEADER)
    for extent, status in sorted(areas):
        yield f"0x{extent.start:08X}  0x{extent.length:08X}  {status}"
