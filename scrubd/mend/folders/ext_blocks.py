"""The blocks of a folder on ext2, ext3 and ext4, as they lie on the disk. It does no I/O.

See "Directory Entries" in the kernel's Documentation/filesystems/ext4. libext2fs could write
them too, but only by changing other blocks as well, in steps that a kill would leave half done.
"""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from scrubd.core.ranges import round_up

HALF_MD4 = 1  # the only hash of names that is known here, and the default since 2008
_ENTRY = struct.Struct("<IHBB")  # inode, length, length of the name, type
_TAIL_BYTES, _TAIL_TYPE = 12, 0xDE
_ROOT_HEAD = struct.Struct("<4xBBBx")  # the hash, the length of this, the levels below
_ROOT_HEAD_AT, _ROOT_TABLE_AT, _NODE_TABLE_AT = 24, 32, 8
_ROW = struct.Struct("<II")  # the lowest hash in a block, and its number in the folder
_WORD = 0xFFFFFFFF
_MD4_START = (0x67452301, 0xEFCDAB89, 0x98BADCFE, 0x10325476)
_MD4_ROUNDS = (
    (0, (0, 1, 2, 3, 4, 5, 6, 7), (3, 7, 11, 19)),
    (0x5A827999, (1, 3, 5, 7, 0, 2, 4, 6), (3, 5, 9, 13)),
    (0x6ED9EBA1, (3, 7, 2, 6, 1, 5, 0, 4), (3, 9, 11, 15)),
)

Index = list[tuple[int, int]]  # rows, by rising hash


class DirEntry(NamedTuple):
    inode: int
    name: bytes
    type: int

    @property
    def size_bytes(self) -> int:
        return _ENTRY.size + round_up(len(self.name), 4)


def entries_in(block: bytes) -> Iterator[tuple[DirEntry, bool]]:
    """Yield the entries of a block that has zeros for its lost sectors, and whether each is sure.

    Each entry leads to the next. Past a gap, one that was deleted looks like any other.
    """
    at, is_sure = 0, True
    while at + _ENTRY.size <= len(block):
        inode, length, name_bytes, kind = _ENTRY.unpack_from(block, at)
        name = block[at + _ENTRY.size :][:name_bytes]
        fits = length % 4 == 0 and _ENTRY.size + name_bytes <= length <= len(block) - at
        is_entry = fits and inode and name and b"\0" not in name and b"/" not in name
        if is_entry and kind < 8:
            yield DirEntry(inode, name, kind), is_sure
        elif not (fits and is_sure):
            length, is_sure = 4, False
        at += length


def crc32c(crc: int, data: bytes) -> int:
    """As ext4 has it, with no inversion at either end."""
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    return crc


def name_hash(name: bytes, seed: bytes, *, is_signed: bool) -> int:
    """Return the half MD4 by which a hashed folder sorts its names into blocks."""
    state = struct.unpack("<4I", seed) if any(seed) else _MD4_START
    for start in range(0, len(name), 32):
        words = [(len(name) - start) * 0x01010101] * 8
        for at, byte in enumerate(name[start : start + 32]):
            value = byte - 256 if is_signed and byte > 127 else byte
            words[at // 4] = ((words[at // 4] << 8) + value) & _WORD
        a, b, c, d = state
        for number, (constant, order, shifts) in enumerate(_MD4_ROUNDS):
            for word, shift in zip(order, shifts * 2, strict=True):
                mixed = (d ^ (b & (c ^ d)), (b & c) + ((b ^ c) & d), b ^ c ^ d)[number]
                total = (a + mixed + words[word] + constant) & _WORD
                a, b, c, d = d, (total << shift | total >> (32 - shift)) & _WORD, b, c
        state = tuple((old + new) & _WORD for old, new in zip(state, (a, b, c, d), strict=True))
    return min(state[1] & ~1, 0xFFFFFFFC)


@dataclass(frozen=True)
class BlockForm:
    """How the blocks of one folder are made."""

    block_bytes: int
    checksum_seed: int | None  # of the folder's inode; None without metadata_csum

    @property
    def room_bytes(self) -> int:
        return self.block_bytes - (0 if self.checksum_seed is None else _TAIL_BYTES)

    def leaf(self, entries: Sequence[DirEntry]) -> bytes:
        data = _chained(entries or [DirEntry(0, b"", 0)], self.room_bytes)
        if self.checksum_seed is None:
            return data
        checksum = crc32c(self.checksum_seed, data)
        return data + _ENTRY.pack(0, _TAIL_BYTES, 0, _TAIL_TYPE) + struct.pack("<I", checksum)

    def rows_max(self, table_at: int = _ROOT_TABLE_AT) -> int:
        return (self.block_bytes - table_at) // _ROW.size - (self.checksum_seed is not None)

    def root(self, dots: Sequence[DirEntry], index: Index) -> bytes:
        """Return the first block of a hashed folder whose index has one level."""
        counts = self.rows_max() | len(index) << 16  # in place of the first hash, which is 0
        data = _chained(dots, self.block_bytes)[:_ROOT_HEAD_AT]
        data += _ROOT_HEAD.pack(HALF_MD4, _ROOT_HEAD.size, 0)
        data += b"".join(_ROW.pack(*row) for row in [(counts, index[0][1]), *index[1:]])
        checksum = self._index_checksum(data, bytes(4))
        return data.ljust(self.block_bytes - len(checksum), b"\0") + checksum

    def root_facts(self, block: bytes) -> tuple[int, int]:
        """Return the kind of its hash, and how many levels of the index lie below it."""
        kind, _, levels = _ROOT_HEAD.unpack_from(block, _ROOT_HEAD_AT)
        return kind, levels

    def index_in(self, block: bytes, *, is_root: bool) -> Index | None:
        """Return None unless it is a whole block of an index."""
        table_at = _ROOT_TABLE_AT if is_root else _NODE_TABLE_AT
        limit, count = struct.unpack_from("<HH", block, table_at)
        is_node = _ENTRY.unpack_from(block)[:2] == (0, self.block_bytes)
        if not (limit == self.rows_max(table_at) and 0 < count <= limit and (is_root or is_node)):
            return None
        used = block[: table_at + count * _ROW.size]
        (_, first), *rows = _ROW.iter_unpack(used[table_at:])
        checksum = self._index_checksum(used, block[-8:-4])
        is_whole = all(number for _, number in rows) and block.endswith(checksum)
        return [(0, first), *rows] if is_whole else None

    def _index_checksum(self, used: bytes, reserved: bytes) -> bytes:
        if self.checksum_seed is None:
            return b""
        return struct.pack("<I", crc32c(self.checksum_seed, used + reserved + bytes(4)))


def _chained(entries: Sequence[DirEntry], room_bytes: int) -> bytes:
    """The last entry takes what room is left."""
    data = b""
    for count, entry in enumerate(entries, 1):
        length = room_bytes - len(data) if count == len(entries) else entry.size_bytes
        head = _ENTRY.pack(entry.inode, length, len(entry.name), entry.type)
        data += (head + entry.name).ljust(length, b"\0")
    return data
