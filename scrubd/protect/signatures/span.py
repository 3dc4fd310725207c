"""The part of a disk that a signature file covers."""

from scrubd.core.errors import UsageError
from scrubd.core.ranges import Extent, round_down


def choose_span(size_bytes: int, start: int, end: int | None, unit_bytes: int) -> Extent:
    """Nothing is rounded, since members that were cut differently would differ everywhere."""
    span = Extent(start, size_bytes if end is None else min(end, size_bytes))
    if span.length <= 0:
        raise UsageError(
            f"nothing lies between byte {span.start} and byte {span.end}",
            f"give a --start below --end and below the disk's size of {size_bytes} bytes",
        )
    check_aligned("--start", start, unit_bytes)
    return span


def check_aligned(option: str, offset_bytes: int, unit_bytes: int) -> None:
    if offset_bytes % unit_bytes:
        below = round_down(offset_bytes, unit_bytes)
        raise UsageError(
            f"{option} {offset_bytes} is not a multiple of {unit_bytes} bytes",
            f"use {below} or {below + unit_bytes}",
        )
