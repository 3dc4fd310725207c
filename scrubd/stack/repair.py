"""Asks the layer that holds a second copy to rewrite unreadable sectors. scrubd writes nothing."""

import errno
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from mmap import PAGESIZE

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import MIB, format_size
from scrubd.linux.discovery.mount_points import zfs_pool
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume
from scrubd.reader.scan import Scan
from scrubd.stack.answers import NextStep, Repairer, cut
from scrubd.stack.climb import Trail, climb
from scrubd.stack.layers.btrfs import ioctls as btrfs_calls
from scrubd.stack.layers.btrfs import layer as btrfs
from scrubd.stack.layers.md import check as md_check
from scrubd.stack.layers.zfs import scrub as zfs_scrub
from scrubd.stack.location import TIME_LIMIT_S, Location, locate, ranges_on
from scrubd.stack.plan import Result
from scrubd.stack.queries import TimeLimit, sectors_written
from scrubd.stack.repair_verdict import LayerReport, judge

_READS_AFTER = 4  # a place that fails now and then must not pass on one lucky read
_BEFORE_SHARE_MAX = 0.5  # of the failed reads that are allowed
_LACKS = {
    "free": "no layer rewrites free space",
    "unknown": "scrubd knows of no redundancy to rewrite it from",
}


@dataclass
class RepairJob:
    """What one layer is to do for some bytes of a disk, or why nothing can be done."""

    repairer: Repairer | None
    refusal: NextStep | None = None
    on_disk: RangeSet = field(default_factory=RangeSet)
    in_layer: RangeSet = field(default_factory=RangeSet)
    traps: RangeSet = field(default_factory=RangeSet)  # in the layer

    def preview(self) -> list[Result]:
        if self.refusal or not self.repairer:
            refusal = self.refusal or NextStep("")
            return [Result(extent, "refused", *refusal) for extent in self.on_disk]
        volume = self.repairer.volume
        if self.repairer.type == "btrfs":
            plan = f"btrfs would scrub the chunks concerned on {volume.label}"
        elif self.repairer.type == "zfs":
            plan = (
                f"{self.repairer.holder} would be scrubbed, and if that does not help, the free "
                f"space of {volume.label} initialized; each can take hours"
            )
        else:
            size = format_size(md_check.stripes(volume, self.in_layer).size_bytes, binary=True)
            plan = f"{volume.label} would check the stripes concerned, {size} in all"
        return [Result(extent, "planned", plan) for extent in self.on_disk]


def plan_repair(
    device_path: str,
    extents: Iterable[Extent],
    *,
    md_only: bool = False,
    beside: Iterable[Extent] = (),
    traps: Mapping[str, Iterable[Extent]] | None = None,
) -> list[RepairJob]:
    """Return jobs for all the extents; with `md_only`, for those in arrays, and read no disk.

    `beside` is the disk's other damage, which can make a repair unsafe. `traps` are those of all
    disks, by their paths, since an array or a pool reads its other members too.
    """
    volume = Volume.at(device_path)
    wanted = ranges_on(volume, extents)
    known = RangeSet.of([*wanted, *(extent.clipped(volume.whole) for extent in beside)])
    trails = [
        replace(trail, extent=part)
        for trail in climb(volume, known, TimeLimit(TIME_LIMIT_S), contents=False)
        for part in wanted.within(trail.extent)
    ]
    parts: list[tuple[Extent, Repairer | None, NextStep | None]] = [
        (trail.extent, trail.repairer, trail.repairer.instead)
        for trail in trails
        if trail.repairer and (trail.repairer.type == "md" or not md_only)
    ]
    others = [trail.extent for trail in trails if not trail.repairer]
    if others and not md_only:
        for location in locate(device_path, others):
            repairer = location.trail.repairer
            refusal = repairer.instead if repairer else _lack(location, device_path)
            parts.append((location.extent, repairer, refusal))
    jobs: dict[tuple[Volume | None, NextStep | None], RepairJob] = {}
    trapped = [
        trail
        for path, places in (traps or {}).items()
        if places
        for trail in climb(
            Volume.at(path), RangeSet.of(places), TimeLimit(TIME_LIMIT_S), contents=False
        )
    ]
    for extent, repairer, refusal in parts:
        avoided = _traps_in_layer(repairer, trapped) if repairer else RangeSet()
        if repairer and avoided and not refusal and _would_read(repairer, extent, avoided):
            refusal = NextStep(
                f"{repairer.holder} would also read a trap, which resets the drive; "
                "replace the disk that has the trap"
            )
            repairer = repairer._replace(instead=refusal)
        key = repairer.volume if repairer else None, refusal
        if key not in jobs:
            jobs[key] = RepairJob(repairer, _refusal(repairer) if repairer else refusal)
            jobs[key].traps = avoided
        jobs[key].on_disk.add(extent)
        if repairer:
            jobs[key].in_layer.add(extent.shifted(repairer.shift_bytes))
    return list(jobs.values())


