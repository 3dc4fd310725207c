"""One zone's parity in memory."""

import threading

from scrubd.core.units import MIB
from scrubd.protect.parity.layout import SECTOR_BYTES
from scrubd.protect.parity.xor import Data, xor_into

_ZEROS = bytes(MIB)


def is_blank(data: Data) -> bool:
    """Say whether up to a segment of data is all zeros."""
    return _ZEROS.startswith(data)


def nonzero_sectors(data: Data) -> bytes:
    """Return a byte for each sector: 0 if it is all zeros, and else 1."""
    view = memoryview(data)
    starts = range(0, len(view), SECTOR_BYTES)
    return bytes([not _ZEROS.startswith(view[at : at + SECTOR_BYTES]) for at in starts])


def sector_hashes(data: bytes) -> list[int]:
    """They hold only within this process."""
    return [hash(data[at : at + SECTOR_BYTES]) for at in range(0, len(data), SECTOR_BYTES)]


class Columns:
    """A segment that passes the last column goes on at the first."""

    def __init__(self, size_bytes: int) -> None:
        self._lock = threading.Lock()
        self.view = memoryview(bytearray(size_bytes))

    def clear(self) -> None:
        for at in range(0, len(self.view), MIB):
            piece = self.view[at : at + MIB]
            piece[:] = _ZEROS[: len(piece)]

    def add(self, column: int, data: Data) -> None:
        """XOR a segment in, or out again. Any thread may call this."""
        head, tail = self._pieces(column, len(data))
        with self._lock:
            xor_into(head, memoryview(data)[: len(head)])
            xor_into(tail, memoryview(data)[len(head) :])

    def window(self, column: int, length_bytes: int) -> bytes:
        return b"".join(self._pieces(column, length_bytes))

    def _pieces(self, column: int, length_bytes: int) -> tuple[memoryview, memoryview]:
        head = self.view[column : column + length_bytes]
        return head, self.view[: length_bytes - len(head)]
