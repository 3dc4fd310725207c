"""Reads from its folders where the files of an exFAT lie, for when its driver cannot tell.

exfat-fuse has no FIBMAP. The kernel's has 31 bits for a sector, which end at 1 TiB on most disks.
"""

import calendar
import re
import struct
import time
from collections.abc import Iterator
from functools import lru_cache

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import KIB
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume
from scrubd.stack.answers import cut
from scrubd.stack.layers.mounted.walk import PlacedFile
from scrubd.stack.layers.partition.table import read_part
from scrubd.stack.queries import TimeLimit

_ENTRY_BYTES, _PIECE_BYTES = 32, 4 * KIB
_END, _FILE, _STREAM = 0x00, 0x85, 0xC0  # kinds of entries
_FILE_ENTRY = struct.Struct("<xBHH2xI8xBxB")  # entries, sum, flags; birth, its 10 ms, its zone
_STREAM_ENTRY = struct.Struct("<xB18xIQ")  # flags, first cluster, size
_IS_FOLDER, _IS_CONTIGUOUS, _HAS_ZONE = 0x10, 0x02, 0x80
_FIRST_CLUSTER, _LAST = 2, 0xFFFF_FFFF


class ExfatFolders:
    """`gap` tells of the first part of the tree that could not be looked at."""

    def __init__(self, device: Device, volume: Volume, header: bytes, deadline: TimeLimit) -> None:
        fields = struct.unpack_from("<80xI4xIII8xBB", header)
        table, heap, self._clusters, self._top, sector_shift, cluster_shift = fields
        self._table_at, self._heap_at = table << sector_shift, heap << sector_shift
        self._cluster_bytes = 1 << sector_shift + cluster_shift
        self._device, self._volume, self._deadline = device, volume, deadline
        self._piece = lru_cache(1024)(self._read)
        self.gap: str | None = None

    def files(self, wanted: RangeSet) -> Iterator[PlacedFile]:
        """Yield the files that have blocks in the wanted places."""
        waiting, seen = [("", self._chain(self._top))], {self._top}
        while waiting:
            above, folder = waiting.pop()
            for entries in self._entry_sets(above, folder):
                _, _, attributes, *birth = _FILE_ENTRY.unpack_from(entries)
                flags, first, size = _STREAM_ENTRY.unpack_from(entries, _ENTRY_BYTES)
                path = f"{above}/{_name(entries)}"
                if not size:
                    continue
                is_one_run, count = flags & _IS_CONTIGUOUS, -(-size // self._cluster_bytes)
                runs = [self._run(first, count)] if is_one_run else self._chain(first)
                if not attributes & _IS_FOLDER:
                    if any(map(wanted.within, runs)):
                        yield PlacedFile(path, runs, born_s=_unix_s(*birth))
                elif first not in seen:
                    seen.add(first)
                    waiting.append((path, runs))

    def _entry_sets(self, path: str, runs: list[Extent]) -> Iterator[bytes]:
        """Yield the entries of each file or folder, joined."""
        entries = b""
        for piece in (piece for run in runs for piece in cut(run, _PIECE_BYTES)):
            data = self._read(piece)
            if not data:
                self.gap, entries = self.gap or f"a part of its folder {path}/ cannot be read", b""
            for at in range(0, len(data), _ENTRY_BYTES):
                if data[at] == _END:
                    return
                if entries or data[at] == _FILE:
                    entries += data[at : at + _ENTRY_BYTES]
                if entries and len(entries) > entries[1] * _ENTRY_BYTES:
                    if _is_sound(entries):
                        yield entries
                    else:
                        self.gap = self.gap or f"an entry of its folder {path}/ is damaged"
                    entries = b""

    def _run(self, cluster: int, count: int = 1) -> Extent:
        start = self._heap_at + (cluster - _FIRST_CLUSTER) * self._cluster_bytes
        return Extent(start, start + count * self._cluster_bytes).clipped(self._volume.whole)

    def _chain(self, cluster: int) -> list[Extent]:
        runs, passed = list[Extent](), RangeSet()
        while 0 <= cluster - _FIRST_CLUSTER < self._clusters and cluster not in passed:
            passed.add(Extent(cluster, cluster + 1))
            run = self._run(cluster)
            start = runs.pop().start if runs and runs[-1].end == run.start else run.start
            runs.append(Extent(start, run.end))
            link = Extent(self._table_at + 4 * cluster, self._table_at + 4 * cluster + 4)
            piece = link.widened(_PIECE_BYTES)
            cluster = int.from_bytes(self._piece(piece)[link.start - piece.start :][:4], "little")
        if cluster != _LAST:
            self.gap = self.gap or "a part of its table of clusters is damaged"
        return runs

    def _read(self, extent: Extent) -> bytes:
        self._deadline.check()
        return read_part(self._device, self._volume, extent.start, extent.length)


def _name(entries: bytes) -> str:
    starts, length = range(2 * _ENTRY_BYTES, len(entries), _ENTRY_BYTES), entries[_ENTRY_BYTES + 3]
    name = b"".join(entries[at + 2 : at + _ENTRY_BYTES] for at in starts)
    return name[: 2 * length].decode("utf-16-le", "replace")


def _is_sound(entries: bytes) -> bool:
    total = 0
    for byte in entries[:2] + entries[4:]:
        total = ((total >> 1 | total << 15) + byte) & 0xFFFF
    has_stream = len(entries) > 2 * _ENTRY_BYTES and entries[_ENTRY_BYTES] == _STREAM
    if not has_stream or total != _FILE_ENTRY.unpack_from(entries)[1]:
        return False
    return not re.search(r"[/\0]|\A\.{0,2}\Z", _name(entries))


def _unix_s(stamp: int, hundredths: int, zone: int) -> float:
    """The zone is a signed number of quarters of an hour. Without one, it is local time."""
    day = 1980 + (stamp >> 25), min(max(stamp >> 21 & 15, 1), 12), stamp >> 16 & 31
    moment = (*day, stamp >> 11 & 31, stamp >> 5 & 63, 2 * (stamp & 31))
    if not zone & _HAS_ZONE:
        return time.mktime((*moment, 0, 0, -1)) + hundredths / 100
    return calendar.timegm(moment) - 900 * ((zone & 63) - (zone & 64)) + hundredths / 100
