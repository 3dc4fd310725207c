"""Keeps a file's mtime through a write, and notes that the new ctime is scrubd-mend's doing."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager

from scrubd.store.notes import write_note
from scrubd.store.own_writes import ROUNDING_S, OwnWrite, OwnWriteNotes

_FILES_MAX = 1000
_TICK_S = 0.02  # by which the clock that stamps files may be behind
_BEGINS_WITHIN_S = 2.0  # from the note to the write


class OwnWrites(OwnWriteNotes):
    @contextmanager
    def keeping_times(self, descriptor: int) -> Iterator[None]:
        """Whatever the block writes, the file keeps its mtime. Needs the journal's lock."""
        before = os.fstat(descriptor)
        note = self._find(before.st_ino, before.st_mtime, before.st_ctime) or OwnWrite(
            before.st_ino, 0.0, 0.0, before.st_mtime_ns, before.st_ctime
        )
        others, now_s = self._load(), time.time()
        begun = note._replace(
            from_s=now_s - _TICK_S, until_s=now_s + _BEGINS_WITHIN_S, is_done=False
        )
        self._store([*others, begun])
        try:
            yield
        finally:
            os.utime(descriptor, ns=(before.st_atime_ns, note.modified_ns))
            changed_s = os.fstat(descriptor).st_ctime
            done = note._replace(
                from_s=changed_s - ROUNDING_S, until_s=changed_s + ROUNDING_S, is_done=True
            )
            self._store([*(other for other in others if other != note), done])

    def _store(self, notes: list[OwnWrite]) -> None:
        write_note(self._path, notes[-_FILES_MAX:])
