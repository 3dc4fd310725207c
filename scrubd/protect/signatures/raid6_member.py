"""A disk's place in a RAID 6, as its md superblock gives it. The layouts are those of md_p.h."""

import struct
from collections.abc import Callable
from typing import NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, round_down
from scrubd.core.units import KIB
from scrubd.linux.block import SECTOR_BYTES
from scrubd.stack.layers.md.layouts import RAID6_LAYOUTS

SLOTS_MIN, SLOTS_MAX = 4, 256
_BLOCK_BYTES = 4 * KIB
_MAGIC = 0xA92B4EFC
# Features, the array's id, level, layout, size, chunk, slots; the data's and its own offset, its
# number; when it was updated, events, how far the array is in sync, checksum, the count of roles.
_VERSION_1 = struct.Struct("<8xI4x16s40xiIQII32xQ8xQ8xI28xQQQII32x")
_RECOVERING, _RESHAPING = 2, 4
_ALL_IN_SYNC = 2**64 - 1
_OLD_AT_END_BYTES = 64 * KIB


class Raid6Array(NamedTuple):
    """What all members agree on, while nobody writes to the array."""

    id: bytes
    events: int
    updated: int
    layout: int
    chunk_bytes: int
    member_bytes: int
    slots: int


class Raid6Member(NamedTuple):
    array: Raid6Array
    slot: int
    data_start_bytes: int

    @property
    def data(self) -> Extent:
        length_bytes = round_down(self.array.member_bytes, self.array.chunk_bytes)
        return Extent(self.data_start_bytes, self.data_start_bytes + length_bytes)

    @property
    def is_possible(self) -> bool:
        array = self.array
        return (
            SLOTS_MIN <= array.slots <= SLOTS_MAX
            and self.slot < array.slots
            and array.layout in RAID6_LAYOUTS
            and 0 < array.chunk_bytes <= min(array.member_bytes, 2**31)
            and array.chunk_bytes % _BLOCK_BYTES == 0
        )


class _Superblock(NamedTuple):
    member: Raid6Member
    level: int
    is_whole: bool  # by its checksum
    is_in_sync: bool  # this member
    is_settled: bool  # the array is neither being written, nor synced, nor reshaped


def _holds_checksum(data: bytes, checksum: int) -> bool:
    total = sum(word for (word,) in struct.iter_unpack("<I", data + bytes(-len(data) % 4)))
    total -= checksum
    return ((total & 0xFFFFFFFF) + (total >> 32)) & 0xFFFFFFFF == checksum


def _version_1(block: bytes, at_bytes: int) -> _Superblock | None:
    features, array_id, level, layout, size, chunk, slots, *rest = _VERSION_1.unpack_from(block)
    start, own_offset, number, updated, events, synced, checksum, roles = rest
    if own_offset * SECTOR_BYTES != at_bytes:
        return None  # it is that of a partition
    used = block[: _VERSION_1.size + 2 * roles]
    role = used[_VERSION_1.size + 2 * number :][:2]
    slot = int.from_bytes(role, "little") if role else slots
    sizes = chunk * SECTOR_BYTES, size * SECTOR_BYTES
    array = Raid6Array(array_id, events, updated, layout, *sizes, slots)
    return _Superblock(
        Raid6Member(array, slot, start * SECTOR_BYTES),
        level,
        _holds_checksum(used, checksum),
        is_in_sync=slot < slots and not features & _RECOVERING,
        is_settled=synced == _ALL_IN_SYNC and not features & _RESHAPING,
    )


def _version_0(block: bytes) -> _Superblock:
    words = struct.unpack("<1024I", block)
    minor, level, size_kib, slots = words[2], words[7], words[8], words[10]
    updated, state, checksum, events = words[32], words[33], words[38], words[39]
    (layout, chunk_bytes), (slot, own_state) = words[64:66], words[995:997]
    array_id = block[20:24] + block[52:64]
    array = Raid6Array(array_id, events, updated, layout, chunk_bytes, size_kib * KIB, slots)
    return _Superblock(
        Raid6Member(array, slot, 0),
        level,
        _holds_checksum(block, checksum),
        is_in_sync=slot < slots and bool(own_state & 4),
        is_settled=minor == 90 and bool(state & 1),
    )


def read_member(
    path: str, size_bytes: int, read: Callable[[Extent], bytes | memoryview | None]
) -> Raid6Member | None:
    """Return None if it has no md superblock. One that cannot be checked raises a ScrubdError."""
    old_at = round_down(size_bytes, _OLD_AT_END_BYTES) - _OLD_AT_END_BYTES
    places = (0, _BLOCK_BYTES, round_down(size_bytes, _BLOCK_BYTES) - 2 * _BLOCK_BYTES, old_at)
    found, unreadable = [], []
    for at in (at for at in places if 0 <= at <= size_bytes - _BLOCK_BYTES):
        if (block := read(Extent(at, at + _BLOCK_BYTES))) is None:
            unreadable.append(at)
        elif (start := struct.unpack_from("<II", block)) == (_MAGIC, 0) and at == old_at:
            found.append(_version_0(bytes(block)))
        elif start == (_MAGIC, 1) and (superblock := _version_1(bytes(block), at)):
            found.append(superblock)
    if found:  # an earlier array may have left its own
        latest = max(found, key=lambda one: (one.level == 6, one.member.array.updated % 2**40))
        return _checked(path, latest, size_bytes)
    if unreadable:
        raise ScrubdError(
            f"cannot read byte {unreadable[0]} of {path}, where its md superblock may lie",
            "`scrubd scan` finds the bad sectors",
        )
    return None


def _checked(path: str, superblock: _Superblock, size_bytes: int) -> Raid6Member:
    member, examine = superblock.member, "see `mdadm --examine`"
    if not superblock.is_whole:
        raise ScrubdError(f"the md superblock of {path} fails its checksum", examine)
    if superblock.level != 6:
        raise ScrubdError(
            f"{path} is a member of an array of level {superblock.level}, not of a RAID 6",
            "leave out --raid6, and compare with --mirror or --parity",
        )
    if not superblock.is_in_sync:
        raise ScrubdError(f"{path} is a spare, has failed, or is still being rebuilt", examine)
    if not superblock.is_settled:
        raise ScrubdError(
            f"the array of {path} is being written, synced or reshaped, or was not stopped cleanly",
            "let md finish (see /proc/mdstat), and stop the array",
        )
    if not member.is_possible:
        raise ScrubdError(f"{path} is in a RAID 6 of a shape that scrubd does not know", examine)
    if member.data.end > size_bytes:
        raise ScrubdError(f"{path} is smaller than its md superblock says", examine)
    return member
