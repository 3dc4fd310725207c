"""Which chunk of an md array lies in a given row of a given member. Only arithmetic.

These undo the kernel's own mappings, in drivers/md/raid0.c, raid5.c and raid10.c. Each raises
UnknownLayoutError for a layout that it does not know for certain.
"""

from collections.abc import Sequence
from typing import NamedTuple


class UnknownLayoutError(Exception):
    pass


class _Rotation(NamedTuple):
    direction: int  # in which parity moves from row to row; 0: it stays
    start: int  # the slot of the first row's parity, counted from the end if negative
    continues: bool  # data starts behind the parity and wraps round, rather than at slot 0
    second: int = 1  # where RAID 6 has its second parity, seen from the first


PARITY_LAST = 5
_RAID5 = {
    0: _Rotation(-1, -1, False),  # left-asymmetric
    1: _Rotation(1, 0, False),  # right-asymmetric
    2: _Rotation(-1, -1, True),  # left-symmetric, the default
    3: _Rotation(1, 0, True),  # right-symmetric
    4: _Rotation(0, 0, False),  # parity-first
    5: _Rotation(0, -1, False, -1),  # parity-last, which is RAID 4
}
_RAID6 = _RAID5 | {
    8: _Rotation(1, 0, False),  # ddf-zero-restart
    9: _Rotation(-1, -2, False),  # ddf-N-restart
    10: _Rotation(-1, -1, True, -1),  # ddf-N-continue
}
# From here on, RAID 6 is a RAID 5 layout with the second parity alone on the last member.
_RAID6_FROM_RAID5 = 16
RAID6_LAYOUTS = {*_RAID6, *range(_RAID6_FROM_RAID5, _RAID6_FROM_RAID5 + PARITY_LAST)}
_DDF = (8, 9, 10)
_RAID0_ORIGINAL, _RAID0_ALTERNATE = 1, 2


class Raid6Row(NamedTuple):
    p: int
    q: int
    powers: dict[int, int]  # for the slot of each data chunk, the power of 2 that it has in Q


def parity_chunk(level: int, layout: int, slots: int, slot: int, row: int) -> int | None:
    """For RAID 4, 5 and 6. None stands for parity."""
    if level == 6 and layout >= _RAID6_FROM_RAID5:
        chunk = parity_chunk(5, layout - _RAID6_FROM_RAID5, slots - 1, slot % (slots - 1), row)
        return None if slot == slots - 1 else chunk
    rotation = (_RAID6 if level == 6 else _RAID5).get(5 if level == 4 else layout)
    if rotation is None:
        raise UnknownLayoutError
    first = (rotation.start + rotation.direction * row) % slots
    parity = {first, (first + rotation.second) % slots} if level == 6 else {first}
    if slot in parity:
        return None
    in_turn = ((first * rotation.continues + step) % slots for step in range(slots))
    data_slots = [other for other in in_turn if other not in parity]
    return row * len(data_slots) + data_slots.index(slot)


def raid6_row(layout: int, slots: int, row: int) -> Raid6Row:
    """`layout` is one of RAID6_LAYOUTS."""
    if layout >= _RAID6_FROM_RAID5:
        rotation = _RAID5[layout - _RAID6_FROM_RAID5]
        p, q = (rotation.start + rotation.direction * row) % (slots - 1), slots - 1
    elif layout == PARITY_LAST:
        p, q = slots - 2, slots - 1
    else:
        rotation = _RAID6[layout]
        p = (rotation.start + rotation.direction * row) % slots
        q = (p + rotation.second) % slots
    # md counts the data from behind Q, whatever its order in the array. DDF goes by the slots.
    data = [slot % slots for slot in range(q + 1, q + slots) if slot % slots != p]
    return Raid6Row(p, q, {slot: slot if layout in _DDF else n for n, slot in enumerate(data)})


def raid10_copies(layout: int) -> int:
    return (layout & 0xFF) * (layout >> 8 & 0xFF)


def raid10_chunk(layout: int, slots: int, member_rows: int, slot: int, row: int) -> int | None:
    """None stands for a row that is left over at the member's end."""
    near, far, is_offset = layout & 0xFF, layout >> 8 & 0xFF, layout >> 16 & 1
    # mdadm makes neither far sets (the higher bits) nor offset copies of near ones.
    if layout >> 17 or not near or not far or (is_offset and near > 1):
        raise UnknownLayoutError
    if is_offset:
        row, copy = divmod(row, far)
    else:
        chunks = member_rows // far * slots // near
        rows_per_copy = -(-chunks * near * far // slots) // far
        copy, row = divmod(row, rows_per_copy)
        if copy >= far:
            return None
    return (row * slots + (slot - copy * near) % slots) // near


def raid0_chunk(layout: int, rows_by_slot: Sequence[int], slot: int, row: int) -> int:
    """Members of unequal size make zones, each striped over those that reach that far."""
    zone_row = max((rows for rows in rows_by_slot if rows <= row), default=0)
    zone_chunk = sum(min(rows, zone_row) for rows in rows_by_slot)
    members = [other for other, rows in enumerate(rows_by_slot) if rows > row]
    position = members.index(slot)
    # The original layout picks the member from the array's chunk number, not from the zone's.
    if zone_chunk % len(members) and layout != _RAID0_ALTERNATE:
        if layout != _RAID0_ORIGINAL:
            raise UnknownLayoutError
        position = (position - zone_chunk) % len(members)
    return zone_chunk + (row - zone_row) * len(members) + position
