"""What the locator can ask of its child process. Each job gives a list of its type of answer."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from scrubd.core.findings import Finding
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.sites import DamageSite
from scrubd.core.units import HOUR_S, MINUTE_S
from scrubd.policy.differences import Differences, Sorted

Answer = TypeVar("Answer")
SEARCH_S_MAX = 10 * MINUTE_S
SORT_S_MAX = HOUR_S


class ChildJob(Generic[Answer]):
    pass


class Reviewed(NamedTuple):
    gone: list[Extent]  # the parts of a finding whose damaged data is no longer there
    rest: list[tuple[Extent, list[DamageSite]]]  # the others, if their sites have changed


class Repaired(NamedTuple):
    extent: Extent
    status: str
    message: str


@dataclass(frozen=True)
class SearchScope:
    findings: list[Finding]
    unreadable: RangeSet  # all of the disk's
    segment_bytes: int  # as the disk was signed, whatever the config says
    state_dir: str


class KeptScope(NamedTuple):
    """What the rebuilt bytes of a disk are judged by."""

    findings: list[Finding]  # all that are open, without their sites
    stat_dirs: tuple[str, ...]
    sysfs_dir: str | None


class RebuildOutcome(NamedTuple):
    failed_reads: int
    problem: str | None


@dataclass(frozen=True)
class RebuildSegments(ChildJob[RebuildOutcome]):
    """Rebuild from parity the segments in which these places lie, and keep them."""

    damaged: list[Extent]
    unreadable: RangeSet  # all of the disk's
    state_dir: str


@dataclass(frozen=True)
class LocateFindings(ChildJob[list[DamageSite]]):
    """Say what lies at each finding."""

    search: SearchScope
    kept: KeptScope | None = None


@dataclass(frozen=True)
class ReviewCorruption(ChildJob[Reviewed]):
    """Say of each corrupt finding whether its files have been restored or deleted since."""

    search: SearchScope
    written_s: float | None  # when the disk was last written, if that is known


@dataclass(frozen=True)
class CheckRereads(ChildJob[list[DamageSite]]):
    """Say of each finding that reads again where it has lost its data."""

    findings: list[Finding]


@dataclass(frozen=True)
class SortDifferences(ChildJob[Sorted]):
    differences: Differences


@dataclass(frozen=True)
class RepairByMd(ChildJob[Repaired]):
    extents: list[Extent]
    beside: list[Extent]  # all that is unreadable on the disk


JOBS = {kind.__name__: kind for kind in ChildJob.__subclasses__()}


@dataclass(frozen=True)
class Assignment:
    """What every job is told: its disk, what not to read, and whose I/O to wait for."""

    parent_pid: int
    disk_id: str
    device: str
    traps: dict[str, RangeSet]  # of all disks, by their paths
    wait_s_max: float
    stat_dirs: list[str]
    scrubbers: list[str]  # the folders in /proc of the threads that scrub these disks
    idle_wait_s: float
    busy_share: float
