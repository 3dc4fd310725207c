"""The rows of the state file: each a JSON document with a kind, a name and a checksum.

SQLite does not notice a changed digit, and one in a cursor would count a gap as read.
"""

import json
import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from scrubd.core.codec import decode, encode
from scrubd.core.findings import Finding
from scrubd.core.sites import site_from
from scrubd.store.records import DiskChange, DiskRecord, HistoryEntry, Stored, StoredDisk

APPLICATION_ID = 0x53435242  # "SCRB"

# Step N takes a file of version N to version N + 1. A released step never changes.
_STEPS: tuple[tuple[str, ...], ...] = (
    (
        f"PRAGMA application_id = {APPLICATION_ID}",
        """CREATE TABLE documents (
            kind TEXT NOT NULL, name TEXT NOT NULL, json TEXT NOT NULL, crc INTEGER NOT NULL,
            PRIMARY KEY (kind, name)
        )""",
        """CREATE TABLE history (
            kind TEXT NOT NULL, name TEXT NOT NULL, json TEXT NOT NULL, crc INTEGER NOT NULL,
            UNIQUE (kind, name, crc)
        )""",
    ),
    (
        """CREATE TABLE items (
            kind TEXT NOT NULL, name TEXT NOT NULL, json TEXT NOT NULL, crc INTEGER NOT NULL,
            row INTEGER PRIMARY KEY
        )""",
        "CREATE INDEX items_by_list ON items (kind, name)",
    ),
)
VERSION = len(_STEPS)
_MISSHAPEN = (ValueError, TypeError, LookupError, RecursionError)

# By a list's kind and name, and then by an item's id(): the item, and the number of its row.
KnownRows = dict[tuple[str, str], dict[int, tuple[object, int]]]

_COLUMNS = "CAST(kind AS BLOB), CAST(name AS BLOB), CAST(json AS BLOB), crc"


