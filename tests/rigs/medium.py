"""What the FUSE server's disks are made of: their contents, and a hard disk's timing."""

import math
import random
from array import array
from dataclasses import dataclass
from functools import cache

SECTOR_BYTES = 512
BLOCK_BYTES = 4096
PATTERN_BYTES = 1 << 20


@cache
def _pattern(seed):
    return random.Random(seed).randbytes(PATTERN_BYTES)


class Contents:
    """Random bytes with each sector's number stamped on it, under whatever has been written."""

    def __init__(self, seed):
        self._seed = seed
        self._written = {}

    def read(self, offset, length):
        start, end = _whole_blocks(offset, length)
        data = self._computed(start, end)
        if self._written:
            for at in range(start, end, BLOCK_BYTES):
                if block := self._written.get(at):
                    data[at - start : at - start + BLOCK_BYTES] = block
        return memoryview(data)[offset - start : offset - start + length]

    def write(self, offset, new):
        start, end = _whole_blocks(offset, len(new))
        data = self.read(start, end - start)
        data[offset - start : offset - start + len(new)] = new
        for at in range(start, end, BLOCK_BYTES):
            self._written[at] = bytes(data[at - start : at - start + BLOCK_BYTES])

    def _computed(self, start, end):
        if self._seed is None:
            return bytearray(end - start)
        pattern, data = memoryview(_pattern(self._seed)), bytearray()
        while (at := start + len(data)) < end:
            data += pattern[at % PATTERN_BYTES :][: end - at]
        numbers = array("Q", range(start // SECTOR_BYTES, end // SECTOR_BYTES))
        memoryview(data).cast("Q")[:: SECTOR_BYTES // 8] = numbers
        return data


def _whole_blocks(offset, length):
    return offset - offset % BLOCK_BYTES, -(-(offset + length) // BLOCK_BYTES) * BLOCK_BYTES


@dataclass(frozen=True)
class HardDisk:
    """A 7200 rpm drive: about 12.5 ms for a random read, and 150 MB/s in sequence."""

    rpm: float = 7200
    bytes_per_s: float = 150e6
    track_seek_s: float = 0.001
    full_seek_s: float = 0.015
    # The distance of a full seek; by default the disk's size. Give a real drive's capacity to
    # make a small disk act as a narrow band of it.
    stroke_bytes: int | None = None
    # How far the drive reads on after a request, which hides the host's turnaround.
    read_ahead_s: float = 0.002


class Head:
    """The one head of a HardDisk, which serves requests in the order they arrive."""

    def __init__(self, model, size_bytes):
        self._model = model
        self._stroke_bytes = model.stroke_bytes or size_bytes
        self._offset = 0
        self._free_at_s = 0.0

    def serve(self, now_s, offset, length, extra_s):
        """Queue a request, and return the time at which it is done."""
        model = self._model
        if offset == self._offset:
            start_s = max(self._free_at_s, now_s - model.read_ahead_s)
        else:
            share = min(1, abs(offset - self._offset) / self._stroke_bytes)
            seek_s = model.track_seek_s + (model.full_seek_s - model.track_seek_s) * math.sqrt(
                share
            )
            start_s = max(self._free_at_s, now_s) + seek_s
            # The platter turns with the clock, and a byte's angle follows from its offset.
            start_s += (offset / model.bytes_per_s - start_s) % (60 / model.rpm)
        self._offset = offset + length
        self._free_at_s = start_s + length / model.bytes_per_s + extra_s
        return self._free_at_s
