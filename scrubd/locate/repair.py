"""Asks the layer that holds a second copy to rewrite unreadable sectors. scrubd writes nothing."""

import errno
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Literal, NamedTuple

from scrubd.core.ranges import Extent, RangeSet
from scrubd.errors import ScrubdError, describe
from scrubd.linux.io.device import Device
from scrubd.linux.layers import btrfs as btrfs_calls
from scrubd.linux.layers.queries import TimeLimit
from scrubd.linux.layers.volume import Volume
from scrubd.locate import btrfs, md_check
from scrubd.locate.answers import Repairer, cut
from scrubd.locate.climb import climb
from scrubd.locate.location import TIME_LIMIT_S, locate, ranges_on
from scrubd.units import MIB, format_size

_LACKS = {
    "free": "there is nothing to rewrite",
    "unknown": "scrubd knows of no redundancy to rewrite it from",
}


class Result(NamedTuple):
    extent: Extent
    status: Literal["healed", "unreadable", "refused", "planned"]
    message: str


@dataclass
class RepairJob:
    """What one layer is to do for some bytes of a disk, or why nothing can be done."""

    repairer: Repairer | None
    refusal: str | None = None
    on_disk: RangeSet = field(default_factory=RangeSet)
    in_layer: RangeSet = field(default_factory=RangeSet)

    def preview(self) -> list[Result]:
        if self.refusal or not self.repairer:
            return [Result(extent, "refused", self.refusal or "") for extent in self.on_disk]
        volume = self.repairer.volume
        if self.repairer.type == "btrfs":
            plan = f"btrfs would scrub the chunks concerned on {volume.label}"
        else:
            size = format_size(md_check.stripes(volume, self.in_layer).size_bytes, binary=True)
            plan = f"{volume.label} would check the stripes concerned, {size} in all"
        return [Result(extent, "planned", plan) for extent in self.on_disk]


def plan_repair(
    device_path: str, extents: Iterable[Extent], *, md_only: bool = False
) -> list[RepairJob]:
    """Return jobs for all the extents; with `md_only`, for those in arrays, and read no disk."""
    volume = Volume.at(device_path)
    trails = climb(volume, ranges_on(volume, extents), TimeLimit(TIME_LIMIT_S), contents=False)
    parts: list[tuple[Extent, Repairer | None, str]] = [
        (trail.extent, trail.repairer, "") for trail in trails if trail.repairer
    ]
    others = [trail.extent for trail in trails if not trail.repairer]
    if others and not md_only:
        for location in locate(device_path, others):
            lack = _LACKS.get(location.kind, "there is no redundancy to rewrite it from")
            refusal = f"{lack}; {location.summary}"
            parts.append((location.extent, location.trail.repairer, refusal))
    jobs: dict[Volume | str, RepairJob] = {}
    for extent, repairer, refusal in parts:
        key = repairer.volume if repairer else refusal
        if key not in jobs:
            jobs[key] = RepairJob(repairer, _why_not(repairer) if repairer else refusal)
        jobs[key].on_disk.add(extent)
        if repairer:
            jobs[key].in_layer.add(Extent(*(edge + repairer.shift_bytes for edge in extent)))
    return list(jobs.values())


def _why_not(repairer: Repairer) -> str | None:
    if repairer.type == "md":
        return md_check.why_not(repairer.volume)
    where = f"the btrfs on {repairer.volume.label}"
    if repairer.degraded:
        return f"{where} is degraded; replace the missing device first"
    if operation := btrfs_calls.operation(btrfs_calls.filesystem_of(repairer.volume) or ""):
        return f"{where} is busy ({operation}); try again when that is over"
    return None


def carry_out(device_path: str, job: RepairJob) -> list[Result]:
    """Do a job unless it is refused, and read its bytes again: nothing else proves a repair."""
    if job.refusal or not job.repairer:
        return job.preview()
    holder = job.repairer.volume.label if job.repairer.type == "md" else "btrfs"
    try:
        readable = _mend(device_path, job, job.repairer)
    except ScrubdError as error:
        return [Result(extent, "refused", error.one_line()) for extent in job.on_disk]
    good = f"{holder} has rewritten it, and it reads again"
    bad = f"{holder} has checked it, and it is still unreadable; replace the disk"
    return sorted(
        [Result(extent, "healed", good) for extent in readable]
        + [Result(p, "unreadable", bad) for extent in job.on_disk for p in readable.gaps(extent)]
    )


def _mend(device_path: str, job: RepairJob, repairer: Repairer) -> RangeSet:
    """Return what can be read afterwards."""
    volume = repairer.volume
    if repairer.type == "btrfs":
        _scrub(volume, job.in_layer)
        return _readable(device_path, job.on_disk)
    stripes = md_check.stripes(volume, job.in_layer)
    md_check.check(volume, stripes)
    readable = _readable(device_path, job.on_disk)
    if readable != job.on_disk and (others := md_check.surroundings(volume, job.in_layer)):
        md_check.check(volume, [*others, *stripes])
        return _readable(device_path, job.on_disk)
    return readable


def _readable(device_path: str, ranges: RangeSet) -> RangeSet:
    """Each range is read up to its first failure, since a failure costs the drive seconds."""
    readable = RangeSet()
    with Device(device_path) as device:
        for extent in ranges:
            for piece in takewhile(lambda part: device.read(part).data, cut(extent, MIB)):
                readable.add(piece)
    return readable


def _scrub(volume: Volume, ranges: RangeSet) -> None:
    try:
        with btrfs.opened(volume) as (filesystem, device, _):
            stripes = (s for extent in ranges for s in filesystem.stripes(device, extent))
            for extent in sorted({stripe.extent for stripe in stripes}):
                filesystem.scrub(device, extent)
    except OSError as error:
        cause = {
            errno.EINPROGRESS: "it is busy with another scrub",
            errno.EROFS: "it is mounted read-only",
        }.get(error.errno or 0, describe(error))
        raise ScrubdError(f"cannot scrub the btrfs on {volume.label}: {cause}") from None
