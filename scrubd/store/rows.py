"""The rows of the state file: each a JSON document with a kind, a name and a checksum.

SQLite does not notice a changed digit, and one in a cursor would count a gap as read.
"""

import json
import sqlite3
import zlib
from collections.abc import Callable, Mapping
from typing import Any

from scrubd.core.codec import decode, encode
from scrubd.store.records import DiskChange, HistoryEntry, Stored, StoredDisk

_MISSHAPEN = (ValueError, TypeError, LookupError, RecursionError)

_COLUMNS = "CAST(kind AS BLOB), CAST(name AS BLOB), CAST(json AS BLOB), crc"


def _checksum(kind: bytes, name: bytes, text: bytes) -> int:
    return zlib.crc32(b"\n".join((kind, name, text)))


def _put(db: sqlite3.Connection, into: str, kind: str, name: str, document: Any) -> None:
    text = json.dumps(document, separators=(",", ":"))
    crc = _checksum(kind.encode(), name.encode(), text.encode())
    db.execute(f"INSERT OR {into} VALUES (?, ?, ?, ?)", (kind, name, text, crc))


def _opened(kind: bytes, name: bytes, text: bytes, crc: int) -> tuple[str, str, Any]:
    if crc != _checksum(kind, name, text):
        raise ValueError("a checksum does not match")
    return kind.decode(), name.decode(), json.loads(text)


def write_meta(db: sqlite3.Connection, meta: Mapping[str, Any]) -> None:
    for name, document in meta.items():
        _put(db, "REPLACE INTO documents", "meta", name, document)


def write_disk(db: sqlite3.Connection, change: DiskChange, history_max: int) -> None:
    disk = {"record": change.record, "status": change.status}
    _put(db, "REPLACE INTO documents", "disk", change.id, disk)
    # Every disk has a row of findings, so that a lost one is noticed.
    conflict = "IGNORE" if change.findings is None else "REPLACE"
    _put(db, f"{conflict} INTO documents", "findings", change.id, encode(change.findings or ()))
    for entry in change.history:  # a save that seemed to fail may have stored it already
        _put(db, "IGNORE INTO history", entry.kind, change.id, encode(entry))
    for kind in {entry.kind for entry in change.history}:
        db.execute(
            """DELETE FROM history WHERE rowid IN (
                SELECT rowid FROM history WHERE kind = ? AND name = ?
                ORDER BY rowid DESC LIMIT -1 OFFSET ?)""",
            (kind, change.id, history_max),
        )


def read_state(db: sqlite3.Connection, on_damage: Callable[[str], None]) -> Stored:
    """Return what is intact. A disk is, only if its findings are too."""
    documents: dict[str, dict[str, Any]] = {"meta": {}, "disk": {}, "findings": {}}
    try:
        for row in db.execute(f"SELECT {_COLUMNS} FROM documents"):
            try:
                kind, name, document = _opened(*row)
                documents[kind][name] = document
            except _MISSHAPEN as error:
                on_damage(str(error))
    except sqlite3.Error as error:
        on_damage(str(error))
    disks = []
    for name in sorted(documents["disk"].keys() | documents["findings"].keys()):
        try:
            disk = documents["disk"][name] | {"findings": documents["findings"][name]}
            disks.append(decode(StoredDisk, disk))
        except _MISSHAPEN as error:
            on_damage(f"the entry of {name}: {error}")
    return Stored(disks, documents["meta"])


def read_history(db: sqlite3.Connection, disk_id: str, kind: str) -> list[HistoryEntry]:
    """A damaged entry is left out, since nothing depends on it."""
    entries = []
    query = f"SELECT {_COLUMNS} FROM history WHERE kind = ? AND name = ? ORDER BY rowid"
    for row in db.execute(query, (kind, disk_id)):
        try:
            entries.append(decode(HistoryEntry, _opened(*row)[2]))
        except _MISSHAPEN:
            continue
    return entries
