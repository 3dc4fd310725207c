"""Looks up what lies at an offset of a disk, or at its findings, as things are now."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.findings import Status
from scrubd.core.ranges import Extent
from scrubd.host.access import NamedDisk, OpenHost
from scrubd.linux.io.device import Device
from scrubd.protect.parity.file.mapfile import read_mapfile
from scrubd.protect.parity.kept.advice import with_comebacks
from scrubd.protect.parity.kept.prover import Listed
from scrubd.stack.digest import may_lack_names
from scrubd.stack.location import TIME_LIMIT_S, Location, locate, locate_findings
from scrubd.stack.parity_cover import without_outdated_parity
from scrubd.status import FindingStatus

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
    return _with_parity(disk.host, node.id, node.path, there, [])


def at_mapfile(disk: NamedDisk, path: str, limit_s: float) -> Found:
    """Return what lies where ddrescue has copied nothing, in its image or on its clone."""
    missing, node = read_mapfile(path), disk.node
    if missing and missing.edges[-1] > node.size_bytes:
        raise ScrubdError(
            f"{path} lists byte {missing.edges[-1] - 1:,}, but {node.path} has {node.size_bytes:,}",
            "name the whole image or clone that ddrescue wrote with this mapfile. If it stopped "
            f"short of the end, lengthen the image first: truncate -s '>{missing.edges[-1]}' IMAGE",
        )
    Device(node.path).close()
    found = locate(node.path, missing, limit_s) if missing else []
    unsure = {one.trail.volume for one in found if one.kind == "metadata"}
    return [(node.id, node.path, _in_copy(one, one.trail.volume in unsure)) for one in found]


def _in_copy(location: Location, lacks_metadata: bool) -> Location:
    """The copy reads there, but it does not have the data."""
    answer = location.trail.answer
    if answer.kind == "free" and lacks_metadata:
        advice = "the copy lacks some of the filesystem's records, so files may have lain there"
        answer = replace(
            answer, kind="unknown", what=f"what seems to be {answer.what}", advice=advice
        )
    elif answer.kind == "free":
        answer = replace(answer, advice="no data is lost")
    return replace(location, trail=replace(location.trail, answer=answer), status="corrupt")


class HitPlaces(NamedTuple):
    """What lies at a disk's open findings, as `locate --json` gives it."""

    places: list[dict[str, Any]]
    unsure: int  # the findings that are not located, or of whose names not all are known


def hit_places(disk: NamedDisk, findings: list[FindingStatus]) -> HitPlaces:
    """What is stored is used where it is whole. The rest is looked up, unless that wakes a disk."""
    wanted = [(one.extent, one.status) for one in findings if _is_worth_a_search(one)]
    now = dict(_searched(disk, wanted)) if wanted else {}
    places, unsure = [], 0
    for finding in findings:
        stored = list(finding.locations)
        found = [one.to_json(disk.id) for one in now.get((finding.extent, finding.status), ())]
        is_blind = any(place["kind"] == "unknown" for place in found)
        if found and not (is_blind and any(place["kind"] == "file" for place in stored)):
            places += found
        else:
            places += stored
            unsure += not stored or any(map(may_lack_names, stored))
    return HitPlaces(places, unsure)


def _is_worth_a_search(finding: FindingStatus) -> bool:
    # Such a finding names the file that has lost its data, which may lie elsewhere by now.
    if finding.source == "mend" and finding.locations:
        return False
    return not finding.locations or any(
        place["kind"] == "unknown"
        or place["unmounted_paths"]
        or "other_files" in place
        or place.get("outdated")
        or may_lack_names(place)
        for place in finding.locations
    )


def _searched(
    disk: NamedDisk, wanted: list[tuple[Extent, Status]]
) -> Iterator[tuple[tuple[Extent, Status], list[Location]]]:
    status = disk.status
    may_sleep = status.state == "asleep" or (status.sleeps and not disk.host.status.running)
    if may_sleep or status.state in ("paused", "stuck", "unusable") or not (node := disk.attached):
        return
    inside = [one for one in wanted if one[0].end <= node.size_bytes]
    yield from zip(inside, locate_findings(node.path, inside, TIME_LIMIT_S), strict=True)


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
        located = [
            replace(location, trap=any(map(location.extent.overlaps, traps)))
            for locations in locate_findings(node.path, inside, limit_s)
            for location in locations
        ]
        whose = host.config.state_dir, replace(node, id=disk.id), Listed.all_of(findings)
        found += _with_parity(host, disk.id, node.path, with_comebacks(located, *whose), findings)
    return found, absent


def _with_parity(
    host: OpenHost, disk_id: str, path: str, located: list[Location], findings: list[FindingStatus]
) -> Found:
    protected = [one.protected(host.config.state_dir, disk_id, path) for one in located]
    lost = ((one.extent, one.found_at) for one in findings if one.status == "unreadable")
    return [(disk_id, path, one) for one in without_outdated_parity(protected, lost)]
