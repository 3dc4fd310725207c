"""The state file: SQLite with a rollback journal, so that nothing is written while idle."""

import json
import os
import sqlite3
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any
from urllib.parse import quote

from scrubd.errors import ScrubdError, describe
from scrubd.policy.findings import Finding
from scrubd.store import schema
from scrubd.store.codec import decode
from scrubd.store.records import DiskChange, DiskRecord, HistoryEntry, Stored, StoredDisk

FILE_NAME = "state.db"
HISTORY_MAX = 1000  # entries of one kind for one disk
_BUSY_WAIT_S = 5.0
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class StoreError(ScrubdError):
    """The state cannot be read or written just now."""


class DamagedError(StoreError):
    pass


class Store:
    """Each call opens the file anew, so a full or remounted disk needs no recovery."""

    def __init__(self, state_dir: str) -> None:
        self.path = os.path.join(state_dir, FILE_NAME)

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
            if check and (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise self._damaged(verdict)
            if not schema.version_of(db):
                return Stored()
            try:
                return _read_all(db)
            except (ValueError, TypeError) as error:
                raise self._damaged(str(error)) from None

    def history(self, disk_id: str, kind: str) -> list[HistoryEntry]:
        """Return the entries, oldest first."""
        if not self.exists():
            return []
        with self._connected("read") as db:
            query = "SELECT unix_s, data FROM history WHERE disk = ? AND kind = ? ORDER BY rowid"
            rows = db.execute(query, (disk_id, kind)) if schema.version_of(db) else ()
            return [HistoryEntry(kind, unix_s, json.loads(data)) for unix_s, data in rows]

    def save(self, changes: Sequence[DiskChange], meta: Mapping[str, Any]) -> None:
        """Write all of it to stable storage, or none."""
        with self._connected("write") as db:
            schema.migrate(db)
            pairs = [(key, json.dumps(value)) for key, value in meta.items()]
            db.executemany("INSERT OR REPLACE INTO meta VALUES (?, ?)", pairs)
            for change in changes:
                _write_disk(db, change)
            db.execute("COMMIT")

    def set_aside(self) -> str:
        """Move a damaged file and its journal out of the way, and return the new name."""
        aside = f"{self.path}.damaged-{time.strftime('%Y%m%dT%H%M%S')}"
        while os.path.lexists(aside):
            aside += "+"
        try:
            with suppress(FileNotFoundError):
                os.rename(f"{self.path}-journal", f"{aside}-journal")
            os.rename(self.path, aside)
        except OSError as error:
            raise StoreError(
                f"{self.path} is damaged, and cannot be set aside: {describe(error)}",
                "move it away yourself",
            ) from None
        return aside

    @contextmanager
    def _connected(self, action: str) -> Iterator[sqlite3.Connection]:
        # Even a reader opens the file for writing where it may: after a crash it must roll back.
        uri = f"file:{quote(os.fsencode(self.path))}?mode={'rw' if action == 'read' else 'rwc'}"
        try:
            connection = sqlite3.connect(uri, _BUSY_WAIT_S, uri=True, isolation_level=None)
            with closing(connection) as db:
                db.execute("PRAGMA synchronous = EXTRA")  # also syncs the journal's removal
                db.execute("PRAGMA cache_size = -256")
                db.execute("BEGIN" if action == "read" else "BEGIN IMMEDIATE")
                self._check_version(db)
                yield db
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF in _DAMAGE_CODES:
                raise self._damaged(str(error)) from None
            raise StoreError(
                f"cannot {action} {self.path}: {error}",
                "check that its disk has room and is writable, and run as root",
            ) from None

    def _check_version(self, db: sqlite3.Connection) -> None:
        version = schema.version_of(db)
        has_tables = db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
        if version > schema.VERSION:
            raise StoreError(
                f"{self.path} is of format {version}, from a newer scrubd than this one, which "
                f"knows format {schema.VERSION}",
                "upgrade scrubd, or give it another state_dir",
            )
        if version < 0 or bool(version) != bool(has_tables):
            raise self._damaged("it is not a state file of scrubd")

    def _damaged(self, cause: str) -> DamagedError:
        return DamagedError(
            f"{self.path} is damaged ({' '.join(cause.split())[:120]})",
            "start scrubd, which sets it aside and begins anew",
        )


def _read_all(db: sqlite3.Connection) -> Stored:
    findings: dict[str, list[Finding]] = defaultdict(list)
    for row in db.execute("SELECT * FROM findings"):
        disk, offset_bytes, length_bytes, exact, status, source, found_unix_s, acked, where = row
        fields = {
            "extent": [offset_bytes, offset_bytes + length_bytes],
            "exact": bool(exact),
            "status": status,
            "source": source,
            "found_unix_s": found_unix_s,
            "acknowledged": bool(acked),
            "locations": json.loads(where),
        }
        findings[disk].append(decode(Finding, fields))
    disks = [
        StoredDisk(decode(DiskRecord, json.loads(record)), json.loads(status), findings[disk])
        for disk, record, status in db.execute("SELECT * FROM disks ORDER BY id")
    ]
    return Stored(disks, {key: json.loads(text) for key, text in db.execute("SELECT * FROM meta")})


def _write_disk(db: sqlite3.Connection, change: DiskChange) -> None:
    db.execute(
        "INSERT OR REPLACE INTO disks VALUES (?, ?, ?)",
        (change.id, json.dumps(change.record), json.dumps(change.status)),
    )
    if change.findings is not None:
        db.execute("DELETE FROM findings WHERE disk = ?", (change.id,))
        db.executemany(
            "INSERT INTO findings VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            ((change.id, *_row(finding)) for finding in change.findings),
        )
    db.executemany(
        "INSERT INTO history VALUES (?, ?, ?, ?)",
        ((change.id, entry.kind, entry.unix_s, json.dumps(entry.data)) for entry in change.history),
    )
    for kind in {entry.kind for entry in change.history}:
        db.execute(
            """DELETE FROM history WHERE rowid IN (
                SELECT rowid FROM history WHERE disk = ? AND kind = ?
                ORDER BY rowid DESC LIMIT -1 OFFSET ?)""",
            (change.id, kind, HISTORY_MAX),
        )


def _row(finding: Finding) -> tuple[object, ...]:
    return (
        finding.extent.start,
        finding.extent.length,
        finding.exact,
        finding.status,
        finding.source,
        finding.found_unix_s,
        finding.acknowledged,
        json.dumps(finding.locations),
    )
