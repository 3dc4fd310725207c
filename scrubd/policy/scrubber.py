"""The policy of one disk: given what is true now, read this range, or wait for this reason.

The caller loops: `note_use`, `next`, and after a `Read`, `record`. Time is an argument, so the
daemon, the simulator and years of a test all run this same code.
"""

import math
from dataclasses import replace

from scrubd.config.settings import Policy
from scrubd.core.findings import Finding, Findings
from scrubd.core.ranges import Extent
from scrubd.core.reads import Geometry, Outcome, ReadResult, Way, way_of
from scrubd.core.units import MINUTE_S
from scrubd.policy.decisions import Changes, Drive, Facts, Read, Wait
from scrubd.policy.faults.tasks import Task, Tasks
from scrubd.policy.health.verdict import Level
from scrubd.policy.host import Host
from scrubd.policy.idle import Gate, Use
from scrubd.policy.memory import Memory
from scrubd.policy.power.heat import COOLER_CELSIUS, Heat, limit_celsius
from scrubd.policy.power.sleep import may_be_asleep, presumed_sleeper
from scrubd.policy.power.waking import WakeControl
from scrubd.policy.schedule.agenda import Job
from scrubd.policy.schedule.order import layout_for
from scrubd.policy.schedule.pace import Pace, Phase
from scrubd.policy.schedule.sitting import SittingPhase

_HELD_POLL_S = 5.0
_READING_FOR = {
    "hint": "checking a sector that SMART has reported",
    "recheck": "retrying the known bad sectors",
    "confirm": "reading data again, for its signature or its parity",
    "follow_up": "retrying a place that failed or was slow",
    "sweep": "checking the area around a new error",
    "revisit": "revisiting the area around an earlier error",
    "hasten": "reading faster, because SMART shows a new error",
}
_FAILING = Wait("failing", "too many reads failed: copy the data off", math.inf)
_URGENT = Wait("failing", "the drive expects to fail: copy the data off", math.inf)
_WOKEN = "woken because some data has gone unread too long (wake_after)"
_BUSY = "the disk is never idle, so reading is limited by busy_share"
STANDING_BACK = "standing back, as more than busy_share of other requests had to wait for a read"
_BLIND = "queue/iostats is off, so idle time cannot be seen and busy_share limits reading"
_HOST_LIMIT = "slowed down to stay within host_speed"


