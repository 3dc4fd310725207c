"""Looks up what lies at an offset of a disk, or at its findings, as things are now."""

from dataclasses import replace

from scrubd.core.ranges import Extent
from scrubd.host.access import NamedDisk, OpenHost
from scrubd.linux.io.device import Device
from scrubd.stack.location import Location, locate, locate_findings
from scrubd.stack.parity_cover import without_outdated_parity

Found = list[tuple[str, str, Location]]  # with the disk's id and path


def at_offset(
    disk: NamedDisk,
    offset: int,
    length_bytes: int | None,
    limit_s: float,
    *,
    lba: bool,
) -> Found:
    node = disk.node
    Device(node.path).close()  # a lack of rights is better said once than by each tool
    start = offset * node.logical_bytes if lba else offset
    end = start + (length_bytes or node.logical_bytes - start % node.logical_bytes)
    if length_bytes is None and start < node.size_bytes:
        end = min(end, node.size_bytes)  # an image can end inside a sector
    there = locate(node.path, [Extent(start, end)], limit_s)
    return _with_parity([(node.id, node.path, one) for one in there], disk.host)


def at_findings(host: OpenHost, name: str | None, limit_s: float) -> tuple[Found, list[str]]:
    """Also return the ids of the disks that have findings, but are not attached."""
    found: Found = []
    absent = []
    for disk, findings in host.damaged(name, weak_too=True):
        if not (node := disk.attached):
            absent.append(disk.id)
            continue
        inside = [(f.extent, f.status) for f in findings if f.extent.end <= node.size_bytes]
        traps = [finding.extent for finding in findings if finding.trap]
        found += [
            (disk.id, node.path, replace(location, trap=any(map(location.extent.overlaps, traps))))
            for locations in locate_findings(node.path, inside, limit_s)
            for location in locations
        ]
    return _with_parity(found, host), absent


def _with_parity(found: Found, host: OpenHost) -> Found:
    protected = [one.protected(host.config.state_dir, id_, path) for id_, path, one in found]
    covered = without_outdated_parity(protected)
    return [(id_, path, one) for (id_, path, _), one in zip(found, covered, strict=True)]
