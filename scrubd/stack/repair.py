"""Asks the layer that holds a second copy to rewrite unreadable sectors. scrubd writes nothing."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from mmap import PAGESIZE

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.reads import Way, by_way
from scrubd.core.sites import NextStep
from scrubd.core.units import MIB
from scrubd.linux.discovery.mount_points import zfs_pool
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume
from scrubd.reader.scan import Scan
from scrubd.stack.answers import Repairer, cut
from scrubd.stack.climb import Trail, climb
from scrubd.stack.content import layer_called
from scrubd.stack.interface import Attempt, Rewriter
from scrubd.stack.location import TIME_LIMIT_S, Location, locate, ranges_on
from scrubd.stack.plan import Result
from scrubd.stack.queries import TimeLimit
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
            advice, command, _ = self.refusal or NextStep("")
            return [Result(extent, "refused", advice, command) for extent in self.on_disk]
        plan = _rewriter(self.repairer).plan(self.in_layer)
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


def _rewriter(repairer: Repairer) -> Rewriter:
    repair = layer_called(repairer.type).repair
    assert repair, "a layer that cannot be told to repair gives the step to take instead"
    return repair(repairer)


def _would_read(repairer: Repairer, extent: Extent, traps: RangeSet) -> bool:
    return _rewriter(repairer).would_read(extent.shifted(repairer.shift_bytes), traps)


def _lack(location: Location, device_path: str) -> NextStep:
    lack = _LACKS.get(location.kind, "there is no redundancy to rewrite it from")
    return NextStep(f"{lack}; {location.summary}", location.next_step(device_path).command)


def _refusal(repairer: Repairer) -> NextStep | None:
    if repairer.instead and not repairer.degraded:
        return repairer.instead
    reason = _rewriter(repairer).why_not()
    return NextStep(reason) if reason else repairer.instead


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
    rewriter = _rewriter(repairer)
    note, way_on = rewriter.note(), rewriter.way_on()
    before, readable, report, refusal = RangeSet(), RangeSet(), LayerReport(), None
    cache_doubt: str | None = None
    try:
        with Device(device_path) as device:
            is_command, scan = scan is not None, scan or Scan(device, None)
            for extent in job.on_disk:  # what is not tried is not taken to have failed
                is_tried = scan.used_share < _BEFORE_SHARE_MAX
                before.add(_readable(scan, extent) if is_tried else extent)
            # The layer's reads fail too, a page at a time.
            scan.on_failures(sum(-(-extent.length // PAGESIZE) for extent in job.on_disk))
            attempt = Attempt(Volume.at(device_path), job.in_layer, job.traps, tell)
            for latest in rewriter.run(attempt):
                report, readable = latest, RangeSet()
                for part in job.on_disk:
                    reading = part
                    for _ in range(_READS_AFTER):
                        reading = _readable(scan, reading)
                    readable.add(reading)
                if readable == job.on_disk:
                    break
            if is_command:  # the daemon proves it by itself, in idle time
                readable, cache_doubt = _from_medium(scan, readable)
    except ScrubdError as error:
        refusal = error.one_line()
        cache_doubt = refusal if scan and not scan.cache.has_fua else None
    edges = sorted({*job.on_disk.edges, *before.edges, *readable.edges})
    results = []
    for part in (part for part in map(Extent, edges, edges[1:]) if part.start in job.on_disk):
        failed_before, reads = part.start not in before, part.start in readable
        result = judge(
            part,
            repairer.holder,
            report,
            way_on,
            failed_before=failed_before,
            reads=reads,
            cache_doubt=cache_doubt,
        )
        if refusal and not reads:
            result = Result(part, "refused", refusal)
        results.append(result._replace(message=result.message + note))
    return results


def _from_medium(scan: Scan, readable: RangeSet) -> tuple[RangeSet, str | None]:
    """Return what reads when the drive's cache does not answer, and any doubt of that."""
    if scan.cache.has_fua or not readable:
        return readable, None
    scan.cache.demand(readable)
    scan.empty_cache()
    doubt = next((check.text for check in map(scan.cache.check, readable) if not check.holds), None)
    return RangeSet.of(_readable(scan, extent) for extent in readable), doubt


def _readable(scan: Scan, extent: Extent) -> Extent:
    """Return the part up to the first failure, since a failure costs the drive seconds."""
    for piece in cut(extent, MIB):
        if not (result := scan.read(by_way(piece, Way.FUA))).ok:
            return Extent(extent.start, piece.start)
        scan.cache.has_fua &= not scan.cache.may_have_answered(result)
    return extent
