"""The names that are stored of a disk, by which it is known while it is absent."""

from typing import cast

from scrubd.linux.disk import Disk, Medium
from scrubd.store.records import DiskRecord


def note_names(record: DiskRecord, disk: Disk) -> None:
    record.device, record.aliases, record.place = disk.path, disk.aliases, disk.place
    record.model, record.serial, record.named_by = disk.model, disk.serial, disk.named_by
    record.label = disk.label or record.label  # udev drops it while a disk is being pulled out
    record.name, record.mount_point, record.transport = disk.name, disk.mount_point, disk.transport


def last_seen(record: DiskRecord) -> Disk:
    names = record.aliases, record.model, record.serial, record.label, record.name
    return Disk(
        record.id,
        record.device,
        *names,
        record.mount_point,
        medium=cast(Medium, record.medium),
        transport="usb" if record.usb else record.transport,
        named_by=record.named_by,
    )
