"""The code behind the daemon's parity: a segment folded by XOR, with two periods.

The first fold has a period of 256 cells of 16 bytes, which is one block, and the second of 257.
Since 257 is a prime, any two of a MiB's blocks can be rebuilt: some column always holds just one
unknown cell, and that leaves another with just one. Row-diagonal parity works the same way.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from scrubd.core.units import MIB
from scrubd.protect.parity.layout import BLOCK_BYTES
from scrubd.protect.parity.xor import xor_into

CELL_BYTES = 16
_ROWS_AT_ONCE = 32  # a call of the XOR costs as much as 100 KiB of it


def periods_bytes(segment_bytes: int) -> tuple[int, ...]:
    """Return as much parity as 1% of a segment pays for, but at least a block of it."""
    if not (mebibytes := segment_bytes // MIB):
        return (BLOCK_BYTES,)
    return mebibytes * BLOCK_BYTES, mebibytes * (BLOCK_BYTES + CELL_BYTES)


def folded(data: memoryview, period_bytes: int) -> bytes:
    """XOR byte `o` into column `o % period_bytes`. The data must be whole cells."""
    rest = memoryview(bytearray(_ROWS_AT_ONCE * period_bytes))
    for start in range(0, len(data), len(rest)):
        piece = data[start : start + len(rest)]
        xor_into(rest[: len(piece)], piece)
    while len(rest) > period_bytes:
        rest, upper = rest[: len(rest) // 2], rest[len(rest) // 2 :]
        xor_into(rest, upper)
    return bytes(rest)


def column_errors(before: Sequence[bytes], now: Sequence[bytes]) -> list[list[int]]:
    """Return for each column of each fold the XOR of all that has changed in it."""
    return [
        [_cell(old, at) ^ _cell(new, at) for at in range(0, len(old), CELL_BYTES)]
        for old, new in zip(before, now, strict=True)
    ]


def _cell(data: bytes, offset_bytes: int) -> int:
    return int.from_bytes(data[offset_bytes : offset_bytes + CELL_BYTES])


def peeled(errors: list[list[int]], unknown_cells: Iterable[int]) -> dict[int, int] | None:
    """Return the error of each of these cells, if the columns tell them all apart."""
    errors, found = [list(fold) for fold in errors], {}
    unknown = set(unknown_cells)
    columns: dict[tuple[int, int], set[int]] = defaultdict(set)

    def columns_of(cell: int) -> list[tuple[int, int]]:
        return [(number, cell % len(fold)) for number, fold in enumerate(errors)]

    for cell in unknown:
        for column in columns_of(cell):
            columns[column].add(cell)
    to_try = list(columns)
    while to_try:
        fold, place = column = to_try.pop()
        if len(columns[column]) != 1:
            continue
        (cell,) = columns[column]
        found[cell] = error = errors[fold][place]
        for fold, place in columns_of(cell):
            errors[fold][place] ^= error
            columns[fold, place].remove(cell)
            to_try.append((fold, place))
    return found if len(found) == len(unknown) else None
