"""Reads the metadata of a thin pool while the pool runs.

thin_dump and thin_rmap need a snapshot of the metadata for that. The kernel writes to make one, a
pool has room for only one, and the tools stop at a bad sector. But the kernel never overwrites a
block that the stored superblock leads to. So what is read between two equal readings of the
superblock is true, and nothing needs to be reserved. The format is that of dm-thin-metadata.c.
"""

import struct
from bisect import bisect_right
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

from crc32c import crc32c

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import batches
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume
from scrubd.stack.layers.partition.table import read_part
from scrubd.stack.queries import TimeLimit

BLOCK_BYTES = 4096
# Each kind of block mixes a number of its own into its checksum.
_SUPERBLOCK, _NODE, _BITMAP, _INDEX = 160774, 121107, 240779, 160478
_VERSIONS = (1, 2)
_ROOTS = struct.Struct("<40xI20xQ8xQ104xQ8xQ104xQQ")
_HEAD = struct.Struct("<I4xQ")  # of every block: its checksum and its own number
_NODE_HEAD = struct.Struct("<4xI8xIII4x")
_IS_LEAF = 2
_INDEX_ENTRY_BYTES = 16
_COUNTS_PER_BITMAP = (BLOCK_BYTES - _HEAD.size) * 4
_TIME_BITS = 24  # at the low end of a mapping; the rest is the block
_DEPTH_MAX = 16
_TRIES, _SEARCHES = 20, 3
_BLOCKS_PER_GLANCE = 64

T = TypeVar("T")


class ThinOwner(NamedTuple):
    number: int  # of the thin volume in its pool
    block: int  # within that volume
    # A snapshot has been made since it was written, so a write would first copy it elsewhere.
    # That lasts when the snapshot has gone.
    is_shared: bool


class _Roots(NamedTuple):
    version: int
    data_blocks: int
    data_bitmaps: int
    own_blocks: int
    own_bitmaps: int
    mappings: int
    details: int


class _TreeNode(NamedTuple):
    is_leaf: bool
    keys: tuple[int, ...]
    values: bytes
    value_bytes: int

    def value(self, index: int) -> bytes:
        return self.values[index * self.value_bytes : (index + 1) * self.value_bytes]

    @property
    def numbers(self) -> tuple[int, ...]:
        return struct.unpack_from(f"<{len(self.keys)}Q", self.values)


class BadMapError(ScrubdError):
    def __init__(self, cause: str = "a part of its map cannot be read") -> None:
        super().__init__(cause, "back up its volumes, which also shows what cannot be read")


