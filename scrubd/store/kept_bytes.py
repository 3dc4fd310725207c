"""The segments that have been rebuilt, as they were before their damage.

They lie in the state folder, where no later write to the disk can spoil them. All of a segment is
kept, since bad sectors come in clusters: its next one needs no parity. A file is the SHA-256 of the
rest, a line of JSON, and the data.
"""

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from scrubd.core.output import replacing
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import MIB
from scrubd.policy.differences import Signed
from scrubd.store.folder import kept_folder, make_state_dir
from scrubd.store.notes import read_note, write_note

KEPT_BYTES_MAX = 256 * MIB  # of one disk, by the daemon
_RESERVE_SHARE, _RESERVE_BYTES_MAX = 0.05, 256 * MIB  # the findings come first
_DIGEST_BYTES = 32
_UNWRITTEN = "unwritten"


class KeptSegment(NamedTuple):
    extent: Extent
    signature: int
    date: Signed
    data: bytes


class KeptBytes:
    """Of one disk. What cannot be read counts as not there, and writing may raise an OSError."""

    def __init__(self, state_dir: str, disk_id: str) -> None:
        self._state_dir, self._folder = state_dir, Path(kept_folder(state_dir), disk_id)

    def _path(self, segment: Extent) -> Path:
        return self._folder / f"{segment.start}-{segment.end}"

    def segments(self) -> list[Extent]:
        names = (path.name.split("-") for path in self._files("*-*"))
        pairs = (name for name in names if len(name) == 2 and all(map(str.isdecimal, name)))
        return sorted(Extent(int(start), int(end)) for start, end in pairs)

    def _files(self, pattern: str) -> list[Path]:
        with suppress(OSError):
            return list(self._folder.glob(pattern))
        return []

    def load(self, segment: Extent) -> KeptSegment | None:
        with suppress(OSError, ValueError, TypeError):
            stored = self._path(segment).read_bytes()
            digest, rest = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            line, _, data = rest.partition(b"\n")
            start, signature, *date = json.loads(line)
            is_its_own = Extent(start, start + len(data)) == segment
            if is_its_own and hashlib.sha256(rest).digest() == digest:
                return KeptSegment(segment, signature, Signed(*date), data)
        return None

    def has_room(self, segment: Extent, total_bytes_max: float) -> bool:
        space = os.statvfs(self._state_dir)
        reserve_bytes = min(_RESERVE_BYTES_MAX, _RESERVE_SHARE * space.f_blocks * space.f_frsize)
        spare_bytes = space.f_bavail * space.f_frsize - reserve_bytes
        kept_bytes = sum(one.length for one in self.segments())
        return segment.length <= min(spare_bytes, total_bytes_max - kept_bytes)

    def keep(self, kept: KeptSegment) -> None:
        line = json.dumps([kept.extent.start, kept.signature, *kept.date]).encode()
        rest = line + b"\n" + kept.data
        self._make_folder()
        with replacing(str(self._path(kept.extent)), 0o600) as file:
            file.write(hashlib.sha256(rest).digest() + rest)

    def _make_folder(self) -> None:
        make_state_dir(self._state_dir)
        for folder in (self._folder.parent, self._folder):
            folder.mkdir(mode=0o700, exist_ok=True)

    def keep_only(self, damaged: Iterable[Extent]) -> None:
        """Remove the segments whose findings have all ended."""
        still, segments = RangeSet.of(damaged), self.segments()
        ended = [segment for segment in segments if not still.within(segment)]
        with suppress(OSError):
            for segment in ended:
                self._path(segment).unlink(missing_ok=True)
            if not still:
                for path in self._files("*"):  # such as half a file, after a kill
                    path.unlink(missing_ok=True)
                self._folder.rmdir()

    def note_unwritten(self, counters: str, segments: Iterable[Extent]) -> None:
        """While the counters read so, only scrubd-mend has written since these were signed."""
        self._make_folder()
        write_note(self._folder / _UNWRITTEN, [counters, list(segments)])

    def unwritten(self, counters: str) -> set[Extent]:
        note = read_note(self._folder / _UNWRITTEN, tuple[str, list[Extent]])
        return set(note[1]) if note and note[0] == counters else set()
