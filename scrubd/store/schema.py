"""The tables of the state file, and the steps from each version to the next."""

import sqlite3

APPLICATION_ID = 0x53435242  # "SCRB"

# Step N takes a file of version N to version N + 1. A released step never changes.
_STEPS: tuple[tuple[str, ...], ...] = (
    (
        f"PRAGMA application_id = {APPLICATION_ID}",
        "CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
        "CREATE TABLE disks (id TEXT PRIMARY KEY, record TEXT NOT NULL, status TEXT NOT NULL)",
        """CREATE TABLE findings (
            disk TEXT NOT NULL,
            offset_bytes INTEGER NOT NULL,
            length_bytes INTEGER NOT NULL,
            exact INTEGER NOT NULL,
            status TEXT NOT NULL,
            source TEXT NOT NULL,
            found_unix_s REAL NOT NULL,
            acknowledged INTEGER NOT NULL,
            locations TEXT NOT NULL
        )""",
        "CREATE INDEX findings_by_disk ON findings (disk)",
        """CREATE TABLE history (
            disk TEXT NOT NULL, kind TEXT NOT NULL, unix_s REAL NOT NULL, data TEXT NOT NULL
        )""",
        "CREATE INDEX history_by_disk ON history (disk, kind)",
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
