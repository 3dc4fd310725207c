"""What the reads of a disk show of whether it has been erased."""

from dataclasses import dataclass

from scrubd.core.ranges import Extent

PATTERN_BYTES_MAX = 4096  # a drive's own overwrite repeats at most one sector


def pattern_of(data: memoryview, offset_bytes: int) -> bytes | None:
    """Return the shortest pattern that the data repeats, as it would begin at the disk's start."""
    head = bytes(data[: 2 * PATTERN_BYTES_MAX])
    period = head.find(head[: len(head) // 2], 1)
    if period < 0:
        return None
    shift = -offset_bytes % period
    pattern = head[shift : shift + period]
    return pattern if _repeats(pattern, data, offset_bytes) else None


def _repeats(pattern: bytes, data: memoryview, offset_bytes: int) -> bool:
    expected = pattern * (len(data) // len(pattern) + 2)
    return expected.startswith(data, offset_bytes % len(pattern))


@dataclass
class Erasure:
    """The names of the fields are stored, and are keys of the JSON."""

    erased: bool = False  # the whole drive was read, and holds the pattern
    pattern: str | None = None  # in hex; the first that a whole read held
    other_bytes: int = 0  # of the segments that hold anything else
    first_other_bytes: int | None = None  # the offset of the lowest
    compared_bytes: int = 0  # of those segments, how much had a stored signature
    matching_bytes: int = 0  # and still matches it
    _counted: Extent | None = None  # a segment with a bad sector is read in several parts

    def note_read(self, extent: Extent, data: memoryview, segment: Extent | None) -> None:
        """`segment` is the one that the pass is at, or None if the read is no part of the pass."""
        if self.pattern is None and (pattern := pattern_of(data, extent.start)):
            self.pattern = pattern.hex()
        if self.pattern and _repeats(bytes.fromhex(self.pattern), data, extent.start):
            return
        if self.first_other_bytes is None or extent.start < self.first_other_bytes:
            self.first_other_bytes = extent.start
        if segment and segment != self._counted:
            self.other_bytes, self._counted = self.other_bytes + segment.length, segment

    def note_compared(self, length_bytes: int, *, matches: bool) -> None:
        self.compared_bytes += length_bytes
        self.matching_bytes += length_bytes * matches

    def conclude(self, *, all_read: bool) -> None:
        self.erased = all_read and self.pattern is not None and self.first_other_bytes is None
        # A segment that was read twice was compared twice.
        self.compared_bytes = min(self.compared_bytes, self.other_bytes)
        self.matching_bytes = min(self.matching_bytes, self.other_bytes)
