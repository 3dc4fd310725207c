"""One disk's table as the daemon uses it: changes wait in memory, and no failure is raised.

Losing changes is safe. The file then holds an older header with the records that went with it,
and the counters in that header show at the next start whether those records still hold.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.ranges import Extent
from scrubd.protect.signatures.history import TableHistory, history_path, load_history
from scrubd.protect.signatures.kept import Kept
from scrubd.protect.signatures.notes import load_note, pack_note, save_note
from scrubd.protect.signatures.table import (
    DamagedTableError,
    Record,
    Table,
    TableHeader,
    Watch,
    replace_header,
)

PENDING_MAX = 4096

_NO_TABLE = TableHeader(Watch.OPEN, 0, 0, generation=1, attachment=bytes(16), writes=0)

log = logging.getLogger(__name__)


class BufferedTable:
    """Not safe for threads. Change `header`, `history` and `kept` at will; `save` writes them."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.header = _NO_TABLE
        self.history = TableHistory.new(_NO_TABLE.generation)
        self.kept = Kept(path)
        self._saved_history = b""
        self.problem: str | None = None
        self._table: Table | None = None
        self._pending: dict[int, Record] = {}
        self._hands_off = False
        try:
            self._open()
        except ScrubdError as error:
            self._hands_off = True
            self._complain(f"signatures are not kept: {error.one_line()}")
        except OSError as error:
            self._hands_off = True
            self._complain(f"signatures are not kept: cannot open {path}: {describe(error)}")

    def _open(self) -> None:
        try:
            self._table = Table(self.path, writable=True)
        except (FileNotFoundError, NotADirectoryError):
            return
        except DamagedTableError:
            if not self._mend_header():
                self._set_aside()
                return
            self._table = Table(self.path, writable=True)
        self.header = self._table.header
        self.history = load_history(self.path, self.header.generation)
        self.kept.load()
        if self._unsaved_mark.exists():
            self.header = self.header._replace(watch=Watch.OPEN)

    def _mend_header(self) -> bool:
        """The new one knows nothing of the counters, so the disk counts as having been away."""
        if not (history := load_note(TableHistory, history_path(self.path))):
            return False
        header = _NO_TABLE._replace(
            segment_bytes=history.segment_bytes,
            size_bytes=history.size_bytes,
            generation=history.latest,
        )
        if is_mended := replace_header(self.path, header):
            log.warning("damaged header of signatures made anew: path=%s", self.path)
        return is_mended

    def _set_aside(self) -> None:
        aside = f"{self.path}.damaged-{os.stat(self.path).st_mtime_ns}"
        with suppress(FileNotFoundError):
            os.replace(history_path(self.path), history_path(aside))
        with suppress(FileExistsError):
            os.link(self.path, aside)  # the table itself goes only once its loss is on record
        self.history.set_aside = aside
        log.error("damaged signatures set aside: path=%s", aside)

    def _complain(self, problem: str) -> None:
        if problem != self.problem:
            log.error("%s", problem)
        self.problem = problem

    @property
    def segments(self) -> int:
        return -(-self.header.size_bytes // max(self.header.segment_bytes, 1))

    def extent_of(self, index: int) -> Extent:
        """Return a segment, which is empty if there is none of that number."""
        segment_bytes = self.header.segment_bytes
        extent = Extent(index * segment_bytes, (index + 1) * segment_bytes)
        return extent.clipped(Extent(0, self.header.size_bytes))

    def indexes_of(self, extent: Extent) -> range:
        start, end = extent.clipped(Extent(0, self.header.size_bytes))
        segment_bytes = self.header.segment_bytes
        return range(start // segment_bytes, -(-end // segment_bytes)) if start < end else range(0)

    def resize(self, size_bytes: int) -> bool:
        """Say whether that worked. A segment that is cut short loses its signature."""
        header = self.header._replace(size_bytes=size_bytes)
        grows = size_bytes > self.header.size_bytes
        count = self.segments if grows else size_bytes // header.segment_bytes
        try:
            self._table = self._table and self._table.resized(header, count)
        except OSError as error:
            self._complain(f"cannot resize {self.path}: {describe(error)}")
            return False
        self.header = header
        self._pending = {n: record for n, record in self._pending.items() if n < count}
        return True

    def records(self) -> Iterator[Record]:
        """Yield those of all segments. What cannot be read counts as not signed."""
        stored = self._table.records(range(self.segments)) if self._table else iter(())
        for index in range(self.segments):
            record = Record()
            with suppress(OSError):
                record = next(stored, record)
            yield self._pending.get(index, record)

    def get(self, index: int) -> Record | None:
        """Return None if the record cannot be read."""
        if index in self._pending or self._table is None:
            return self._pending.get(index, Record())
        try:
            return self._table.record(index)
        except OSError as error:
            self._complain(f"cannot read {self.path}: {describe(error)}")
            return None

    def put(self, index: int, record: Record) -> None:
        self._pending[index] = record
        if len(self._pending) >= PENDING_MAX:
            self.save()
            self._pending.clear()

    def save(self) -> None:
        """Write what has changed, if anything has."""
        if self._hands_off or not self.header.size_bytes:
            return
        self.history.size_bytes = self.header.size_bytes
        self.history.segment_bytes = self.header.segment_bytes
        history = pack_note(self.history)
        same = self._table and (self._table.header, self._saved_history) == (self.header, history)
        if same and not (self._pending or self.kept.changed):
            return
        try:
            if self._table is None:
                self._create(history)
            assert self._table
            self._table.write(self.header, self._pending)
            if history != self._saved_history:
                save_note(history_path(self.path), history)
                self._saved_history = history
            self.kept.save()
            self._unsaved_mark.unlink(missing_ok=True)
        except OSError as error:
            self._complain(f"cannot save signatures to {self.path}: {describe(error)}")
            with suppress(OSError):
                self._unsaved_mark.touch()
        else:
            self._pending.clear()
            self.problem = None

    def _create(self, history: bytes) -> None:
        """The notes come first, since those of a table that was removed may still lie there."""
        os.makedirs(os.path.dirname(self.path), exist_ok=True)
        self.kept.changed = True
        self.kept.save()
        save_note(history_path(self.path), history)
        self._table, self._saved_history = Table.create(self.path, self.header), history

    @property
    def _unsaved_mark(self) -> Path:
        """An empty file, for which a full disk has room. The table's "left idle" is then stale."""
        return Path(f"{self.path}.unsaved")

    def close(self) -> None:
        """Let go of the file, and of changes that were not saved."""
        table, self._table = self._table, None
        self._pending.clear()
        if table:
            with suppress(OSError):
                table.close()
