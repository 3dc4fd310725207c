"""What to read next on one disk, and when it falls due.

In order of urgency: addresses that SMART or a user named, the surroundings of a new error,
revisits, the rest of an accelerated sweep, and the pass.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from scrubd.config.settings import Policy
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import DAY_S, WEEK_S
from scrubd.policy.schedule.acceleration import Acceleration, Sweep
from scrubd.policy.schedule.order import Layout
from scrubd.policy.schedule.pace import BURSTS_PER_PASS, LONG_AGO_S, Pace, Pacer, Phase, pace_for
from scrubd.policy.schedule.passes import Passes, PassRecord
from scrubd.policy.schedule.revisits import Revisits
from scrubd.policy.schedule.sitting import Cause, Sitting, SittingPhase

YOUNG_HOURS = 60 * 24
AFTER_ERROR_S = 180 * DAY_S
_DEGRADING_DAYS, _DEGRADING_WITHIN_DAYS = 3, 30
_HINTS_MAX = 64
_WATCHED_GAP_S_MAX = WEEK_S  # between two reads; no pace rests for longer

Purpose = Literal[
    "hint", "recheck", "sweep", "revisit", "hasten", "extra", "pass", "confirm", "follow_up"
]


class Job(NamedTuple):
    """One segment to read. `hasten` is the pass at the accelerated rate, `extra` with no pace."""

    extent: Extent
    purpose: Purpose

    @property
    def moves_cursor(self) -> bool:
        return self.purpose in ("pass", "extra", "hasten")


@dataclass
class Agenda:
    passes: Passes
    accrued_s: float
    pacer: Pacer = field(default_factory=Pacer)
    acceleration: Acceleration = field(default_factory=Acceleration)
    revisits: Revisits = field(default_factory=Revisits)
    hints: list[int] = field(default_factory=list)
    rechecks: RangeSet = field(default_factory=RangeSet)
    rechecks_repaired: bool = False  # they have just been read well, so no limit applies
    rechecks_left: int = 0  # ranges that the last recheck left out, to spare the drive
    recheck_from_bytes: int = 0  # the first of those, at which the next one starts
    sitting: Sitting | None = None
    last_error_s: float = LONG_AGO_S
    error_days: list[int] = field(default_factory=list)
    power_on_hours: int | None = None
    damaged: bool = False  # by its verdict, so that it is read at least at `rate.after_error`
    unwatched_s: float = 0.0  # the part of the time until `accrued_s` that is not `watched_s`
    degrading_until_s: float = LONG_AGO_S  # by `watched_s`
    _last_read_s: float = LONG_AGO_S
    _recheck_start_bytes: int = 0
    _paces: dict[tuple[Phase, bool], Pace] = field(default_factory=dict)
    _paces_for: tuple[Policy, Layout] | None = None

    @property
    def urgent(self) -> bool:
        """There is work for which a sleeping disk is kept up."""
        return bool(self.acceleration.sweep or self.hints or self.requested)

    @property
    def requested(self) -> bool:
        """A user is waiting for this work."""
        return bool(self.rechecks or (self.sitting and self.sitting.is_requested))

    @property
    def hurried(self) -> bool:
        """A user is waiting for the end of this pass."""
        return bool(self.sitting and self.sitting.is_requested and not self.is_in("finishing"))

    def sits_for(self, cause: Cause) -> bool:
        return self.sitting is not None and self.sitting.cause == cause

    def is_in(self, phase: SittingPhase) -> bool:
        return self.sitting is not None and self.sitting.phase == phase

    def begin_sitting(self, cause: Cause, *, anew: bool) -> None:
        if cause == "verify" or not self.sits_for("verify"):
            phase: SittingPhase = "starting" if anew or self.is_in("starting") else "reading"
            self.sitting = Sitting(cause, phase, lifts_pause=cause == "verify")

    def end_sitting(self, cause: Cause) -> None:
        """What is left of the pass goes on at its usual pace."""
        if self.sits_for(cause):
            self.sitting = None

    @property
    def behind(self) -> bool:
        return self.pacer.owed_bytes > self._burst_bytes

    @property
    def watched_s(self) -> float:
        """The clock by which evidence ages. It runs only while the disk is being scrubbed.

        Time on a shelf, in a long pause or with the daemon down shows nothing about a disk.
        """
        return self.accrued_s - self.unwatched_s

    def note_good_read(self) -> float:
        """Return the time since the last one, if the disk was watched meanwhile."""
        gap_s, self._last_read_s = self.accrued_s - self._last_read_s, self.accrued_s
        watched_s = gap_s if gap_s <= _WATCHED_GAP_S_MAX else 0.0
        self.unwatched_s -= watched_s
        return watched_s

    def note_absence(self) -> None:
        self._last_read_s = LONG_AGO_S

    def phase(self, now_s: float) -> Phase:
        sweep = self.acceleration.sweep
        return "accelerated" if sweep and now_s < sweep.until_s else self.pass_phase(now_s)

    def pass_phase(self, now_s: float) -> Phase:
        if now_s < self.last_error_s + AFTER_ERROR_S:
            return "after_error"
        young = self.power_on_hours is not None and self.power_on_hours < YOUNG_HOURS
        return "young" if young else "normal"

    def degrading(self, now_s: float) -> bool:
        return self._degrading_for_s(now_s) > 0 or self.watched_s < self.degrading_until_s

    def _degrading_for_s(self, now_s: float) -> float:
        """Return how long there will still be enough days with errors in the last month."""
        if len(self.error_days) < _DEGRADING_DAYS:
            return 0.0
        return (self.error_days[-_DEGRADING_DAYS] + _DEGRADING_WITHIN_DAYS) * DAY_S - now_s

    def _keep_degrading(self) -> None:
        """The calendar says when it begins, but it ends only after that much watching."""
        left_s = self._degrading_for_s(self.accrued_s)
        if left_s > 0 and self.error_days[-1] * DAY_S <= self.accrued_s:
            self.degrading_until_s = max(self.degrading_until_s, self.watched_s + left_s)

    def pace(self, policy: Policy, phase: Phase) -> Pace:
        layout = self.passes.layout
        kept_for = self._paces_for
        if not kept_for or kept_for[0] is not policy or kept_for[1] is not layout:
            self._paces, self._paces_for = {}, (policy, layout)
        key = (phase, not self.passes.ended)
        if key not in self._paces:
            self._paces[key] = pace_for(policy, layout.size_bytes, *key)
        if self.damaged and phase in ("young", "normal"):
            after_error = self.pace(policy, "after_error")
            return max(self._paces[key], after_error, key=lambda pace: pace.bytes_per_s)
        return self._paces[key]

    def pass_pace(self, policy: Policy, now_s: float) -> Pace:
        return self.pace(policy, self.pass_phase(now_s))

    def sweep_left_s(self, policy: Policy, now_s: float) -> float:
        """Return the longest that acceleration may yet hold the pass up."""
        if not (sweep := self.acceleration.sweep):
            return 0.0
        return min(max(sweep.until_s - now_s, 0), self.pace(policy, "accelerated").pass_s)

    def pass_time_s(self, policy: Policy, now_s: float) -> float:
        return self.pass_pace(policy, now_s).pass_s + self.sweep_left_s(policy, now_s)

    def accrue(self, policy: Policy, now_s: float, week_s: float) -> None:
        """Let the time since the last call make bytes due."""
        self._keep_degrading()
        since_s, self.accrued_s = self.accrued_s, max(now_s, self.accrued_s)
        self.unwatched_s += self.accrued_s - since_s  # until a read shows otherwise
        if sweep := self.acceleration.sweep:
            swept_s = max(min(now_s, sweep.until_s) - since_s, 0)
            allowed_s = policy.hours.allowed_s(week_s - (now_s - since_s - swept_s), swept_s)
            sweep.pacer.owed_bytes += allowed_s * self.pace(policy, "accelerated").bytes_per_s
            since_s += swept_s  # the pass stands still meanwhile, and owes nothing for it
        allowed_s = policy.hours.allowed_s(week_s, max(now_s - since_s, 0))
        due_bytes = allowed_s * self.pass_pace(policy, now_s).bytes_per_s
        # Lost time is made up within its own pass, and never by the next.
        self.pacer.owed_bytes = min(self.pacer.owed_bytes + due_bytes, self.passes.left_bytes)
        if not self.acceleration.settle(self.passes.layout, now_s) and self.is_in("finishing"):
            self.end_sitting("now")

    def next_job(self, policy: Policy, now_s: float, lead_s: float | None = None) -> Job | float:
        """Return what to read, or how long to rest.

        A sleeper gives `lead_s`, how far its pass may run ahead. It owes its first pass at once.
        """
        layout = self.passes.layout
        if self.hints:
            return Job(layout.segment_at(self.hints[0]), "hint")
        if self.rechecks:
            ahead = self.rechecks.within(Extent(self._recheck_start_bytes, layout.size_bytes))
            return Job(layout.segment_at((ahead or list(self.rechecks))[0].start), "recheck")
        if self.sits_for("verify"):  # which comes by the surroundings of every error anyway
            return Job(self.passes.next_in_sitting, "extra") if self.hurried else math.inf
        sweep = self.acceleration.settle(layout, now_s)
        job = (
            self._sweep_job(sweep, policy, now_s)
            if sweep
            else self._pass_job(policy, now_s, lead_s)
        )
        if not policy.revisit or (isinstance(job, Job) and sweep and sweep.piece_is_near):
            return job
        revisit_s = self.revisits.due_in_s(layout, now_s)
        if self.revisits.left:
            return Job(layout.segment_at(self.revisits.left.start), "revisit")
        return job if isinstance(job, Job) else min(job, revisit_s)

    def _sweep_job(self, sweep: Sweep, policy: Policy, now_s: float) -> Job | float:
        speed = self.pace(policy, "accelerated").bytes_per_s
        if not self.sits_for("now") and (
            rest_s := sweep.pacer.rest_s(now_s, speed, self._burst_bytes)
        ):
            return min(rest_s, sweep.until_s - now_s)
        if sweep.piece:
            return Job(self.passes.layout.segment_at(sweep.piece.start), "sweep")
        passes = self.passes
        return Job(passes.next_in_sitting if self.hurried else passes.next_extent, "hasten")

    def _pass_job(self, policy: Policy, now_s: float, lead_s: float | None) -> Job | float:
        if self.hurried or lead_s == math.inf:
            return Job(self.passes.next_in_sitting, "extra")
        if lead_s is not None and not self.passes.ended:
            return Job(self.passes.next_extent, "extra")
        pace = self.pass_pace(policy, now_s)
        lead_bytes = (
            None if lead_s is None else self.passes.layout.size_bytes * lead_s / pace.pass_s
        )
        rest_s = self.pacer.rest_s(now_s, pace.bytes_per_s, self._burst_bytes, lead_bytes)
        return rest_s or Job(self.passes.next_extent, "pass")

    @property
    def _burst_bytes(self) -> int:
        layout = self.passes.layout
        return -(-layout.steps // BURSTS_PER_PASS) * layout.segment_bytes

    def _spend(self, purpose: Purpose, length_bytes: int) -> None:
        if purpose == "pass":
            self.pacer.spend(length_bytes)
        else:
            self.pacer.owed_bytes = max(self.pacer.owed_bytes - length_bytes, -self._burst_bytes)

    def finish(self, job: Job, began_s: float, now_s: float) -> PassRecord | None:
        """Take a job off the agenda. Returns a record if that ended the pass."""
        extent, purpose = job
        if purpose == "hint":
            self.hints = [at for at in self.hints if not extent.start <= at < extent.end]
        elif purpose == "recheck":
            self.rechecks.remove(extent)
        elif purpose == "revisit":
            self.revisits.note_read(extent)
        elif purpose in ("pass", "extra"):
            self._spend(purpose, extent.length)
        else:
            self.acceleration.note_read(extent, now_s, in_order=purpose == "hasten")
        if not job.moves_cursor:
            return None
        if record := self.passes.advance(extent, began_s, now_s):
            self._finish_sitting()
            self.pacer.owed_bytes = min(self.pacer.owed_bytes, -self._burst_bytes)
            self.pacer.burst_left_bytes = 0
        return record

    def _finish_sitting(self) -> None:
        if not (sitting := self.sitting) or sitting.phase == "starting":
            return  # its own pass is yet to come
        if sitting.cause == "verify":
            sitting.phase, self.acceleration.sweep = "finishing", None
        elif sitting.cause == "now" and self.acceleration.sweep:
            sitting.phase = "finishing"
        else:
            self.sitting = None

    def has_read(self, offset_bytes: int, now_s: float) -> bool:
        """Say whether a pass has come by a place, or acceleration has been over the whole disk."""
        passes = self.passes
        return passes.has_read(offset_bytes) or not self.acceleration.allowed(passes.layout, now_s)

    def note_error(
        self,
        error: Extent | None,
        policy: Policy,
        now_s: float,
        *,
        swept: bool = False,
        grown: bool = True,
    ) -> None:
        """React to a new error, which has no address if only SMART knows of it.

        It has `grown` if its place once read well. What a first pass meets may be years old.
        """
        layout = self.passes.layout
        self.last_error_s = now_s
        if grown:
            self.error_days = sorted({*self.error_days, int(now_s // DAY_S)})[-_DEGRADING_DAYS:]
        if policy.accelerate_for_s:
            until_s = now_s + policy.accelerate_for_s
            self.acceleration.start(error.start if error else None, layout, until_s, swept)
        if error and policy.revisit:
            self.revisits.add(error, layout, now_s)

    def recheck(self, extents: list[Extent], *, repaired: bool) -> None:
        self.rechecks_repaired, self.rechecks_left = repaired, 0
        self._recheck_start_bytes = self.recheck_from_bytes
        for extent in extents:
            self.rechecks.add(self.passes.layout.segments_round(extent))

    def leave_unchecked(self, ranges: list[Extent]) -> None:
        if ranges and not self.rechecks_left:
            self.recheck_from_bytes = ranges[0].start
        self.rechecks_left += len(ranges)

    def note_unlocked(self) -> None:
        """Start again if this pass has mostly skipped what was locked, and catch up."""
        passes = self.passes
        covered_bytes = passes.layout.size_bytes - passes.left_bytes
        if not passes.completed or 2 * passes.unread_bytes > covered_bytes:
            passes.restart(passes.layout)
        if not passes.completed:
            passes.ended = 0  # this is its first pass after all
        self.pacer = Pacer(owed_bytes=passes.left_bytes)

    def start_pass_anew(self) -> None:
        """What the pass had read is owed again, so that it ends in time if the sitting does not."""
        assert self.sitting
        passes, self.sitting.phase = self.passes, "reading"
        self.end_sitting("recovery")
        self.pacer.owed_bytes += passes.layout.size_bytes - passes.left_bytes
        passes.restart(passes.layout)

    def note_hints(self, offsets_bytes: list[int]) -> None:
        self.hints = list(dict.fromkeys([*offsets_bytes, *self.hints]))[:_HINTS_MAX]

    def relayout(self, layout: Layout) -> None:
        """Start the pass anew, and drop whatever lies past the end of a disk that has shrunk."""
        self.passes.restart(layout)
        self.hints = [at for at in self.hints if at < layout.size_bytes]
        self.rechecks = RangeSet.of(self.rechecks.within(Extent(0, layout.size_bytes)))
        self.revisits.left = None
        if sweep := self.acceleration.sweep:
            sweep.piece, sweep.covered = None, RangeSet()
