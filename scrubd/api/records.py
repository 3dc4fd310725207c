"""What the daemon has stored of the disks, for commands that need no daemon and wake no disk."""

from collections.abc import Iterable

from scrubd.config.settings import Config
from scrubd.linux.conditions import holds_path, runtime_suspended
from scrubd.linux.disk import Disk
from scrubd.linux.smart.smartctl import Power, Smartctl
from scrubd.policy.power.sleep import presumed_sleeper
from scrubd.store.database import Store, StoreError
from scrubd.store.records import DiskRecord


def is_sleeper(disk: Disk, learnt: bool | None = None) -> bool:
    learnt = runtime_suspended(disk) or learnt
    hard_disk = disk.medium == "hdd"
    return presumed_sleeper(disk.policy, hard_disk=hard_disk, usb=disk.usb, learnt=learnt)


def _may_be_down(disk: Disk) -> bool:
    if not is_sleeper(disk):
        return False
    if disk.smart_type and disk.can_ask_power and not runtime_suspended(disk):
        return Smartctl(disk.path, disk.smart_type).power() is not Power.AWAKE
    return True


def stored_records(config: Config, disks: Iterable[Disk]) -> list[DiskRecord]:
    """Return nothing where the state cannot be read, or lies on one of `disks` that may sleep."""
    if any(holds_path(disk, config.state_dir) and _may_be_down(disk) for disk in disks):
        return []
    try:
        return [stored.record for stored in Store(config.state_dir).load().disks]
    except StoreError:
        return []  # all is then as at a first start; `status` says what is wrong


def places_of(records: Iterable[DiskRecord]) -> dict[str, str]:
    return {record.id: record.place for record in records}
