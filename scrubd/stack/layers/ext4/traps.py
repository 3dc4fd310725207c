"""Shows that a search of an ext4 would read no trap, without reading one to find that out.

debugfs reads every folder and every tree of extents, and these can lie anywhere. So they are
followed from the top here, each block only once it is known to be clear of the traps.
"""

import stat
import struct
from collections.abc import Collection, Iterator
from itertools import islice

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import KIB
from scrubd.linux.volume import Volume
from scrubd.stack.layers.ext4.debugfs import Debugfs
from scrubd.stack.queries import TimeLimit, TrapInWayError, near_traps

_BYTES_PER_DESCRIPTOR_BYTE_MIN = 2**17  # 64 bytes for each group of 8 MiB
_INODES_PER_RUN = 1024
_INODE = struct.Struct("<H30xI4x60s")  # mode, flags, the root of its tree
_HAS_EXTENTS, _IS_INLINE = 0x80000, 0x10000000
_NODE, _NODE_MAGIC = struct.Struct("<HH2xH4x"), 0xF30A  # magic, entries, depth
_BRANCH = struct.Struct("<4xIH2x")  # the low and the high part of a block's number
_LEAF = struct.Struct("<4xHHI")  # length, and the high and the low part of the first block
_UNWRITTEN = 0x8000  # is added to a length


def check_clear(volume: Volume, deadline: TimeLimit) -> None:
    """Raise unless each trap, and what is read ahead into it, is free or in files' contents."""
    near = near_traps(volume)
    if near.within(Extent(0, 8 * KIB + volume.size_bytes // _BYTES_PER_DESCRIPTOR_BYTE_MIN)):
        raise TrapInWayError  # debugfs reads the group descriptors first of all
    debugfs = Debugfs(volume, deadline)
    if any(near.within(place) for place, _ in debugfs.fixed_metadata()):
        raise TrapInWayError
    left = RangeSet.of(near.within(Extent(0, debugfs.size_bytes)))
    for free in debugfs.free(list(left), is_written=True) or ():
        left.remove(free)

    def account_for(numbers: Collection[int]) -> None:
        for run in _contents(debugfs, numbers, near):
            left.remove(run)

    if journal := debugfs.header.get("Journal inode"):
        account_for([int(journal)])
    numbers = (number for _, number in debugfs.walk(before_listing=account_for))
    while left and (batch := set(islice(numbers, _INODES_PER_RUN))):
        account_for(batch)
    if left:
        raise TrapInWayError


def _contents(debugfs: Debugfs, numbers: Collection[int], near: RangeSet) -> Iterator[Extent]:
    """Yield where the regular files lie. Raise if a folder or a tree may be `near` a trap."""
    nodes = []
    for raw in debugfs.dumps("inode_dump <{}>", numbers):
        mode, flags, root = _INODE.unpack_from(raw)
        if flags & _HAS_EXTENTS:
            nodes.append((root, stat.S_ISREG(mode)))
        elif stat.S_ISDIR(mode) and not flags & _IS_INLINE:
            raise TrapInWayError  # as on ext3, whose lists of blocks are not followed here
    seen: set[int] = set()
    while nodes:
        below: dict[int, bool] = {}
        for node, is_file in nodes:
            magic, count, depth = _NODE.unpack_from(node)
            entries = node[_NODE.size :][: count * _LEAF.size] if magic == _NODE_MAGIC else b""
            if depth:
                below |= {low | high << 32: is_file for low, high in _BRANCH.iter_unpack(entries)}
                continue
            for length, high, low in _LEAF.iter_unpack(entries):
                run = debugfs.blocks(low | high << 32, length % _UNWRITTEN or _UNWRITTEN)
                if is_file:
                    yield run
                elif near.within(run):
                    raise TrapInWayError
        if seen.intersection(below) or any(near.within(debugfs.blocks(one)) for one in below):
            raise TrapInWayError
        seen.update(below)
        nodes = list(zip(debugfs.dumps("block_dump {}", below), below.values(), strict=True))