def _traps_in_layer(repairer: Repairer, trapped: list[Trail]) -> RangeSet:
    """Return the traps that a layer can reach, at the addresses that a check or a scrub takes."""
    found = RangeSet()
    for trail in trapped:
        volume = trail.volume
        in_pool = repairer.pool and volume.block and zfs_pool(volume.block) == repairer.pool
        if trail.repairer and trail.repairer.volume == repairer.volume:
            found.add(trail.extent.shifted(trail.repairer.shift_bytes))
        elif volume == repairer.volume or in_pool:
            found.add(trail.extent.shifted(trail.layers[-1].shift_bytes))
    return found


def _would_read(repairer: Repairer, extent: Extent, traps: RangeSet) -> bool:
    """md reads whole stripes, btrfs whole chunks, and ZFS all of the pool."""
    wanted = extent.shifted(repairer.shift_bytes)
    if repairer.type == "md":
        return any(map(traps.within, md_check.stripes(repairer.volume, RangeSet.of([wanted]))))
    if repairer.type == "btrfs":
        with suppress(OSError), btrfs.opened(repairer.volume) as (filesystem, device, _):
            return any(traps.within(one.extent) for one in filesystem.stripes(device, wanted))
    return True


def _lack(location: Location, device_path: str) -> NextStep:
    lack = _LACKS.get(location.kind, "there is no redundancy to rewrite it from")
    return NextStep(f"{lack}; {location.summary}", location.next_step(device_path).command)


def _refusal(repairer: Repairer) -> NextStep | None:
    if repairer.instead and not repairer.degraded:
        return repairer.instead
    reason = _why_not(repairer)
    return NextStep(reason) if reason else repairer.instead


def _why_not(repairer: Repairer) -> str | None:
    if repairer.type == "md":
        return md_check.why_not(repairer.volume)
    if repairer.type == "zfs":
        return zfs_scrub.why_not(repairer)
    where = f"the btrfs on {repairer.volume.label}"
    if repairer.degraded:
        return f"{where} is degraded; replace the missing device first"
    if operation := btrfs_calls.operation(btrfs_calls.filesystem_of(repairer.volume) or ""):
        return f"{where} is busy ({operation}); try again when that is over"
    return None


