"""Tells scrubd-mend's own writes through a file from an edit of it.

Such a write moves the file's ctime, and its mtime too if the run is killed before it puts that
back. By those times, no backup, signature or parity would be proof for the file's next bad sector.
"""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from scrubd.core.output import replacing
from scrubd.policy.differences import FileTimes

_FILES_MAX = 1000
_TICK_S = 0.02  # by which the clock that stamps files may be behind
_BEGINS_WITHIN_S = 2.0  # from the note to the write
_ROUNDING_S = 1e-6


class _OwnWrite(NamedTuple):
    """While the file's ctime lies in the span, it has not been edited since it had these times."""

    inode: int
    from_s: float
    until_s: float
    modified_ns: int
    changed_s: float


class OwnWrites:
    def __init__(self, state_dir: str, disk_id: str) -> None:
        self._path = Path(state_dir, "mend", f"{disk_id}.times")

    def times_without(self, inode: int, times: FileTimes) -> FileTimes:
        """Return the times that a file would have if scrubd-mend had not written to it."""
        if note := self._find(inode, times.changed_s):
            return times._replace(modified_s=note.modified_ns / 1e9, changed_s=note.changed_s)
        return times

    @contextmanager
    def keeping_times(self, descriptor: int) -> Iterator[None]:
        """Whatever the block writes, the file keeps its mtime. Needs the journal's lock."""
        before = os.fstat(descriptor)
        note = self._find(before.st_ino, before.st_ctime) or _OwnWrite(
            before.st_ino, 0.0, 0.0, before.st_mtime_ns, before.st_ctime
        )
        others, now_s = self._load(), time.time()
        self._store(
            [*others, note._replace(from_s=now_s - _TICK_S, until_s=now_s + _BEGINS_WITHIN_S)]
        )
        try:
            yield
        finally:
            os.utime(descriptor, ns=(before.st_atime_ns, note.modified_ns))
            changed_s = os.fstat(descriptor).st_ctime
            done = note._replace(from_s=changed_s - _ROUNDING_S, until_s=changed_s + _ROUNDING_S)
            self._store([*(other for other in others if other != note), done])

    def _find(self, inode: int, changed_s: float) -> _OwnWrite | None:
        notes = (note for note in self._load() if note.inode == inode)
        return next((note for note in notes if note.from_s <= changed_s <= note.until_s), None)

    def _load(self) -> list[_OwnWrite]:
        """Without the notes, a file only seems newer than it is."""
        try:
            return [_OwnWrite(*note) for note in json.loads(self._path.read_bytes())]
        except (OSError, ValueError, TypeError):
            return []

    def _store(self, notes: list[_OwnWrite]) -> None:
        with replacing(str(self._path)) as file:
            file.write(json.dumps(notes[-_FILES_MAX:]).encode())
