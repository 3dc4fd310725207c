"""How a disk is cut into zones and segments, and how much parity each zone gets."""

from dataclasses import dataclass
from math import isqrt

from scrubd.core.ranges import Extent, round_up
from scrubd.core.units import KIB, MIB, SIZE_BYTES_MAX

SECTOR_BYTES = 512  # the finest that damage is told apart, on any disk
BLOCK_BYTES = 4 * KIB  # a whole number of sectors, on any disk
PARITY_BYTES_MAX = 256 * MIB  # one zone's parity is held in memory
SEGMENT_BYTES_MIN, _SEGMENT_BYTES_MAX = 64 * KIB, MIB
_SEGMENTS_WANTED = 1024  # so that a segment is no larger than parity of 0.1%


@dataclass(frozen=True)
class ParityLayout:
    """Byte `o` of a zone is XORed into byte `o % parity_bytes` of its parity: its column."""

    disk_bytes: int
    segment_bytes: int
    zone_segments: int
    parity_bytes: int  # of each zone

    @property
    def sound(self) -> bool:
        return (
            0 < self.disk_bytes <= SIZE_BYTES_MAX
            and 0 < self.segment_bytes <= _SEGMENT_BYTES_MAX
            and self.segment_bytes <= self.parity_bytes <= PARITY_BYTES_MAX
            and self.segment_bytes % BLOCK_BYTES == self.parity_bytes % BLOCK_BYTES == 0
            and self.zone_segments > 0
        )

    @property
    def segments(self) -> int:
        return -(-self.disk_bytes // self.segment_bytes)

    @property
    def zones(self) -> int:
        return -(-self.segments // self.zone_segments)

    def segments_of(self, zone: int) -> range:
        return range(self.segments)[zone * self.zone_segments : (zone + 1) * self.zone_segments]

    def extent_of(self, index: int) -> Extent:
        start = index * self.segment_bytes
        return Extent(start, min(start + self.segment_bytes, self.disk_bytes))

    def column_of(self, index: int) -> int:
        """Return where in its zone's parity a segment starts."""
        return index % self.zone_segments * self.segment_bytes % self.parity_bytes


def choose_layout(disk_bytes: int, wanted_bytes: int) -> ParityLayout:
    """Return the layout with about so much parity in all, and at least a segment of it."""
    segment_bytes = SEGMENT_BYTES_MIN
    while segment_bytes < _SEGMENT_BYTES_MAX and disk_bytes >= 2 * segment_bytes * _SEGMENTS_WANTED:
        segment_bytes *= 2
    wanted_bytes = max(min(wanted_bytes, round_up(disk_bytes, BLOCK_BYTES)), segment_bytes)
    zones = -(-wanted_bytes // PARITY_BYTES_MAX)
    # Scratches repeat at regular distances, and a prime keeps them in different columns.
    blocks = -(-wanted_bytes // (zones * BLOCK_BYTES))
    larger = filter(_is_prime, range(blocks, PARITY_BYTES_MAX // BLOCK_BYTES))
    blocks = next(larger, 0) or next(filter(_is_prime, range(blocks, 1, -1)))
    zone_segments = -(-disk_bytes // (zones * segment_bytes))
    return ParityLayout(disk_bytes, segment_bytes, zone_segments, blocks * BLOCK_BYTES)


def _is_prime(number: int) -> bool:
    return all(number % divisor for divisor in range(2, isqrt(number) + 1))
