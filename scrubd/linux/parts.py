"""Whether a device is all of a drive, or shows only a part of one."""

import os
import re

from scrubd.linux.block import Block, host_block
from scrubd.linux.disk import Disk
from scrubd.linux.smart.arguments import reaches_raid_member
from scrubd.linux.sysfs import list_dir

# How the controllers of Dell, HP, Broadcom, IBM, 3ware, Adaptec and Areca name a volume's model.
_RAID_MODEL = re.compile(
    r"PERC|LOGICAL.?VOLUME|MR9\d|MegaRAID|ServeRAID|9\d{3}S\S* DISK|LogicalDrv|ARC-\d+-VOL", re.I
)
_NAMESPACE = re.compile(r"nvme\d+n\d+")


def part_of_drive(disk: Disk) -> str | None:
    """Return what the device is, if it is no whole drive. An image file is all that there is."""
    if reaches_raid_member(disk.policy.smart_type or "") or _RAID_MODEL.match(disk.model or ""):
        return "a volume of a RAID controller"
    return _part(Block(disk.sysfs_dir)) if disk.sysfs_dir else None


def _part(block: Block) -> str | None:
    if block.partition is not None:
        return "a partition"
    if (block.slaves and not block.is_multipath_map) or block.name.startswith("zd"):
        return "a volume that lies on other disks"
    if _NAMESPACE.fullmatch(block.name):
        namespaces = list(filter(_NAMESPACE.fullmatch, list_dir(os.path.dirname(block.folder))))
        return "one of a drive's namespaces" if len(namespaces) > 1 else None
    if not block.backing_file:
        return None
    if block.integer("loop/offset") or block.integer("loop/sizelimit"):
        return "a loop device on a part of a disk or a file"
    below = host_block(block.backing_file)
    return _part(below) if below else None