def carry_out(
    device_path: str,
    job: RepairJob,
    tell: Callable[[str], None] = lambda _: None,
    scan: Scan | None = None,
) -> list[Result]:
    """Do a job unless it is refused, and read its bytes before and afterwards.

    `tell` is given a sentence before each long wait. A command gives the `scan` that it reads with.
    """
    if job.refusal or not (repairer := job.repairer):
        return job.preview()
    note = md_check.mismatch_note(repairer.volume) if repairer.type == "md" else ""
    way_on = NextStep(
        f"{repairer.holder} has checked it, and it is still unreadable; replace the disk"
    )
    if repairer.type == "zfs":
        way_on = zfs_scrub.way_on(repairer)
    before, readable, report, refusal = RangeSet(), RangeSet(), LayerReport(), None
    try:
        with Device(device_path) as device:
            scan = scan or Scan(device, None)
            for extent in job.on_disk:  # what is not tried is not taken to have failed
                is_tried = scan.used_share < _BEFORE_SHARE_MAX
                before.add(_readable(scan, extent) if is_tried else extent)
            # The layer's reads fail too, a page at a time.
            scan.on_failures(sum(-(-extent.length // PAGESIZE) for extent in job.on_disk))
            for latest in _attempts(Volume.at(device_path), repairer, job, tell):
                report, readable = latest, RangeSet()
                for part in job.on_disk:
                    reading = part
                    for _ in range(_READS_AFTER):
                        reading = _readable(scan, reading)
                    readable.add(reading)
                if readable == job.on_disk:
                    break
    except ScrubdError as error:
        refusal = error.one_line()
    edges = sorted({*job.on_disk.edges, *before.edges, *readable.edges})
    results = []
    for part in (part for part in map(Extent, edges, edges[1:]) if part.start in job.on_disk):
        failed_before, reads = part.start not in before, part.start in readable
        result = judge(
            part, repairer.holder, report, way_on, failed_before=failed_before, reads=reads
        )
        if refusal and not reads:
            result = Result(part, "refused", refusal)
        results.append(result._replace(message=result.message + note))
    return results


def _attempts(
    disk: Volume, repairer: Repairer, job: RepairJob, tell: Callable[[str], None]
) -> Iterator[LayerReport]:
    """Have the layer try one way after another, and say after each what it has done so far."""
    volume, ranges, written = repairer.volume, job.in_layer, sectors_written(disk)

    def wrote() -> bool:
        return sectors_written(disk) != written

    if repairer.type == "btrfs":
        yield _scrub(volume, ranges)
    elif repairer.type == "zfs":
        tell(f"Scrubbing {repairer.holder}. This can take hours, and goes on if you stop waiting.")
        zfs_scrub.scrub(repairer)
        yield zfs_scrub.report(repairer, wrote=wrote())
        tell(f"Still unreadable. Initializing the free space of {volume.label} can take hours too.")
        zfs_scrub.initialize(repairer)
        yield zfs_scrub.report(repairer, wrote=wrote())
    else:
        stripes = md_check.stripes(volume, ranges)
        agreed = md_check.check(volume, stripes)
        yield LayerReport(wrote(), agreed, md_check.has_corrected(volume, disk))
        if others := md_check.surroundings(volume, ranges, job.traps):
            agreed = md_check.check(volume, [*others, *stripes])
            yield LayerReport(wrote(), agreed, md_check.has_corrected(volume, disk))


def _readable(scan: Scan, extent: Extent) -> Extent:
    """Return the part up to the first failure, since a failure costs the drive seconds."""
    failing = (piece.start for piece in cut(extent, MIB) if not scan.read(piece).ok)
    return Extent(extent.start, next(failing, extent.end))


def _scrub(volume: Volume, ranges: RangeSet) -> LayerReport:
    try:
        with btrfs.opened(volume) as (filesystem, device, _):
            stripes = (s for extent in ranges for s in filesystem.stripes(device, extent))
            counts = [filesystem.scrub(device, one) for one in sorted({s.extent for s in stripes})]
            wrote = any(count.corrected for count in counts)
            return LayerReport(
                wrote,
                vouches=not any(count.uncorrectable for count in counts)
                and (wrote or not any(count.without_checksum for count in counts)),
                has_corrected=wrote or btrfs_calls.has_had_read_errors(filesystem.uuid, device),
            )
    except OSError as error:
        cause = {
            errno.EINPROGRESS: "it is busy with another scrub",
            errno.EROFS: "it is mounted read-only",
        }.get(error.errno or 0, describe(error))
        raise ScrubdError(f"cannot scrub the btrfs on {volume.label}: {cause}") from None
