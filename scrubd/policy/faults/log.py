"""What is stored of a disk's faults, apart from its findings."""

from dataclasses import dataclass, field
from typing import Literal

from scrubd.core.ranges import Extent, RangeSet
from scrubd.policy.faults.link import Link
from scrubd.policy.faults.timing import Slowness, Timing
from scrubd.policy.faults.traps import Strikes
from scrubd.policy.schedule.pace import LONG_AGO_S

_WAITING_MAX = 256


@dataclass
class FollowUp:
    """A place that could not be settled when it was read. The pass has gone on without it."""

    extent: Extent
    cause: Literal["slow", "unread", "locked", "relapse", "reread"]
    due_s: float
    tries: int = 0
    took_s: float = 0.0  # if it was slow
    disturbed: bool = False  # something else may explain that, so it does not count yet
    seen: Slowness = field(default_factory=Slowness)
    awaited: bool = False  # it is the end of a recheck

    @property
    def needs_medium(self) -> bool:
        """A place that was slow, or that reads again, would be answered from the drive's cache."""
        return self.cause in ("slow", "reread")


@dataclass
class Doubt:
    """A place that failed and then read. It waits a moment, in case the cable proves to be bad."""

    extent: Extent
    repeats: bool
    seen_s: float
    unix_s: float


@dataclass
class FaultLog:
    failed_reads: int = 0
    strikes: Strikes = field(default_factory=Strikes)
    link: Link = field(default_factory=Link)
    timing: Timing = field(default_factory=Timing)
    locked: RangeSet = field(default_factory=RangeSet)
    follow_ups: list[FollowUp] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    rest_until_s: float = LONG_AGO_S
    pass_watched_s: float = 0.0  # how long the disk has been watched in this pass
    findings_lost: bool = False  # the state was damaged, and nobody has acknowledged that

    @property
    def is_awaited(self) -> bool:
        return bool(self.follow_ups) and any(entry.awaited for entry in self.follow_ups)

    def follow_up(self, entry: FollowUp) -> None:
        """Past the limit, a slow or unread place waits for the next pass instead."""
        others = [f for f in self.follow_ups if (f.extent, f.cause) != (entry.extent, entry.cause)]
        if len(others) < _WAITING_MAX or entry.cause == "locked":
            self.follow_ups = [*others, entry]

    def drop_follow_ups(self, cause: str) -> None:
        self.follow_ups = [entry for entry in self.follow_ups if entry.cause != cause]
