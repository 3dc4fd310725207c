"""The tables of the state file, and the steps from each version to the next."""

import sqlite3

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


def version_of(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA user_version").fetchone()[0])


def migrate(connection: sqlite3.Connection) -> None:
    """Bring the file up to date, within the caller's transaction."""
    for version in range(version_of(connection), VERSION):
        for statement in _STEPS[version]:
            connection.execute(statement)
        connection.execute(f"PRAGMA user_version = {version + 1}")
