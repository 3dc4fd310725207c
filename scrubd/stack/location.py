"""From bad sectors to what lies there, and what to do about it."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from scrubd.core.errors import UsageError
from scrubd.core.findings import Status
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.text import counted, shell_word
from scrubd.core.units import HOUR_S
from scrubd.linux.tools import GiveWay
from scrubd.linux.volume import Volume
from scrubd.stack.answers import Kind, NextStep
from scrubd.stack.climb import Trail, climb
from scrubd.stack.next_steps import (
    Protection,
    protection_at,
    with_parity,
    with_redundancy,
    without_redundancy,
)
from scrubd.stack.queries import TimeLimit

TIME_LIMIT_S = HOUR_S


@dataclass(frozen=True)
class Location:
    extent: Extent
    trail: Trail
    status: Status = "unreadable"
    trap: bool = False  # reading it resets the drive
    one_of_several: bool = False  # a signature does not tell where in its segment the damage is
    protection: Protection | None = None

    @property
    def kind(self) -> Kind:
        return self.trail.answer.kind

    @property
    def paths(self) -> list[str]:
        return [*self.trail.answer.paths, *self.trail.answer.unmounted_paths]

    @property
    def what(self) -> str:
        others = len(self.paths) - 1
        also = f" (and {counted(others, 'other name')})" if others > 0 else ""
        return self.trail.answer.what + also

    def protected(self, state_dir: str, disk_id: str, device: str) -> "Location":
        """Return it with its parity file, if it has one."""
        return replace(self, protection=protection_at(state_dir, disk_id, device, self.extent))

    @property
    def advice(self) -> str:
        return self.next_step("DISK").advice

    def next_step(self, disk: str) -> NextStep:
        """`disk` is how a command is to name the disk."""
        trail, name = self.trail, shell_word(disk)
        if self.trap:
            return NextStep("reading it resets or hangs the drive, so replace the disk")
        if trail.repairer and self.status != "weak":
            return with_redundancy(trail, trail.repairer, self.status, name)
        if trail.answer.in_use and trail.answer.advice:
            return NextStep(trail.answer.advice)
        if self.protection and self.status != "weak":
            return with_parity(self.protection, self.status, name)
        return without_redundancy(trail, self.status, name)

    @property
    def summary(self) -> str:
        """One sentence for a sector known to be bad. File names in it are raw."""
        if self.status == "weak":
            return f"the weak place is in {self.what}: {self.advice}"
        if self.kind == "file" and self.trail.repairer is None:
            return f"{self.what} {'may be' if self.one_of_several else 'is'} damaged: {self.advice}"
        return f"the sector is in {self.what}: {self.advice}"

    def to_json(self, disk: str) -> dict[str, Any]:
        return {
            "disk": disk,
            "offset_bytes": self.extent.start,
            "length_bytes": self.extent.length,
            "layers": [
                {
                    "type": layer.type,
                    "detail": layer.detail,
                    "device": layer.device,
                    "offset_bytes": self.extent.start + layer.shift_bytes,
                }
                for layer in self.trail.layers
            ],
            "kind": self.kind,
            "what": self.what,
            "paths": self.paths,
            "unmounted_paths": list(self.trail.answer.unmounted_paths),
            "advice": self.advice,
            "command": self.next_step(disk).command,
            "summary": self.summary,
        }


def ranges_on(volume: Volume, extents: Iterable[Extent]) -> RangeSet:
    ranges = RangeSet.of(extents)
    if ranges and ranges.edges[-1] > volume.size_bytes:
        raise UsageError(
            f"byte {ranges.edges[-1] - 1:,} is past the end of {volume.label}, "
            f"which has {volume.size_bytes:,}",
            "offsets are bytes from the start of that device, or its sectors with --lba",
        )
    return ranges


def locate(
    device_path: str,
    extents: Iterable[Extent],
    time_limit_s: float = TIME_LIMIT_S,
    give_way: GiveWay | None = None,
) -> list[Location]:
    """Return locations that cover the extents exactly, in order.

    This reads metadata, on other disks too: see `reach`. What it cannot explain, for lack
    of time or otherwise, comes back as `unknown` with the reason.
    """
    volume = Volume.at(device_path)
    deadline = TimeLimit(time_limit_s, give_way)
    trails = climb(volume, ranges_on(volume, extents), deadline, contents=True)
    locations: list[Location] = []
    for trail in trails:
        location = Location(trail.extent, trail)
        if locations and _continues(locations[-1], location):
            first = locations.pop()
            location = replace(first, extent=Extent(first.extent.start, trail.extent.end))
        locations.append(location)
    return locations


def locate_findings(
    device_path: str,
    findings: Sequence[tuple[Extent, Status]],
    time_limit_s: float,
    give_way: GiveWay | None = None,
) -> list[list[Location]]:
    """Return the locations of each finding, which is an extent and its status."""
    found = locate(device_path, [extent for extent, _ in findings], time_limit_s, give_way)
    starts = [location.extent.start for location in found]
    by_finding = []
    for extent, status in findings:
        own = found[bisect_right(starts, extent.start) - 1 : bisect_left(starts, extent.end)]
        several = status == "corrupt" and len({one.what for one in own}) > 1
        by_finding.append(
            [
                Location(o.extent.clipped(extent), o.trail, status, one_of_several=several)
                for o in own
            ]
        )
    return by_finding


def _continues(first: Location, second: Location) -> bool:
    def gist(location: Location) -> object:
        return location.kind, location.summary, location.paths

    return first.extent.end == second.extent.start and gist(first) == gist(second)