class ThinMap:
    """`device` is the open `volume`, which holds the metadata."""

    def __init__(self, device: Device, volume: Volume, deadline: TimeLimit) -> None:
        self._device, self._volume, self._deadline = device, volume, deadline
        self._unreadable: set[int] = set()
        self._superblock = b""
        self._known: dict[int, bytes] = {}  # blocks that have been read under that superblock

    def has_superblock(self) -> bool:
        with suppress(BadMapError):
            return bool(self._read(0, _SUPERBLOCK))
        return False

    def used(self, blocks: Iterable[int], *, of_metadata: bool = False) -> set[int]:
        """Return those of the data blocks, or of its own, that the pool has handed out."""
        check = partial(self._used, of_metadata)
        return {b for some in _batches(blocks) for b in self._glance(partial(check, some))}

    def owners(self, blocks: Collection[int]) -> dict[int, list[ThinOwner]]:
        """Find the volumes that have these data blocks. A block that none has is left out."""
        found: dict[int, list[ThinOwner]] = {}
        for _ in range(_SEARCHES):
            before, missing = self._read(0, _SUPERBLOCK), set(blocks) - found.keys()
            if missing:
                there = self.mapped_at(self._search(missing))
                found |= {block: there[block] for block in missing & there.keys()}
            if self._read(0, _SUPERBLOCK) == before:
                break
        return found

    def mapped_at(self, volume_blocks: Collection[int]) -> dict[int, list[ThinOwner]]:
        """Return the data blocks that any volume has at these places, with their owners.

        Only a snapshot shares blocks, so all the owners of one have it at the same place.
        """
        found: dict[int, list[ThinOwner]] = {}
        for number in self._glance(self._trees):
            for some in _batches(volume_blocks):
                for block, owner in self._glance(partial(self._mapped, number, some)):
                    found.setdefault(block, []).append(owner)
        return found

    def _glance(self, look: Callable[[_Roots], T]) -> T:
        """Repeat a few reads until the pool has not committed any change during them."""
        self._superblock = self._superblock or self._read(0, _SUPERBLOCK)
        for _ in range(_TRIES):
            roots = _Roots._make(_ROOTS.unpack_from(self._superblock))
            if roots.version not in _VERSIONS:
                raise BadMapError(f"its map has the unknown version {roots.version}")
            try:
                result = look(roots)
            except BadMapError:
                if self._is_unchanged():
                    raise
            else:
                if self._is_unchanged():
                    return result
        raise ScrubdError("its map changes all the time", "ask again when less is being written")

    def _is_unchanged(self) -> bool:
        before, self._superblock = self._superblock, self._read(0, _SUPERBLOCK)
        if before != self._superblock:
            self._known.clear()
        return before == self._superblock

    def _used(self, of_metadata: bool, blocks: list[int], roots: _Roots) -> list[int]:
        used = []
        for block in blocks:
            if block >= (roots.own_blocks if of_metadata else roots.data_blocks):
                continue
            index, place = divmod(block, _COUNTS_PER_BITMAP)
            if of_metadata:
                at = _HEAD.size + index * _INDEX_ENTRY_BYTES
                entry: bytes | None = self._block(roots.own_bitmaps, _INDEX)[at:]
            else:
                entry = self._look_up(roots.data_bitmaps, index)
            if not entry:
                raise BadMapError
            counts = self._block(_number(entry), _BITMAP)[_HEAD.size + place // 4]
            if counts >> place % 4 * 2 & 0b11:
                used.append(block)
        return used

    def _trees(self, roots: _Roots) -> dict[int, int]:
        """Return the root of each volume's tree of mappings."""
        trees: dict[int, int] = {}
        for leaf in self._leaves([roots.mappings], self._node):
            trees.update(zip(leaf.keys, leaf.numbers, strict=True))
        return trees

    def _mapped(self, number: int, blocks: list[int], roots: _Roots) -> list[tuple[int, ThinOwner]]:
        tree, details = (self._look_up(root, number) for root in (roots.mappings, roots.details))
        if not (tree and details):  # it has just been removed
            return []
        (last_snapshot,) = struct.unpack_from("<20xI", details)
        found = []
        for block in blocks:
            if mapping := self._look_up(_number(tree), block):
                data_block, written = divmod(_number(mapping), 1 << _TIME_BITS)
                found.append((data_block, ThinOwner(number, block, last_snapshot > written)))
        return found

    def _search(self, wanted: set[int]) -> set[int]:
        """Return where volumes seem to have these blocks. The pool goes on changing meanwhile."""

        def node(number: int) -> _TreeNode:
            with suppress(BadMapError):
                if (found := _parsed(self._read(number, _NODE))).value_bytes == 8:
                    return found
            return _TreeNode(False, (), b"", 8)

        places, missing = set(), set(wanted)
        for leaf in self._leaves(self._glance(self._trees).values(), node):
            for place, mapping in zip(leaf.keys, leaf.numbers, strict=True):
                if mapping >> _TIME_BITS in wanted:
                    places.add(place)
                    missing.discard(mapping >> _TIME_BITS)
            if not missing:
                break
        return places

    def _leaves(
        self, roots: Iterable[int], read: Callable[[int], _TreeNode]
    ) -> Iterator[_TreeNode]:
        """Each level is read in the disk's order, and what snapshots share is read once."""
        level, seen = set(roots), set[int]()
        while level:
            seen |= level
            below: set[int] = set()
            for node in map(read, sorted(level)):
                if node.is_leaf:
                    yield node
                else:
                    below.update(node.numbers)
            level = below - seen

    def _look_up(self, root: int, key: int) -> bytes | None:
        for _ in range(_DEPTH_MAX):
            node = self._node(root)
            if (index := bisect_right(node.keys, key) - 1) < 0:
                return None
            if node.is_leaf:
                return node.value(index) if node.keys[index] == key else None
            root = _number(node.value(index))
        raise BadMapError

    def _node(self, number: int) -> _TreeNode:
        return _parsed(self._block(number, _NODE))

    def _block(self, number: int, kind: int) -> bytes:
        if number not in self._known:
            self._known[number] = self._read(number, kind)
        return self._known[number]

    def _read(self, number: int, kind: int) -> bytes:
        if number in self._unreadable:
            raise BadMapError
        self._deadline.check()
        if not (data := read_part(self._device, self._volume, number * BLOCK_BYTES, BLOCK_BYTES)):
            self._unreadable.add(number)
            raise BadMapError
        if _HEAD.unpack_from(data) != (crc32c(data[4:]) ^ 0xFFFFFFFF ^ kind, number):
            raise BadMapError("a part of its map is damaged")
        return data


def _parsed(block: bytes) -> _TreeNode:
    flags, count, room, value_bytes = _NODE_HEAD.unpack_from(block)
    values_at = _NODE_HEAD.size + 8 * room
    if count > room or values_at + room * value_bytes > BLOCK_BYTES or value_bytes < 4:
        raise BadMapError("a part of its map is damaged")
    keys = struct.unpack_from(f"<{count}Q", block, _NODE_HEAD.size)
    return _TreeNode(bool(flags & _IS_LEAF), keys, block[values_at:], value_bytes)


def _number(value: bytes) -> int:
    return int.from_bytes(value[:8], "little")


def _batches(blocks: Iterable[int]) -> Iterator[list[int]]:
    return batches(sorted(blocks), _BLOCKS_PER_GLANCE)
