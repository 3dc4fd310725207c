"""Tells scrubd-mend's own writes through a file from an edit of it.

Such a write moves the file's ctime, and its mtime too if the run is killed before it puts that
back. By those times, no backup, signature or parity would be proof for the file's next bad sector.
"""

from pathlib import Path
from typing import NamedTuple

from scrubd.policy.differences import FileTimes
from scrubd.store.notes import read_note

ROUNDING_S = 1e-6


class OwnWrite(NamedTuple):
    """While the file's ctime lies in the span, it has not been edited since it had these times."""

    inode: int
    from_s: float
    until_s: float
    modified_ns: int
    changed_s: float
    is_done: bool = False  # so the file has that mtime again


class OwnWriteNotes:
    def __init__(self, state_dir: str, disk_id: str) -> None:
        self._path = Path(state_dir, "mend", f"{disk_id}.times")

    def times_without(self, inode: int, times: FileTimes) -> FileTimes:
        """Return the times that a file would have if scrubd-mend had not written to it."""
        if note := self._find(inode, times.modified_s, times.changed_s):
            return times._replace(modified_s=note.modified_ns / 1e9, changed_s=note.changed_s)
        return times

    def _find(self, inode: int, modified_s: float, changed_s: float) -> OwnWrite | None:
        """An edit in the same tick of the filesystem's clock moves only the mtime."""
        for note in self._load():
            is_edited = note.is_done and abs(modified_s - note.modified_ns / 1e9) > ROUNDING_S
            if note.inode == inode and note.from_s <= changed_s <= note.until_s and not is_edited:
                return note
        return None

    def _load(self) -> list[OwnWrite]:
        """Without the notes, a file only seems newer than it is."""
        return read_note(self._path, list[OwnWrite]) or []
