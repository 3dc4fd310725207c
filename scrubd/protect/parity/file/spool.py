"""Holds rebuilt data between the plan and the write. There may be gigabytes of it."""

import os
import tempfile
from bisect import bisect_right, insort
from operator import itemgetter

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.ranges import Extent
from scrubd.protect.parity.file.columns import is_blank


class Spool:
    """A nameless file, with the rebuilt bytes of each extent and then those that were found."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._index: list[tuple[int, int, int]] = []  # start and end on the disk, place in the file
        self._size_bytes = 0

    def keep(self, extent: Extent, rebuilt: bytes, found: bytes) -> None:
        try:
            self._file.seek(self._size_bytes)
            self._file.write(rebuilt if is_blank(found) else rebuilt + found)
            self._file.flush()
        except OSError as error:
            raise ScrubdError(
                f"cannot keep the rebuilt data in {tempfile.gettempdir()}: {describe(error)}",
                "set TMPDIR to a folder with more room",
            ) from None
        insort(self._index, (*extent, self._size_bytes))
        self._size_bytes += 2 * extent.length

    def rebuilt(self, extent: Extent) -> bytes:
        return self._read(extent, half=0)

    def found(self, extent: Extent) -> bytes:
        return self._read(extent, half=1)

    def _read(self, extent: Extent, half: int) -> bytes:
        data = b""
        while (offset_bytes := extent.start + len(data)) < extent.end:
            number = bisect_right(self._index, offset_bytes, key=itemgetter(1))
            start, end, at = self._index[number] if number < len(self._index) else (0, 0, 0)
            if not start <= offset_bytes < end:
                raise ScrubdError(f"byte {offset_bytes} has not been rebuilt", "run this again")
            length_bytes = min(end, extent.end) - offset_bytes
            at += half * (end - start) + offset_bytes - start
            data += os.pread(self._file.fileno(), length_bytes, at).ljust(length_bytes, b"\0")
        return data
