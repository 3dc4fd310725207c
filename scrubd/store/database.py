"""The state file: SQLite with a rollback journal, so that nothing is written while idle."""

import os
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any, NoReturn
from urllib.parse import quote

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.output import refuse_device, sync_folder
from scrubd.core.text import printable
from scrubd.store import rows, set_aside
from scrubd.store.records import DiskChange, HistoryEntry, Stored

FILE_NAME = "state.db"
HISTORY_MAX = 1000  # entries of one kind for one disk
_BUSY_WAIT_S = 5.0
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
_BAD_SECTOR_CODES = (sqlite3.SQLITE_IOERR_READ, sqlite3.SQLITE_IOERR_SHORT_READ)


class StoreError(ScrubdError):
    """The state cannot be read or written just now."""


class DamagedError(StoreError):
    def __init__(self, path: str, cause: str) -> None:
        super().__init__(
            f"{path} is damaged ({printable(' '.join(cause.split())[:120])})",
            "start scrubd, which sets it aside and keeps what is intact",
        )


class EmptyError(StoreError):
    """There is no state that changes could be added to."""


class Store:
    """Each call opens the file anew, so a full or remounted disk needs no recovery."""

    def __init__(self, state_dir: str, file_name: str = FILE_NAME) -> None:
        self.state_dir, self.path = state_dir, os.path.join(state_dir, file_name)
        self._known: rows.KnownRows = {}

    def exists(self) -> bool:
        try:
            os.stat(self.path)
        except (FileNotFoundError, NotADirectoryError):
            return False
        except OSError as error:
            raise StoreError(f"cannot read {self.path}: {describe(error)}", "run as root") from None
        return True

    def load(self, *, check: bool = False) -> Stored:
        """Return all but the history. `check` looks for damage all through the file first."""
        if not self.exists():
            return Stored()
        with self._connected("read") as db:
            version = self._version(db)
            if check and (verdict := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                self._damaged(verdict)
            if check and version:
                rows.check_table(db, "history", self._damaged)
            return rows.read_state(db, self._damaged, version) if version else Stored()

    def check_rows(self) -> None:
        """Raise a DamagedError if a row is damaged that `load` would need."""
        if not self.exists():
            return
        with self._connected("read") as db:
            for table in ("documents", "items") if self._version(db) == rows.VERSION else ():
                rows.check_table(db, table, self._damaged)

    def salvage(self) -> Stored:
        """Return what is intact in a damaged file, but for the disks that are `remnants`."""
        with suppress(StoreError), self._connected("read", lenient=True) as db:
            return rows.read_state(db, rows.ignore_damage, rows.VERSION)
        return Stored()

    def remnants(self) -> list[rows.Remnant]:
        with suppress(StoreError), self._connected("read", lenient=True) as db:
            return rows.read_remnants(db, rows.VERSION)
        return []

    def history(self, disk_id: str, kind: str, last: int | None = None) -> list[HistoryEntry]:
        """Return the entries, or the `last` so many, oldest first."""
        if not self.exists():
            return []
        with self._connected("read") as db:
            return rows.read_history(db, disk_id, kind, last) if self._version(db) else []

    def save(
        self,
        changes: Sequence[DiskChange],
        meta: Mapping[str, Any],
        events: Mapping[str, Sequence[dict[str, Any]]] | None = None,
        *,
        create: bool = True,
    ) -> None:
        """Write all of it to stable storage, or none."""
        known, self._known = self._known, {}  # after a failure, what the file holds is not known
        with self._connected("write") as db:
            if not self._version(db):
                if not create:
                    raise EmptyError(f"{self.path} is empty")
                known.clear()
                with suppress(OSError):  # findings name other people's files
                    os.chmod(self.path, 0o600)
            rows.migrate(db)
            rows.write_meta(db, meta)
            for change in changes:
                rows.write_disk(db, known, change, HISTORY_MAX)
            if events is not None:
                rows.write_events(db, known, events)
            db.execute("COMMIT")
        self._known = known

    def replace_damaged(self, save: Callable[["Store"], None]) -> None:
        """Make a new file of the history that is intact and of what `save` writes.

        The damaged one is set aside only after that, so a full disk or a crash loses no more.
        """
        new = Store(self.state_dir, f"{FILE_NAME}.new")
        try:
            for suffix in ("", "-journal"):
                with suppress(FileNotFoundError):
                    os.unlink(new.path + suffix)
            new.save([], {})
            with suppress(StoreError), self._connected("read", lenient=True) as damaged:
                new._take_history(damaged)
            save(new)
            self.set_aside()
            os.rename(new.path, self.path)
            sync_folder(self.state_dir)
        except OSError as error:
            raise StoreError(
                f"cannot write {new.path}: {describe(error)}",
                "check that its disk has room and is writable, and run as root",
            ) from None
        self._known = new._known

    def _take_history(self, damaged: sqlite3.Connection) -> None:
        with self._connected("write") as db:
            rows.copy_history(damaged, db)
            db.execute("COMMIT")

    def set_aside(self) -> str:
        """Move a damaged file and its journal out of the way, and return the new name."""
        try:
            set_aside.move(self.path, aside := set_aside.free_name(self.path))
        except OSError as error:
            raise StoreError(
                f"{self.path} is damaged, and cannot be set aside: {describe(error)}",
                "move it away yourself",
            ) from None
        return aside

    @contextmanager
    def _connected(self, action: str, *, lenient: bool = False) -> Iterator[sqlite3.Connection]:
        try:
            for suffix in ("", "-journal"):
                refuse_device(self.path + suffix)  # SQLite would take a disk for an empty file
        except ScrubdError as error:
            raise StoreError(error.message, error.hint) from None
        # Even a reader opens the file for writing where it may: after a crash it must roll back.
        uri = f"file:{quote(os.fsencode(self.path))}?mode={'rw' if action == 'read' else 'rwc'}"
        try:
            connection = sqlite3.connect(uri, timeout=_BUSY_WAIT_S, uri=True, isolation_level=None)
            with closing(connection) as db:
                if lenient:
                    db.execute("PRAGMA writable_schema = ON")  # SQLite then opens a file cut short
                db.execute("PRAGMA synchronous = EXTRA")  # also syncs the journal's removal
                db.execute("PRAGMA cache_size = -256")
                db.execute("BEGIN" if action == "read" else "BEGIN IMMEDIATE")
                yield db
        except (sqlite3.Error, UnicodeDecodeError) as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT)
            if code & 0xFF in _DAMAGE_CODES or code in _BAD_SECTOR_CODES:
                self._damaged(str(error))
            raise StoreError(
                f"cannot {action} {self.path}: {error}",
                "check that its disk has room and is writable, and run as root",
            ) from None

    def _version(self, db: sqlite3.Connection) -> int:
        """Return the file's format, or 0 if it is empty."""
        version = rows.version_of(db)
        if not version and not db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            return 0
        is_ours = db.execute("PRAGMA application_id").fetchone()[0] == rows.APPLICATION_ID
        if version < 1 or not is_ours:
            self._damaged("it is not a state file of scrubd")
        if version > rows.VERSION:
            raise StoreError(
                f"{self.path} is of format {version}, from a newer scrubd than this one, which "
                f"knows format {rows.VERSION}",
                "upgrade scrubd, or give it another state_dir",
            )
        return version

    def _damaged(self, cause: str) -> NoReturn:
        raise DamagedError(self.path, cause) from None
