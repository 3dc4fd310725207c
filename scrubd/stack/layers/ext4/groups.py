"""Where each group of blocks has its fixed metadata, as block numbers."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple


class BlockGroup(NamedTuple):
    """A part that it lacks is -1. So is the last descriptor block, where there is only one."""

    superblock: int
    first_descriptors: int
    last_descriptors: int
    block_bitmap: int
    inode_bitmap: int
    inode_table: int


def listed_groups(listing: str) -> Iterator[BlockGroup]:
    """Read what `dumpe2fs -g` prints."""
    for row in re.finditer(r"(?m)^\d+:\d+:(-?\d+):(-?\d+)(?:-(\d+))?:(\d+):(\d+):(\d+)", listing):
        yield BlockGroup(*(int(number or -1) for number in row.groups()))


def computed_groups(header: Mapping[str, str], stats: str) -> Iterator[BlockGroup]:
    """Work the same out from debugfs's `stats`, which leaves out the copies of the superblock."""
    rows = re.findall(r"block bitmap at (\d+), inode bitmap at (\d+), inode table at (\d+)", stats)
    block_bytes = int(header["Block size"])
    per_block = block_bytes // int(header.get("Group descriptor size", 32))
    in_one_run = -(-len(rows) // per_block)  # the blocks of descriptors behind a superblock
    if "meta_bg" in header["Filesystem features"].split():
        in_one_run = int(header.get("First meta block group", 0))
    for number, row in enumerate(rows):
        start = int(header["First block"]) + number * int(header["Blocks per group"])
        start = start or int(block_bytes == 1024)
        has_copy, first, last = _has_superblock(header, number), -1, -1
        if number // per_block >= in_one_run:
            first = start + has_copy if number % per_block in (0, 1, per_block - 1) else -1
        elif has_copy:
            first, last = start + 1, start + in_one_run
        yield BlockGroup(start if has_copy else -1, first, last, *map(int, row))


def _has_superblock(header: Mapping[str, str], number: int) -> bool:
    features = header["Filesystem features"].split()
    if "sparse_super2" in features:
        return not number or str(number) in header.get("Backup block groups", "").split()
    # Only a power of a prime divides a higher power of it.
    is_sparse_copy = not number or any(base**32 % number == 0 for base in (3, 5, 7))
    return is_sparse_copy or "sparse_super" not in features
