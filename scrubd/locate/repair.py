"""Asks the layer that holds a second copy to rewrite unreadable sectors. scrubd writes nothing."""

import errno
from collections.abc import Iterable
from dataclasses import dataclass, field

from scrubd.errors import ScrubdError, describe
from scrubd.linux import btrfs as btrfs_calls
from scrubd.linux.queries import Deadline
from scrubd.linux.volume import Volume
from scrubd.locate import btrfs, md_check
from scrubd.locate.answers import Repairer
from scrubd.locate.climb import climb
from scrubd.locate.location import TIME_LIMIT_S, locate, ranges_on
from scrubd.policy.ranges import Extent, RangeSet
from scrubd.units import format_size


@dataclass
class Job:
    """What one layer is to do for some bytes of a disk, or why nothing can be done."""

    repairer: Repairer | None
    refusal: str | None = None
    on_disk: RangeSet = field(default_factory=RangeSet)
    in_layer: RangeSet = field(default_factory=RangeSet)

    @property
    def action(self) -> str:
        """What the job does, to follow "would" or "will"."""
        assert self.repairer
        volume = self.repairer.volume
        if self.repairer.type == "btrfs":
            return f"have btrfs scrub the chunks concerned on {volume.label}"
        size = format_size(md_check.stripes(volume, self.in_layer).size_bytes, binary=True)
        return f"have {volume.label} check the {size} concerned"


def plan_repair(device_path: str, extents: Iterable[Extent], *, md_only: bool = False) -> list[Job]:
    """Return jobs that cover the extents. With `md_only`, no disk is read to find them."""
    volume = Volume.at(device_path)
    trails = climb(volume, ranges_on(volume, extents), lambda *_: None, Deadline(TIME_LIMIT_S))
    parts: list[tuple[Extent, Repairer | None, str]] = [
        (trail.extent, trail.repairer, "") for trail in trails if trail.repairer
    ]
    others = [trail.extent for trail in trails if not trail.repairer]
    if md_only:
        parts += [(extent, None, "no md array holds a second copy") for extent in others]
    elif others:
        for location in locate(device_path, others):
            seen = "scrubd knows of no" if location.kind == "unknown" else "there is no"
            refusal = f"{seen} redundancy to rewrite it from; {location.summary}"
            parts.append((location.extent, location.trail.repairer, refusal))
    jobs: dict[Volume | str, Job] = {}
    for extent, repairer, refusal in parts:
        key = repairer.volume if repairer else refusal
        if key not in jobs:
            jobs[key] = Job(repairer, _why_not(repairer) if repairer else refusal)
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


def carry_out(job: Job) -> None:
    """Do a job that was not refused. Only a later read tells whether it helped."""
    assert job.repairer and not job.refusal
    volume = job.repairer.volume
    if job.repairer.type == "md":
        md_check.check(volume, job.in_layer)
        return
    try:
        with btrfs.opened(volume) as (filesystem, device, _):
            stripes = (s for extent in job.in_layer for s in filesystem.stripes(device, extent))
            for extent in sorted({stripe.extent for stripe in stripes}):
                filesystem.scrub(device, extent)
    except OSError as error:
        cause = {
            errno.EINPROGRESS: "it is busy with another scrub",
            errno.EROFS: "it is mounted read-only",
        }.get(error.errno or 0, describe(error))
        raise ScrubdError(f"cannot scrub the btrfs on {volume.label}: {cause}") from None