def version_of(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA user_version").fetchone()[0])


def migrate(connection: sqlite3.Connection) -> None:
    """Bring the file up to date, within the caller's transaction."""
    for version in range(version_of(connection), VERSION):
        for statement in _STEPS[version]:
            connection.execute(statement)
        connection.execute(f"PRAGMA user_version = {version + 1}")


class Remnant(NamedTuple):
    """What is intact of a disk that has lost some of its rows."""

    id: str
    record: DiskRecord | None
    findings: list[Finding]


def _checksum(kind: bytes, name: bytes, text: bytes) -> int:
    return zlib.crc32(b"\n".join((kind, name, text)))


def _put(db: sqlite3.Connection, into: str, kind: str, name: str, document: Any) -> int:
    text = json.dumps(document, separators=(",", ":"))
    crc = _checksum(kind.encode(), name.encode(), text.encode())
    insert = f"INSERT OR {into} (kind, name, json, crc) VALUES (?, ?, ?, ?)"
    return db.execute(insert, (kind, name, text, crc)).lastrowid or 0


def _opened(kind: bytes, name: bytes, text: bytes, crc: int) -> tuple[str, str, Any]:
    if crc != _checksum(kind, name, text):
        raise ValueError("a checksum does not match")
    return kind.decode(), name.decode(), json.loads(text)


def write_meta(db: sqlite3.Connection, meta: Mapping[str, Any]) -> None:
    for name, document in meta.items():
        _put(db, "REPLACE INTO documents", "meta", name, document)


def write_list(
    db: sqlite3.Connection, known: KnownRows, kind: str, name: str, items: Sequence[object]
) -> None:
    """Store a list of values that never change, a row for each, and write only what is new.

    Its length is a document of its own, so that a lost row is noticed.
    """
    where, before = "FROM items WHERE kind = ? AND name = ?", known.get((kind, name))
    (count,) = db.execute(f"SELECT count(*) {where}", (kind, name)).fetchone()
    if before is None or len(before) != count:
        db.execute(f"DELETE {where}", (kind, name))
        before, count = {}, None
    rows = known[kind, name] = {}
    for item in items:
        row = before.pop(id(item), None)
        rows[id(item)] = row or (item, _put(db, "ABORT INTO items", kind, name, encode(item)))
    db.executemany("DELETE FROM items WHERE row = ?", [(row,) for _, row in before.values()])
    if len(rows) != count:
        _put(db, "REPLACE INTO documents", kind, name, len(rows))


def write_events(
    db: sqlite3.Connection, known: KnownRows, events: Mapping[str, Sequence[object]]
) -> None:
    """Store a list for each receiver, and drop those of any other."""
    for (name,) in db.execute("SELECT name FROM documents WHERE kind = 'events'").fetchall():
        if name not in events:
            known.pop(("events", name), None)
            for table in ("documents", "items"):
                db.execute(f"DELETE FROM {table} WHERE kind = 'events' AND name = ?", (name,))
    for name, documents in events.items():
        write_list(db, known, "events", name, documents)


def write_disk(
    db: sqlite3.Connection, known: KnownRows, change: DiskChange, history_max: int
) -> None:
    disk = {"record": change.record, "status": change.status}
    _put(db, "REPLACE INTO documents", "disk", change.id, disk)
    write_list(db, known, "findings", change.id, change.findings)
    for entry in change.history:  # a save that seemed to fail may have stored it already
        _put(db, "IGNORE INTO history", entry.kind, change.id, encode(entry))
    for kind in {entry.kind for entry in change.history}:
        db.execute(
            """DELETE FROM history WHERE rowid IN (
                SELECT rowid FROM history WHERE kind = ? AND name = ?
                ORDER BY rowid DESC LIMIT -1 OFFSET ?)""",
            (kind, change.id, 1 if kind == "smartctl" else history_max),
        )


def _intact_rows(
    db: sqlite3.Connection, table: str, on_damage: Callable[[str], None]
) -> Iterator[tuple[str, str, Any]]:
    try:
        for row in db.execute(f"SELECT {_COLUMNS} FROM {table} ORDER BY rowid"):
            try:
                yield _opened(*row)
            except _MISSHAPEN as error:
                on_damage(str(error))
    except sqlite3.Error as error:
        on_damage(str(error))


def _read_tables(
    db: sqlite3.Connection, on_damage: Callable[[str], None], version: int
) -> tuple[dict[str, dict[str, Any]], dict[tuple[str, str], list[Any]]]:
    documents: dict[str, dict[str, Any]] = defaultdict(dict)
    items: dict[tuple[str, str], list[Any]] = defaultdict(list)
    for kind, name, document in _intact_rows(db, "documents", on_damage):
        documents[kind][name] = document
    for kind, name, item in _intact_rows(db, "items", on_damage) if version > 1 else ():
        items[kind, name].append(item)
    return documents, items


def _disk_ids(documents: dict[str, dict[str, Any]], items: Iterable[tuple[str, str]]) -> set[str]:
    with_findings = (name for kind, name in items if kind == "findings")
    return {*documents["disk"], *documents["findings"], *with_findings}


def _finding(item: dict[str, Any]) -> Finding:
    sites = [site_from(stored, item["status"]) for stored in dict(item).get("locations", ())]
    return decode(Finding, item | {"locations": sites})


def read_state(db: sqlite3.Connection, on_damage: Callable[[str], None], version: int) -> Stored:
    """Return what is intact. A disk is, only if its findings are too."""
    documents, items = _read_tables(db, on_damage, version)

    def whole_list(kind: str, name: str) -> list[Any]:
        if isinstance(length := documents[kind][name], list):
            return length  # format 1 kept the list itself there
        if len(items[kind, name]) != length:
            raise ValueError(f"some of its {kind} are lost")
        return items[kind, name]

    disks = []
    for name in sorted(_disk_ids(documents, items)):
        try:
            findings = list(map(_finding, whole_list("findings", name)))
            disks.append(decode(StoredDisk, documents["disk"][name] | {"findings": findings}))
            disks[-1].findings.sort(key=lambda finding: finding.extent.start)
        except _MISSHAPEN as error:
            on_damage(f"the entry of {name}: {error}")
    names = {*documents["events"], *(name for kind, name in items if kind == "events")}
    events = {name: items["events", name] for name in sorted(names)}
    if any(len(events[name]) != documents["events"].get(name, 0) for name in names):
        on_damage("some events are lost")
    return Stored(disks, documents["meta"], events)


def read_remnants(db: sqlite3.Connection, version: int) -> list[Remnant]:
    """Return what is left of each disk that `read_state` leaves out."""
    whole = {disk.record.id for disk in read_state(db, ignore_damage, version).disks}
    documents, items = _read_tables(db, ignore_damage, version)
    remnants = []
    for name in sorted(_disk_ids(documents, items) - whole):
        record, findings, listed = None, [], documents["findings"].get(name)
        with suppress(*_MISSHAPEN):
            record = decode(DiskRecord, documents["disk"][name]["record"])
        for item in listed if isinstance(listed, list) else items["findings", name]:
            with suppress(*_MISSHAPEN):
                findings.append(_finding(item))
        remnants.append(Remnant(name, record, findings))
    return remnants


def ignore_damage(cause: str) -> None:
    """For reading what is intact."""


def check_table(db: sqlite3.Connection, table: str, on_damage: Callable[[str], None]) -> None:
    for *row, crc in db.execute(f"SELECT {_COLUMNS} FROM {table}"):
        if None in row or crc != _checksum(*row):
            on_damage("a checksum does not match")


def copy_history(damaged: sqlite3.Connection, db: sqlite3.Connection) -> None:
    for kind, name, entry in _intact_rows(damaged, "history", ignore_damage):
        _put(db, "IGNORE INTO history", kind, name, entry)


def read_history(
    db: sqlite3.Connection, disk_id: str, kind: str, last: int | None
) -> list[HistoryEntry]:
    """A damaged entry is left out. The daemon notices it at its next start."""
    entries = []
    query = f"SELECT {_COLUMNS} FROM history WHERE kind = ? AND name = ? ORDER BY rowid DESC"
    for row in db.execute(f"{query} LIMIT ?", (kind, disk_id, last or -1)):
        try:
            entries.append(decode(HistoryEntry, _opened(*row)[2]))
        except _MISSHAPEN:
            continue
    return entries[::-1]
