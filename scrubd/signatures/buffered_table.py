"""One disk's table as the daemon uses it: changes wait in memory, and no failure is raised.

Losing changes is safe. The file then holds an older header with the records that went with it,
and the counters in that header show at the next start whether those records still hold.
"""

import logging
import os
from contextlib import suppress

from scrubd.errors import ScrubdError, describe
from scrubd.signatures.history import History, history_path, load_history, save_history
from scrubd.signatures.table import DamagedTableError, Record, Table, TableHeader, Watch

PENDING_MAX = 4096

_NO_TABLE = TableHeader(Watch.OPEN, 0, 0, generation=1, attachment=bytes(16), writes=0)

log = logging.getLogger(__name__)


class BufferedTable:
    """Not safe for threads. Change `header` and `history` at will; `save` writes them."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.header = _NO_TABLE
        self.history = History.new(_NO_TABLE.generation)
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
            os.replace(self.path, f"{self.path}.damaged")
            log.warning("damaged signatures set aside: path=%s.damaged", self.path)
            return
        self.header = self._table.header
        self.history = load_history(self.path, self.header.generation)

    def _complain(self, problem: str) -> None:
        if problem != self.problem:
            log.error("%s", problem)
        self.problem = problem

    def fit(self, size_bytes: int, segment_bytes: int) -> bool:
        """Start anew if the disk is no longer cut the way that it was, and say whether it did."""
        if (size_bytes, segment_bytes) == (self.header.size_bytes, self.header.segment_bytes):
            return False
        if self.header.size_bytes:
            log.warning("signatures start anew, as size or segment changed: path=%s", self.path)
        self.close()
        self.header = self.header._replace(
            size_bytes=size_bytes, segment_bytes=segment_bytes, verified_bytes=0, checked_bytes=0
        )
        return True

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
        history = self.history.packed()
        same = self._table and (self._table.header, self._saved_history) == (self.header, history)
        if same and not self._pending:
            return
        try:
            if self._table is None:
                with suppress(FileNotFoundError):
                    os.unlink(history_path(self.path))  # of a table that was removed
                self._table, self._saved_history = Table.create(self.path, self.header), b""
            self._table.write(self.header, self._pending)
            if history != self._saved_history:
                save_history(self.path, history)
                self._saved_history = history
        except OSError as error:
            self._complain(f"cannot save signatures to {self.path}: {describe(error)}")
            self._drop_if_misleading()
        else:
            self._pending.clear()
            self.problem = None

    def _drop_if_misleading(self) -> None:
        """Remove a file that says "left idle" of a disk since written: a reboot would trust it."""
        if self._table is None or self._table.header.watch is not Watch.LEFT_IDLE:
            return
        if self._table.header.generation < self.history.stayed:
            with suppress(OSError):
                os.unlink(self.path)
                self.close()

    def close(self) -> None:
        """Let go of the file, and of changes that were not saved."""
        table, self._table = self._table, None
        self._pending.clear()
        if table:
            with suppress(OSError):
                table.close()
