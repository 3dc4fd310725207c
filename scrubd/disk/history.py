"""What is stored of a disk's past: the names that it last had, its passes and its readings."""

from collections import deque
from typing import TypeVar, cast

from scrubd.core.codec import decode
from scrubd.core.units import format_time
from scrubd.linux.disk import Disk, Medium
from scrubd.status import DiskDetail, PastPass, PastReading, Places
from scrubd.store.database import Store
from scrubd.store.records import DiskRecord, HistoryEntry

T = TypeVar("T", PastPass, PastReading)

_RECENT_PASSES, _RECENT_READINGS = 8, 60


def note_names(record: DiskRecord, disk: Disk) -> None:
    record.device, record.aliases, record.place = disk.path, disk.aliases, disk.place
    record.model, record.serial, record.named_by = disk.model, disk.serial, disk.named_by
    record.label = disk.label or record.label  # udev drops it while a disk is being pulled out
    record.name, record.mount_point, record.transport = disk.name, disk.mount_point, disk.transport
    record.home = disk.home


def last_seen(record: DiskRecord) -> Disk:
    names = record.aliases, record.model, record.serial, record.label, record.name
    return Disk(
        record.id,
        record.device,
        *names,
        record.mount_point,
        record.home,
        medium=cast(Medium, record.medium),
        transport="usb" if record.usb else record.transport,
        named_by=record.named_by,
    )


class History:
    """The passes and SMART readings of one disk: all of them, or only the `recent` ones.

    The daemon keeps the recent ones in memory, since the state file's disk may be asleep.
    """

    def __init__(self, *, recent: bool) -> None:
        self._passes: deque[PastPass] = deque(maxlen=_RECENT_PASSES if recent else None)
        self._readings: deque[PastReading] = deque(maxlen=_RECENT_READINGS if recent else None)

    def load(self, store: Store, disk_id: str) -> "History":
        for kind, kept in (("pass", self._passes), ("smart", self._readings)):
            for entry in store.history(disk_id, kind, last=kept.maxlen):
                self.add(entry)
        return self

    def add(self, entry: HistoryEntry) -> None:
        if entry.kind == "pass":
            self._passes.append(_typed(PastPass, entry))
        elif entry.kind == "smart":
            self._readings.append(_typed(PastReading, entry))

    def detail(self, record: DiskRecord | None, places: Places) -> DiskDetail:
        """A disk has no record until the daemon has first saved it."""
        return DiskDetail(
            places.errors,
            places.weak,
            list(record.memory.locked) if record else [],
            [round(mean_us) for mean_us in record.surface.read_us] if record else [],
            list(self._passes),
            list(self._readings),
        )


def _typed(kind: type[T], entry: HistoryEntry) -> T:
    return decode(kind, {"time": format_time(entry.unix_s)} | entry.data)
