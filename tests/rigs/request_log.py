"""The requests that reached a rig disk, and ways to sum them up."""

from typing import NamedTuple

# The rig's loop devices cut every request into pieces of exactly this size, and a rest.
PIECE_BYTES = 512 << 10


class Request(NamedTuple):
    """Times are those of time.monotonic(). `end_s` and `errno` are None while in flight."""

    start_s: float
    end_s: float | None
    kind: str  # "read" or "write"
    offset: int
    length: int
    errno: int | None  # 0 for success

    @property
    def end(self):
        return self.offset + self.length

    @property
    def ok(self):
        return self.errno == 0


def as_issued(requests, segment_bytes):
    """Join the kernel's pieces into the requests of a caller that never crosses a segment."""
    joined = []
    for request in requests:
        if joined and (whole := _join(joined[-1], request, segment_bytes)):
            joined[-1] = whole
        else:
            joined.append(request)
    return joined


def _join(earlier, later, segment_bytes):
    low, high = sorted((earlier, later), key=lambda request: request.offset)
    if low.kind != high.kind or low.end != high.offset or low.length % PIECE_BYTES:
        return None
    if low.offset // segment_bytes != (high.end - 1) // segment_bytes:
        return None
    done = low.end_s is not None and high.end_s is not None
    return low._replace(
        start_s=earlier.start_s,
        end_s=max(low.end_s, high.end_s) if done else None,
        length=low.length + high.length,
        errno=(low.errno or high.errno) if done else None,
    )


def covered(requests):
    """Return the bytes that the requests touch, as sorted (offset, length) with gaps between."""
    spans = []
    for request in sorted(requests, key=lambda request: request.offset):
        if spans and request.offset <= spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], request.end)
        else:
            spans.append([request.offset, request.end])
    return [(start, end - start) for start, end in spans]
