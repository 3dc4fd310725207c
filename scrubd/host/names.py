"""Finds a device on the host, under the id that the daemon gives it."""

from contextlib import suppress
from dataclasses import replace

from scrubd.config.settings import Config
from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import MINUTE_S
from scrubd.host.client import DiskLabel
from scrubd.linux.block import Block
from scrubd.linux.discovery.docks import dock_of, guest_id
from scrubd.linux.discovery.inventory import find_disk
from scrubd.linux.disk import Disk
from scrubd.linux.smart.arguments import is_bridged, reaches_raid_member
from scrubd.linux.smart.query import ask_disk
from scrubd.linux.volume import Volume


def attached(name: str, config: Config, labels: list[DiskLabel]) -> Disk:
    """Only the `labels` say which of two twins has which id, and which drive a dock last held."""
    places = {label.id: label.place for label in labels}
    try:
        return find_disk(name, config, places)
    except ScrubdError:
        # `verify` also records disks that the config leaves out, which only a path can find.
        for label in labels:
            with suppress(ScrubdError):
                if (
                    label.id == name
                    and (disk := find_disk(label.device, config, places)).id == name
                ):
                    return disk
        raise


def drive_path(partition: Disk) -> str:
    assert partition.sysfs_dir
    return Block(partition.sysfs_dir).whole.node


def drive_of(node: Disk, config: Config, labels: list[DiskLabel]) -> Disk | None:
    """Return the disk of which this is a partition, if it is one."""
    if node.sysfs_dir and Block(node.sysfs_dir).partition:
        with suppress(ScrubdError):  # a container may have been given only the partition's node
            return attached(drive_path(node), config, labels)
    return None


def partition_windows(node: Disk) -> dict[str, Extent]:
    """Return where each partition lies, by its id."""
    parts = Block(node.sysfs_dir).partitions if node.sysfs_dir else []
    return {f"{node.id}-part{part.partition}": Volume.of(part).window for part in parts}


def is_stacked(node: Disk) -> bool:
    """Say whether it is, or is a part of, a device that is made of others."""
    whole = Block(node.sysfs_dir).whole if node.sysfs_dir else None
    return bool(whole and (whole.slaves or (whole.backing_file or "").startswith("/dev/")))


def shown_above(lower_path: str, extents: RangeSet, upper: Disk) -> list[Extent]:
    """Return where these extents show in a device that may lie on their disk. No disk is read."""
    from scrubd.stack.climb import climb  # slow to import, and few commands need it
    from scrubd.stack.queries import TimeLimit

    label, volume = Volume.at(upper.path).label, Volume.at(lower_path)
    return [
        trail.extent.shifted(layer.shift_bytes)
        for trail in climb(volume, extents, TimeLimit(MINUTE_S), contents=False)
        for layer in trail.layers[:-1]
        if layer.device == label
    ]


def hidden_serial(node: Disk, labels: list[DiskLabel]) -> str | None:
    """Ask the drive for its serial, if a bridge or a bay may hide that. This may wake it."""
    if not node.smart_type or reaches_raid_member(node.smart_type):
        return None
    had_serial = any(label.id == node.id and label.drive_serial for label in labels)
    if is_bridged(node.smart_type, usb=node.usb) or (had_serial and not node.serial):
        with suppress(ScrubdError):
            report = ask_disk(node, wake=True).report
            return report.serial if report else None
    return None


def with_own_id(
    node: Disk, serial: str | None, labels: list[DiskLabel]
) -> tuple[Disk, tuple[str, ...]]:
    """Return the node under the id of the drive with this serial, and that drive's other ids.

    The dock's own id is that of the first drive which a daemon has seen there. Until there is one,
    no drive can be given it, but any may have been.
    """
    if not serial:
        return node, ()
    dock_id = dock_of(node)
    own_id = guest_id(dock_id, serial)
    first = next((label for label in labels if label.id == dock_id), None)
    if (first.drive_serial in (None, serial)) if first else serial == node.serial:
        return replace(node, id=dock_id), (own_id,)
    return replace(node, id=own_id), () if first else (dock_id,)
