"""Hosts of any size, with a past that would take a real daemon months."""

import time

from scrubd.core.codec import encode
from scrubd.core.findings import Finding
from scrubd.core.ranges import Extent
from scrubd.core.units import DAY_S, MIB
from scrubd.store.database import Store
from scrubd.store.records import DiskChange, HistoryEntry

_FINDINGS_APART_BYTES = 4096


def images(folder, count, size_bytes=MIB):
    """Return the paths of new image files."""
    paths = [folder / f"disk{number}.img" for number in range(count)]
    for path in paths:
        with path.open("wb") as file:
            file.truncate(size_bytes)
    return paths


def add_past(scrubd, *, days=0, findings=0, change=lambda record: None):
    """Stop the daemon, give each disk a SMART reading a day and a pass a month, and start it."""
    scrubd.stop()
    store, now_s, changes = Store(str(scrubd.state_dir)), time.time(), []
    starts = range(0, findings * _FINDINGS_APART_BYTES, _FINDINGS_APART_BYTES)
    found = tuple(Finding(Extent(at, at + 512), True, "unreadable", "read", now_s) for at in starts)
    for disk in store.load().disks:
        history = []
        for day in range(days):
            unix_s = now_s - (days - day) * DAY_S
            reading = {"reallocated_sectors": day // 20, "temperature_celsius": 30 + day % 7}
            history.append(HistoryEntry("smart", unix_s, reading))
            if day % 30 == 0:
                sizes = {"size_bytes": MIB, "unread_bytes": 0, "unreadable_bytes": 0}
                ended = sizes | {"duration_s": 30 * DAY_S, "complete": True}
                history.append(HistoryEntry("pass", unix_s, ended))
        change(record := disk.record)
        changes.append(DiskChange(record.id, encode(record), disk.status, found, tuple(history)))
    store.save(changes, {})
    scrubd.start()


def change_findings(scrubd, change):
    """Store each finding as `change` returns it. The daemon must be down."""
    store = Store(str(scrubd.state_dir))
    changes = [
        DiskChange(d.record.id, encode(d.record), d.status, tuple(map(change, d.findings)), ())
        for d in store.load().disks
    ]
    store.save(changes, {})
