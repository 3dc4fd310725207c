"""Reads a zone in order, while other threads sign its segments and XOR them into the columns."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import NamedTuple

from scrubd.core.ranges import Extent
from scrubd.protect.parity.file.columns import Columns
from scrubd.protect.parity.file.fileformat import ParityEntry, digest_of
from scrubd.protect.parity.file.source import Source
from scrubd.protect.parity.layout import BLOCK_BYTES, ParityLayout
from scrubd.protect.parity.xor import Data
from scrubd.protect.signatures.signature import sign

_THREADS, _WAITING_MAX = 3, 12
NO_GAP = Extent(0, 0)


class Segment(NamedTuple):
    number: int
    data: Data  # always of a full segment, with zeros in its gap and past the disk's end
    unread: list[Extent]  # on the disk
    gap: Extent  # from the start of the segment


@cache
def _zeros(length_bytes: int) -> bytes:
    return bytes(length_bytes)


@cache
def _blank_digest(length_bytes: int) -> bytes:
    return digest_of(_zeros(length_bytes))


def read_segment(source: Source, layout: ParityLayout, number: int, gap: Extent | None) -> Segment:
    """Without a `gap`, it is the one that takes in all that cannot be read."""
    extent = layout.extent_of(number)
    data, unread = source.read(extent)
    if gap is None and unread:
        gap = Extent(unread[0].start, unread[-1].end).shifted(-extent.start).widened(BLOCK_BYTES)
    gap = gap or NO_GAP
    if data is None:
        return Segment(number, _zeros(layout.segment_bytes), unread, gap)
    data += bytes(layout.segment_bytes - len(data))
    data[gap.start : gap.end] = bytes(gap.length)
    return Segment(number, data, unread, gap)


def sweep(
    source: Source,
    layout: ParityLayout,
    zone: int,
    columns: Columns,
    gap_of: Callable[[int], Extent | None],
) -> Iterator[tuple[Segment, ParityEntry]]:
    """Yield each segment with its signature. Both come from one read, even if the disk changes."""

    def add(segment: Segment) -> tuple[bytes, int]:
        columns.add(layout.column_of(segment.number), segment.data)
        return digest_of(segment.data), sign(segment.data)

    def finish() -> tuple[Segment, ParityEntry]:
        segment, job = waiting.popleft()
        digest, crc = job.result() if job else (_blank_digest(layout.segment_bytes), 0)
        start, end = segment.gap
        return segment, ParityEntry(digest, crc, start // BLOCK_BYTES, end // BLOCK_BYTES)

    waiting: deque[tuple[Segment, Future[tuple[bytes, int]] | None]] = deque()
    with ThreadPoolExecutor(_THREADS) as pool:
        for number in layout.segments_of(zone):
            segment = read_segment(source, layout, number, gap_of(number))
            blank = segment.data is _zeros(layout.segment_bytes)
            waiting.append((segment, None if blank else pool.submit(add, segment)))
            if len(waiting) > _WAITING_MAX:
                yield finish()
        while waiting:
            yield finish()
