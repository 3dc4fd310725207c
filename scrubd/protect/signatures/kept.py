"""The differences that sorting could not explain. Their old signatures stay in the table.

What was read there is kept too, so that an acknowledgement accepts the very bytes that the owner
was told of, even if the disk is back on its shelf. If this is lost, a pass finds them again.
"""

from contextlib import suppress
from dataclasses import dataclass
from os import unlink

from scrubd.policy.differences import Sorted
from scrubd.protect.signatures.notes import load_note, pack_note, save_note
from scrubd.protect.signatures.table import Record
from scrubd.protect.signatures.unsorted import Unsorted


@dataclass
class _KeptVerdict:
    verdict: Sorted
    first: int  # the numbers of its segments
    end: int
    left: int  # how many of them still differ


@dataclass
class _Note:
    entries: list[_KeptVerdict]
    records: dict[str, str]


class Kept:
    """Segments go by their numbers."""

    def __init__(self, table_path: str) -> None:
        self.changed = False
        self.records = Unsorted()
        self._path = f"{table_path}.kept"
        self._entries: list[_KeptVerdict] = []
        self._counted = True

    def load(self) -> None:
        if note := load_note(_Note, self._path):
            self._entries, self.records = note.entries, Unsorted.unpacked(note.records)

    def save(self) -> None:
        if self.changed and self.records:
            save_note(self._path, pack_note(_Note(self._open_entries(), self.records.packed())))
        elif self.changed:
            with suppress(FileNotFoundError):
                unlink(self._path)
        self.changed = False

    def verdicts(self) -> list[tuple[Sorted, int]]:
        """Return each with the number of its segments that still differ."""
        return [(entry.verdict, entry.left) for entry in self._open_entries()]

    def add(self, verdict: Sorted, indexes: range, records: dict[int, Record]) -> None:
        self._open_entries().append(
            _KeptVerdict(verdict, indexes.start, indexes.stop, len(records))
        )
        for index, record in records.items():
            self.records.put(index, record)
        self.changed = True

    def forget(self, index: int) -> Record | None:
        if record := self.records.pop(index):
            self.changed, self._counted = True, False
        return record

    def _open_entries(self) -> list[_KeptVerdict]:
        if not self._counted:
            for entry in self._entries:
                entry.left = sum(n in self.records for n in range(entry.first, entry.end))
            self._entries, self._counted = [one for one in self._entries if one.left], True
        return self._entries
