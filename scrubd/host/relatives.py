"""A drive and its partitions each have a record, although they are the same sectors."""

import re

from scrubd.config.settings import Config
from scrubd.core.ranges import Extent
from scrubd.host import client
from scrubd.linux.block import Block
from scrubd.linux.disk import Disk
from scrubd.status import DiskStatus
from scrubd.store.database import StoreError
from scrubd.store.records import Relative


def troubled_relatives(disk: Disk, config: Config) -> tuple[Relative, ...]:
    """Return what is against a partition's drive, or against a drive's partitions."""
    block = Block(disk.sysfs_dir) if disk.sysfs_dir else None
    if not block or not (block.partition or block.partitions):
        return ()
    try:
        status = client.read_status(config)
    except StoreError:
        return ()  # the daemon will say what is wrong with the state
    # Where this disk lies, in the offsets of each that shares its sectors.
    shared = {f"{disk.id}-part{p.partition}": Extent(0, p.size_bytes) for p in block.partitions}
    if block.partition:
        drive_id = re.sub(r"-part\d+$", "", disk.id)
        shared = {drive_id: Extent(disk.start_bytes, disk.start_bytes + disk.size_bytes)}
    return tuple(
        _relative(other, shared[other.id], config)
        for other in status.disks + status.former_disks
        if other.id in shared and other.health.level != "ok"
    )


def _relative(other: DiskStatus, shared: Extent, config: Config) -> Relative:
    """What is unreadable will be met again, but no read can show what is corrupt."""
    errors = client.read_places(config, other.id).errors
    corrupt = any(error.status == "corrupt" and error.extent.overlaps(shared) for error in errors)
    return Relative(other.id, other.smart.serial if other.smart else None, other.health, corrupt)
