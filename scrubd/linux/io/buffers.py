"""Memory for O_DIRECT reads, which must start on a page.

The kernel pins every page of a buffer for each read. In a huge page that costs half the CPU time,
which shows on a disk that reads gigabytes a second. A huge page is twice the usual segment, so only
one buffer at a time has one, and the memory of many disks does not double.
"""

import ctypes
import mmap
import weakref
from contextlib import suppress

from scrubd.core.ranges import round_up
from scrubd.core.units import KIB, MIB

_HUGE_PAGE_BYTES = 2 * MIB
_WORTH_IT_BYTES = 512 * KIB

_huge: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
# A daemon's disks mostly wait, so they share the few buffers that are in use at one time.
spare: list[memoryview] = []


def take_buffer(length_bytes: int) -> memoryview:
    """Return a spare buffer, or a new one. Any thread may call this."""
    with suppress(IndexError):
        if len(buffer := spare.pop()) >= length_bytes:
            return buffer
    return new_buffer(length_bytes)


def new_buffer(length_bytes: int) -> memoryview:
    """Return a buffer, which is freed with the last view of it."""
    if length_bytes < _WORTH_IT_BYTES or _huge:
        return memoryview(mmap.mmap(-1, length_bytes))
    pages_bytes = round_up(length_bytes, _HUGE_PAGE_BYTES)
    # Before Linux 6.7 a mapping starts anywhere. What is never touched of it costs nothing.
    memory = mmap.mmap(-1, pages_bytes + _HUGE_PAGE_BYTES, flags=mmap.MAP_PRIVATE)
    _huge.add(memory)
    memory.madvise(mmap.MADV_DONTFORK)  # or a fork during a read could take the data with it
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory)) % _HUGE_PAGE_BYTES
    with suppress(OSError):  # a kernel without huge pages
        memory.madvise(mmap.MADV_HUGEPAGE, start, pages_bytes)
    return memoryview(memory)[start : start + length_bytes]