class Scrubber:
    def __init__(
        self, drive: Drive, policy: Policy, memory: Memory, findings: Findings, host: Host
    ) -> None:
        self.drive = drive
        self.policy = policy
        self.memory = memory
        self.findings = findings
        self.heat = Heat()
        self.gate = Gate()
        self._host = host
        self._tasks = Tasks(memory, findings)
        self.triage = self._tasks.triage
        self._waking = WakeControl(drive.id, memory, host)
        self._host_wait_from_s: float | None = None
        self._way = Way.PLAIN  # of the passes

    @property
    def kept_up(self) -> bool:
        return self._waking.kept_up

    @property
    def left_alone(self) -> bool:
        """Whether the disk is too near failure to be read, until `scrubd resume` names it."""
        return self.memory.failing or (self.memory.urgent and not self.memory.read_anyway)

    @property
    def sleeper(self) -> bool:
        return presumed_sleeper(self.policy, self.drive, self.memory.sleep.learnt)

    @property
    def why_not_by_verify(self) -> str | None:
        return self.memory.read_with.problem(self.policy, self.drive)

    @property
    def narrowing(self) -> bool:
        return self._tasks.narrowing

    @property
    def settled(self) -> bool:
        """Whether no place that has been read still awaits a second look."""
        faults, tasks = self.memory.faults, self._tasks
        is_open = any(entry.needs_medium for entry in faults.follow_ups)
        return not (tasks.current or tasks.confirmations or faults.doubts or is_open)

    @property
    def pass_segment(self) -> Extent | None:
        """The segment that is being read, if it is read for the pass."""
        task = self._tasks.current
        return task.job.extent if task and task.job.moves_cursor else None

    @property
    def sitting_phase(self) -> SittingPhase | None:
        return sitting.phase if (sitting := self.memory.agenda.sitting) else None

    @property
    def passed_bytes(self) -> int:
        """How far the pass has come. One that is about to start anew counts for nothing."""
        left_bytes = self.memory.agenda.passes.left_bytes
        return 0 if self.sitting_phase == "starting" else self.memory.layout.size_bytes - left_bytes

    def pace(self, now_s: float) -> tuple[Phase, Pace]:
        phase = self.memory.agenda.phase(now_s)
        return phase, self.memory.agenda.pace(self.policy, phase)

    def may_be_asleep(self, now_s: float, *, suspended: bool) -> bool:
        policy, sleep = self.policy, self.memory.sleep
        up, learnt = sleep.spinning(now_s, policy), sleep.learnt
        return may_be_asleep(policy, self.drive, seen_up=up, suspended=suspended, learnt=learnt)

    def next(self, facts: Facts) -> Read | Wait | Changes:
        """Decide. Changes come instead where a job needed no read, all of it being known bad."""
        now_s = facts.now_s
        agenda = self.memory.agenda
        self.triage.cache.drives = self.drive.caches
        self._way = self.memory.read_with.way(self.policy, self.drive, needs_data=facts.needs_data)
        agenda.accrue(self.policy, now_s, facts.week_s)
        self.memory.sleep.expire_ride(now_s, self.policy)
        self.memory.deadline.note_pace(agenda.pass_time_s(self.policy, now_s))
        if (review_in_s := self.triage.review_in_s(now_s)) <= 0:
            self.triage.review(changes := Changes(), now_s)
            return changes
        task: Task | Wait | Changes | None = self._stand_down(facts)
        if task is None and self.sleeper:
            task = self._sleepers_task(now_s)
        else:
            self.let_go()
            task = task or self._task(now_s, None)
        if isinstance(task, Changes):
            return task
        if isinstance(task, Wait):
            self._host_wait_from_s = None
            sooner = review_in_s < task.wait_s
            return task._replace(wait_s=review_in_s, open_ended=True) if sooner else task
        if task.case.exam.ending:
            return self._tasks.close_unread(task, self.policy, now_s)
        return self._wait_for_turn(task, facts) or self._begin(task, now_s)

    def record(self, result: ReadResult, now_s: float, unix_s: float) -> Changes | None:
        """Take the result of the read that `next` asked for."""
        task, memory = self._tasks.current, self.memory
        assert task is not None
        cost_s = self.gate.note_read(result.duration_s, now_s, self.policy)
        if way_of(task.case.exam.wanted) is Way.VERIFY and memory.read_with.note_answer(result):
            self._tasks.abandon(now_s)
            if result.verify_faked:
                memory.note_pass_unread()
            return Changes(store_first=True)
        if result.outcome is Outcome.OK and task.job.moves_cursor:
            memory.deadline.note_read(result.extent.length, cost_s)
            is_riding = self.sleeper and not self.kept_up
            if is_riding and not (result.disturbed or self.findings.weak.within(result.extent)):
                memory.sleep.note_read_time(result.duration_s, now_s)
        memory.sleep.note_own_read(now_s)
        changes = self._tasks.record(result, self.policy, now_s, unix_s)
        if changes and changes.weak:
            memory.sleep.take_back_stop(memory.sleep.used_s)
        if changes and changes.trouble:
            self.let_go()
        return changes

    def stopped(self, now_s: float) -> Wait | None:
        """Return the wait of a disk that is failing or paused."""
        if self.left_alone:
            return _FAILING if self.memory.failing else _URGENT
        return self.pause_left(now_s)

    def pause_left(self, now_s: float) -> Wait | None:
        memory, sitting = self.memory, self.memory.agenda.sitting
        if memory.paused and not (sitting and sitting.lifts_pause):
            if memory.paused_until_s is None:
                return Wait("paused", "paused until you run `scrubd resume`", math.inf)
            if now_s < memory.paused_until_s:
                return Wait("paused", "paused by `scrubd pause`", memory.paused_until_s - now_s)
        return None

    def _stand_down(self, facts: Facts) -> Wait | None:
        memory, now_s = self.memory, facts.now_s
        if stopped := self.stopped(now_s):
            return stopped
        if memory.paused_until_s is not None and now_s >= memory.paused_until_s:
            memory.paused = False
        if facts.retry_in_s:
            return Wait("resting", "waiting to try again", facts.retry_in_s)
        if facts.hold:
            return Wait("held", facts.hold, _HELD_POLL_S, open_ended=True)
        closed_s = self.policy.hours.closed_for_s(facts.week_s)
        if closed_s and not (memory.agenda.requested or memory.faults.is_awaited):
            return Wait("held", "outside the allowed hours", closed_s)
        limit = limit_celsius(self.policy, flash=self.drive.flash)
        if limit is not None and self.heat.follow(limit, now_s):
            reason = (
                f"{self.heat.celsius:.0f} C is too hot; resumes at {limit - COOLER_CELSIUS:.0f} C"
            )
            return Wait("hot", reason, MINUTE_S, open_ended=True)
        return None

    def _sleepers_task(self, now_s: float) -> Task | Wait | Changes:
        if self.triage.just_dropped(now_s):
            self.memory.sleep.note_spinning(now_s)  # the kernel has read it, to attach it anew
        looks_again = self.triage.awaits_second_look
        unsettled = self.narrowing or bool(self._tasks.confirmations) or looks_again
        lead_s = self._waking.lead_s(self.policy, now_s, narrowing=unsettled)
        if isinstance(lead_s, Wait):
            return lead_s
        task = self._task(now_s, lead_s)
        if isinstance(task, Wait) and not (self.kept_up or self.triage.report_wanted_s):
            return self._waking.leave_alone(self.policy, now_s)
        return task

    def _task(self, now_s: float, lead_s: float | None) -> Task | Wait | Changes:
        if self._tasks.current:
            return self._tasks.current
        agenda = self.memory.agenda
        if agenda.is_in("starting"):
            return self._tasks.start_pass_anew(self._way)
        if agenda.passes.step == 0:
            self._take_layout()
        doubted = next(iter(self._tasks.confirmations), None)
        job = Job(doubted, "confirm") if doubted else agenda.next_job(self.policy, now_s, lead_s)
        wanted = job if isinstance(job, Job) else None
        if task := self._tasks.prepare(wanted, self.policy, now_s, self._way):
            return task
        assert not isinstance(job, Job)
        rest_s = min(job, self.triage.own_case_in_s(now_s))
        if agenda.sits_for("verify"):
            return Wait("resting", "finishing its verification", rest_s, open_ended=True)
        return Wait("resting", self._progress(now_s), rest_s)

    def _progress(self, now_s: float) -> str:
        agenda = self.memory.agenda
        if agenda.phase(now_s) == "accelerated":
            return _READING_FOR["sweep" if self.findings.unreadable else "hasten"]
        if agenda.behind:
            return "catching up on its schedule"
        after_error = agenda.pass_pace(self.policy, now_s).limit == "rate.after_error"
        return "on the faster schedule that follows an error" if after_error else "on schedule"

    def _wait_for_turn(self, task: Task, facts: Facts) -> Wait | None:
        now_s = facts.now_s
        if task.case.exam.pressing:
            return None
        brief = task.job.purpose == "recheck" or self.memory.faults.is_awaited
        hurried = self.memory.agenda.hurried
        if wait_s := self.gate.wait_s(
            now_s, self.policy, blind=facts.blind, brief=brief, hurried=hurried
        ):
            self._host_wait_from_s = None
            return Wait("yielding", self._yielding_reason(facts), wait_s)
        if way_of(task.case.exam.wanted) is Way.VERIFY:  # which puts no data on any bus
            return None
        length_bytes, first = task.case.exam.wanted.length, self.memory.agenda.urgent
        if wait_s := self._host.turn_in_s(self.drive.id, length_bytes, now_s, first=first):
            if self._host_wait_from_s is None:
                self._host_wait_from_s = now_s
            return Wait("reading", _HOST_LIMIT, wait_s)
        return None

    def _yielding_reason(self, facts: Facts) -> str:
        if self.gate.sharing:
            return _BLIND if facts.blind else _BUSY
        return STANDING_BACK if self.gate.standing_back else "waiting for other I/O to finish"

    def _begin(self, task: Task, now_s: float) -> Read:
        memory = self.memory
        self._tasks.current = task
        if self.sleeper:
            memory.sleep.count_wake(now_s, self.policy)
        if self._host_wait_from_s is not None:
            memory.deadline.note_read(0, now_s - self._host_wait_from_s)
            self._host_wait_from_s = None
            return Read(task.case.exam.wanted, _HOST_LIMIT)
        return Read(task.case.exam.wanted, self._reason(task, now_s))

    def _reason(self, task: Task, now_s: float) -> str:
        agenda, job = self.memory.agenda, task.job
        if self.gate.sharing:
            return _BUSY
        if task.case.empties_cache:
            return "reading elsewhere, so that the drive's cache cannot answer for the medium"
        if job.purpose in _READING_FOR:
            return _READING_FOR[job.purpose]
        if agenda.sits_for("verify"):
            return "reading the whole disk, as `scrubd verify` asked"
        if agenda.hurried:
            return "finishing the pass, as `scrubd now` asked"
        if self.sleeper:
            return _WOKEN if self.kept_up else "reading while the disk is spinning anyway"
        return self._progress(now_s)

    def _take_layout(self) -> None:
        """A new order, segment or region applies between passes."""
        agenda = self.memory.agenda
        layout = layout_for(self.policy, self.memory.geometry)
        if agenda.passes.step == 0 and layout != agenda.passes.layout:
            agenda.relayout(layout)

    def configure(self, policy: Policy, now_s: float, week_s: float) -> None:
        self.memory.agenda.accrue(self.policy, now_s, week_s)
        self.policy = policy
        self.memory.read_with.note_policy(policy)

    def let_go(self) -> None:
        self._waking.let_go()

    def note_arrival(self, drive: Drive, policy: Policy) -> None:
        """The time that the disk was away falls due by its own policy."""
        self.policy = policy
        if drive.flash:
            self.memory.sleep.learnt = None  # it sleeps only while it is suspended

    def note_departure(self, now_s: float) -> None:
        self.abandon(now_s)
        self.memory.sleep.end_ride()

    def note_spinning(self, now_s: float) -> None:
        self.memory.sleep.note_spinning(now_s)

    def note_standby(self) -> None:
        self.memory.sleep.note_standby()

    def note_wear(self, power_on_hours: int | None, now_s: float, *, new_crc_errors: bool) -> None:
        self.memory.agenda.power_on_hours = power_on_hours
        if new_crc_errors:
            self.memory.faults.link.note_crc_errors(now_s)

    def note_hints(self, offsets_bytes: list[int]) -> None:
        self.memory.agenda.note_hints(offsets_bytes)

    def note_use(self, use: Use, now_s: float) -> None:
        self.gate.note_use(use, now_s, self.policy)
        if use.wrote:
            self.triage.cache.note_others_write()
        if use.read or use.wrote:
            self.memory.sleep.note_use(now_s, self.policy, sleeper=self.sleeper)

    def note_geometry(self, geometry: Geometry, now_s: float) -> None:
        """Take the disk's shape after it was opened. A resized disk starts its pass anew."""
        before, self.memory.geometry = self.memory.geometry, geometry
        if geometry != before:
            self._tasks.abandon(now_s)
            self.triage.note_geometry(geometry)
        if not geometry.has_shape_of(before):
            self._tasks.confirmations.clear()
            self.memory.agenda.relayout(layout_for(self.policy, geometry))

    def note_drive_sectors(self, physical_bytes: int | None) -> None:
        """Take their size as SMART gives it, which the kernel may not have been told."""
        self.triage.note_geometry(self.memory.geometry.with_sectors_of(physical_bytes))

    def note_smart_error(self, offsets_bytes: list[int], now_s: float, week_s: float) -> bool:
        """Say whether the error is new, which it is not if all its addresses are known bad."""
        agenda, sector_bytes = self.memory.agenda, self.memory.geometry.logical_bytes
        new = [at for at in offsets_bytes if at not in self.findings.unreadable]
        agenda.accrue(self.policy, now_s, week_s)
        agenda.note_hints(new)
        for at in reversed(new):
            agenda.note_error(Extent(at, at + sector_bytes), self.policy, now_s)
        if not offsets_bytes:
            agenda.note_error(None, self.policy, now_s)
        return bool(new) or not offsets_bytes

    def adopt(
        self, findings: list[Finding], now_s: float, unix_s: float, *, whole: bool
    ) -> Changes:
        """Take what a scan has found. If it read the `whole` disk, there is no acceleration."""
        agenda, changes = self.memory.agenda, Changes()
        for finding in findings:
            self.triage.adopt(finding, changes, unix_s)
        policy = replace(self.policy, accelerate_for_s=None) if whole else self.policy
        for finding in changes.found:
            grown = agenda.has_read(finding.extent.start, now_s)
            agenda.note_error(finding.extent, policy, now_s, grown=grown)
        return changes

    def abandon(self, now_s: float) -> None:
        """The disk went away, or would not open, between two reads."""
        self._tasks.abandon(now_s)
        self.let_go()

    def pause(self, until_s: float | None) -> None:
        self.memory.paused, self.memory.paused_until_s = True, until_s
        if sitting := self.memory.agenda.sitting:
            sitting.lifts_pause = False

    def resume(self, *, even_if_failing: bool = True) -> None:
        """End a pause, and give a failing disk a new allowance of failed reads."""
        memory = self.memory
        memory.paused = False
        memory.read_anyway |= memory.urgent and even_if_failing
        if memory.failing and even_if_failing:
            self.memory.failing = False
            self.memory.strain.renew()

    def note_health(self, level: Level) -> None:
        memory = self.memory
        memory.agenda.damaged, memory.urgent = level != "ok", level == "urgent"
        memory.read_anyway &= memory.urgent

    def confirm(self, segment: Extent) -> None:
        """Read a segment once more, before anything else, but without waking the disk for it."""
        if segment.end <= self.memory.geometry.size_bytes:
            self._tasks.confirmations.append(segment)

    def may_read_again(self, now_s: float) -> bool:
        """Say whether to `confirm` segments that can wait. They must not keep a sleeper up."""
        sleep = self.memory.sleep
        if self._tasks.confirmations:
            return False
        if self.memory.agenda.sitting or not self.sleeper:
            return True
        ride_s = min(sleep.ride_s_max or math.inf, self.policy.linger_s)
        return sleep.spinning(now_s, self.policy) and now_s - sleep.used_s < ride_s

    def hurry(self) -> None:
        self.memory.agenda.begin_sitting("now", anew=False)
        self.triage.hasten()

    def end_hurry(self) -> bool:
        """Say whether `scrubd now` was waiting for this pass."""
        was_hurried = self.memory.agenda.hurried
        self.memory.agenda.end_sitting("now")
        return was_hurried

    def begin_verifying(self) -> None:
        self.memory.agenda.begin_sitting("verify", anew=True)
        self.triage.hasten()

    def end_verifying(self) -> None:
        self.memory.agenda.end_sitting("verify")

    def recheck(self, extents: list[Extent], *, repaired: bool = False) -> None:
        self.memory.agenda.recheck(extents, repaired=repaired)
