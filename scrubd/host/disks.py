"""The attached disks with what the daemon has stored of them. No disk is woken to find out."""

from collections.abc import Iterable
from contextlib import suppress

from scrubd.config.settings import Config
from scrubd.core.errors import ScrubdError
from scrubd.linux.conditions import holds_path, runtime_suspended
from scrubd.linux.discovery.inventory import find_disk, take_inventory
from scrubd.linux.disk import Disk
from scrubd.linux.smart.smartctl import Power, Smartctl
from scrubd.policy.power.sleep import may_be_asleep
from scrubd.store.database import Store, StoreError
from scrubd.store.records import DiskRecord, StoredDisk


def _may_be_down(disk: Disk) -> bool:
    suspended = runtime_suspended(disk)
    if not may_be_asleep(disk.policy, disk.drive, seen_up=False, suspended=suspended):
        return False
    if suspended or not (disk.smart_type and disk.can_ask_power):
        return True
    return Smartctl.of(disk).power() is not Power.AWAKE


def state_may_be_asleep(config: Config, disks: Iterable[Disk]) -> bool:
    return any(holds_path(disk, config.state_dir) and _may_be_down(disk) for disk in disks)


def stored_disks(config: Config, disks: Iterable[Disk]) -> list[StoredDisk]:
    """Return nothing where the state cannot be read, or lies on one of `disks` that may sleep."""
    if state_may_be_asleep(config, disks):
        return []
    try:
        return Store(config.state_dir).load().disks
    except StoreError:
        return []  # all is then as at a first start; `status` says what is wrong


def stored_records(config: Config, disks: Iterable[Disk]) -> list[DiskRecord]:
    return [stored.record for stored in stored_disks(config, disks)]


def places_by_id(records: Iterable[DiskRecord]) -> dict[str, str]:
    return {record.id: record.place for record in records}


def named_disk(name: str, config: Config) -> Disk:
    """Return the attached disk that a command's argument names."""
    if "/" in name:
        return find_disk(name, config)
    # Which of two twins has which id is known only to the state.
    return find_disk(
        name, config, places_by_id(stored_records(config, take_inventory(config).disks))
    )


def disk_again(disk: Disk, name: str, config: Config) -> Disk:
    """Return a disk that was gone. Its `name` may be another's by now."""
    with suppress(ScrubdError):
        if (found := named_disk(name, config)).id == disk.id:
            return found
    return named_disk(disk.id, config)
