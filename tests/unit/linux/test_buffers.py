"""Read buffers, judged by the process's own memory map."""

import ctypes
import mmap
import os
import re
import weakref
from pathlib import Path

import pytest

from scrubd.core.units import KIB, MIB
from scrubd.linux.io.buffers import new_buffer

has_huge_pages = pytest.mark.skipif(
    not os.path.exists("/sys/kernel/mm/transparent_hugepage"), reason="needs huge pages"
)


def address_of(buffer):
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))


def wants_huge_pages(buffer):
    pattern = r"^([0-9a-f]+)-([0-9a-f]+) .*?^VmFlags:(.*?)$"
    maps = re.findall(pattern, Path("/proc/self/smaps").read_text(), re.MULTILINE | re.DOTALL)
    at = address_of(buffer)
    (flags,) = (flags for start, end, flags in maps if int(start, 16) <= at < int(end, 16))
    return "hg" in flags.split()


@pytest.mark.parametrize("length", [512, 64 * KIB, MIB, MIB + 512, 5 * MIB])
def test_a_buffer_has_its_length_and_starts_on_a_page(length):
    for buffer in [new_buffer(length), new_buffer(length)]:
        buffer[:] = bytes(length)
        assert address_of(buffer) % mmap.PAGESIZE == 0


@has_huge_pages
def test_one_large_buffer_at_a_time_lies_in_a_huge_page(monkeypatch):
    monkeypatch.setattr("scrubd.linux.io.buffers._huge", weakref.WeakSet())  # of earlier tests
    buffers = [new_buffer(length) for length in (4 * KIB, MIB, MIB)]
    assert list(map(wants_huge_pages, buffers)) == [False, True, False]
    assert address_of(buffers[1]) % (2 * MIB) == 0
    del buffers[1]
    assert wants_huge_pages(new_buffer(MIB))
