"""The signature of a segment: CRC-32C with no initial value and no final XOR.

In that form a CRC is linear over GF(2): for segments of one length,
sign(a XOR b) == sign(a) XOR sign(b). So signatures alone show whether parity holds.
"""

from enum import IntEnum
from typing import NamedTuple

_ONES = 0xFFFFFFFF


class Mark(IntEnum):
    """What is known of a segment. The numbers are part of the signature file's format."""

    UNSIGNED = 0
    SIGNED = 1
    UNREADABLE = 2


class Entry(NamedTuple):
    mark: Mark
    signature: int = 0


UNSIGNED = Entry(Mark.UNSIGNED)
UNREADABLE = Entry(Mark.UNREADABLE)


def sign(data: bytes | bytearray | memoryview) -> int:
    from crc32c import crc32c  # it costs a MiB, and most daemons sign nothing

    # The library inverts the value that it starts from and the one that it returns. Undo both.
    return crc32c(data, _ONES) ^ _ONES
