"""Where the commonest of these filesystems keep their own tables, as their first sectors tell."""

import struct
from collections.abc import Callable
from typing import NamedTuple

from scrubd.core.ranges import Extent

HEADER_BYTES = 4096


class Tables(NamedTuple):
    places: tuple[Extent, ...] = ()
    # If the kernel cannot read this part when it looks a file up, it stops all writing.
    vital: Extent = Extent(0, 0)


def _fat(header: bytes) -> Tables:
    sector_bytes, reserved, copies, top_entries, short, long = struct.unpack_from(
        "<11xHxHBH3xH12xI", header
    )
    end = (reserved + copies * (short or long)) * sector_bytes + 32 * top_entries
    return Tables((Extent(0, end),))


def _exfat(header: bytes) -> Tables:
    first, count, heap, shift = struct.unpack_from("<80xIII16xB", header)
    return Tables((Extent(0, heap << shift),), Extent(first << shift, (first + count) << shift))


def _f2fs(header: bytes) -> Tables:
    shift, nodes, summaries, main = struct.unpack_from("<16xI64xIII", header, 1024)
    return Tables((Extent(0, main << shift),), Extent(nodes << shift, summaries << shift))


def _hfsplus(header: bytes) -> Tables:
    """The header lists the first eight runs of each of five special files."""
    (block_bytes,) = struct.unpack_from(">I", header, 1024 + 40)
    lists = (header[1024 + 128 + 80 * number :][:64] for number in range(5))
    runs = (run for listed in lists for run in struct.iter_unpack(">II", listed))
    places = (Extent(at * block_bytes, (at + count) * block_bytes) for at, count in runs if count)
    return Tables((Extent(0, 1536), *places))


# By format: where its mark lies, the marks, and what reads the header.
_READERS: dict[str, tuple[int, tuple[bytes, ...], Callable[[bytes], Tables]]] = {
    "vfat": (510, (b"\x55\xaa",), _fat),
    "msdos": (510, (b"\x55\xaa",), _fat),
    "exfat": (3, (b"EXFAT   ",), _exfat),
    "f2fs": (1024, (b"\x10\x20\xf5\xf2",), _f2fs),
    "hfsplus": (1024, (b"H+", b"HX"), _hfsplus),
}
FORMATS = tuple(_READERS)


def tables_of(kind: str, header: bytes) -> Tables:
    """Return none for another format, or for a header that could not be read."""
    if kind not in _READERS:
        return Tables()
    at, marks, read = _READERS[kind]
    return read(header) if header.startswith(marks, at) else Tables()
