"""Carries out one job at a time, and draws from its end the consequences for the agenda."""

from dataclasses import dataclass
from functools import partial

from scrubd.config.settings import Policy
from scrubd.core.findings import Findings, Source
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.reads import ReadResult, Way
from scrubd.core.units import HOUR_S
from scrubd.policy.decisions import Changes, Wait
from scrubd.policy.faults.examination import Ending
from scrubd.policy.faults.log import FollowUp
from scrubd.policy.faults.narrowing import BOTH_EDGES, NO_EDGES, Edges
from scrubd.policy.faults.triage import Case, Triage
from scrubd.policy.memory import Memory
from scrubd.policy.schedule.agenda import Job

_NO_CHANGES = Changes()
_UNREAD_AGAIN_S, _UNREAD_TRIES_MAX = HOUR_S, 2
# Failed probes never make a disk failing. Past a few a pass, they have a daily limit of their own.
_PROBES_ALWAYS, _PROBES_SHARE_MAX = 8, 0.5


@dataclass
class Task:
    job: Job
    case: Case
    began_s: float


class Tasks:
    """The cursor moves only when a job is done."""

    def __init__(self, memory: Memory, findings: Findings) -> None:
        self.current: Task | None = None
        self.confirmations: list[Extent] = []  # segments to read once more, in order
        self.triage = Triage(memory.geometry, memory.faults, findings, memory.strain)
        self.triage.pass_goes_on = True
        self._memory, self._findings = memory, findings
        self._fresh = RangeSet()  # found in this pass, and so not probed in it
        self._probes_in_pass = 0
        self._now_s = self._unix_s = 0.0  # of the last read

    @property
    def narrowing(self) -> bool:
        return self.current is not None and self.current.case.exam.failures > 0

    def prepare(
        self, job: Job | None, policy: Policy, now_s: float, way: Way
    ) -> Task | Wait | None:
        """Return the task for a job, or what comes first. It is `current` from its first read."""
        passes = self._memory.agenda.passes
        at_end = job is None or (job.moves_cursor and passes.left_bytes == job.extent.length)
        spent, cache = partial(self._spent, policy), self.triage.cache
        cache.piece_bytes = passes.layout.segment_bytes
        cache.is_thrifty = self._memory.agenda.sitting is None
        own = self.triage.own_case(now_s, spent, reading=job is not None, at_end=at_end)
        if isinstance(own, Case):
            return Task(Job(own.exam.piece, "follow_up"), own, now_s)
        if own or not job:
            return own
        edges = self._edges(job, policy, now_s) if self._findings.unreadable else NO_EDGES
        source: Source = "smart" if job.purpose == "hint" else "read"
        way = way if job.moves_cursor or job.purpose in ("sweep", "revisit") else Way.PLAIN
        case = self.triage.examine(job.extent, now_s, spent, edges, source, way)
        case.is_recheck = job.purpose == "recheck"
        return Task(job, case, now_s)

    def _spent(self, policy: Policy) -> bool:
        return self._memory.strain.used_share(policy.give_up_after, self._now_s) >= 1

    def _edges(self, job: Job, policy: Policy, now_s: float) -> Edges:
        memory = self._memory
        if job.purpose == "recheck":
            cost = 2 * len(self._findings.unreadable.within(job.extent))
            allowed = memory.probes.total(now_s) + cost <= max(policy.give_up_after, cost)
            return BOTH_EDGES if allowed or memory.agenda.rechecks_repaired else NO_EDGES
        if not job.moves_cursor or self._fresh.within(job.extent):
            return NO_EDGES
        limit = _PROBES_SHARE_MAX * policy.give_up_after
        if self._probes_in_pass >= _PROBES_ALWAYS and memory.probes.total(now_s) >= limit:
            return NO_EDGES
        odd = memory.agenda.passes.ended % 2 == 1
        return Edges(first=odd, last=not odd)

    def record(
        self, result: ReadResult, policy: Policy, now_s: float, unix_s: float
    ) -> Changes | None:
        task, agenda = self.current, self._memory.agenda
        assert task is not None
        self._now_s, self._unix_s = now_s, unix_s
        if result.ok:
            self.triage.note_watched(agenda.note_good_read())
        if not (result.ok or task.case.own) and task.case.exam.role == "probe":
            self._memory.probes.add(1, now_s)
            self._probes_in_pass += 1
        changes = self.triage.record(task.case, result, now_s, unix_s)
        for finding in changes.found:
            self._fresh.add(finding.extent)
            grown = agenda.has_read(finding.extent.start, now_s)
            swept = task.job.purpose == "sweep"
            agenda.note_error(finding.extent, policy, now_s, swept=swept, grown=grown)
        if task.case.exam.ending:
            self._close(task, changes, policy, now_s)
        return changes if changes != _NO_CHANGES else None

    def close_unread(self, task: Task, policy: Policy, now_s: float) -> Changes:
        """Take a task that needed no read."""
        self.triage.close(task.case, changes := Changes(), now_s, self._unix_s)
        self._close(task, changes, policy, now_s)
        return changes

    def _close(self, task: Task, changes: Changes, policy: Policy, now_s: float) -> None:
        """Take a task whose examination has ended. One that the disk broke off is done again."""
        memory, case = self._memory, task.case
        self.current = None
        if case.exam.ending is Ending.SPENT or (changes.sprang_trap and self._spent(policy)):
            memory.failing = changes.store_first = True
        elif changes.unlocked:
            memory.faults.drop_follow_ups("unread")
            memory.agenda.note_unlocked()
        elif case.follow_up and case.follow_up.cause == "unread":
            self._close_retry(case.follow_up, case.exam.ending, now_s)
        elif case.own:
            return
        elif case.exam.ending in (Ending.DONE, Ending.OTHER) or (
            task.job.purpose == "recheck" and self.triage.sprang_known_trap(case)
        ):
            self._finish(task, changes, now_s)
        if changes.ended:
            self._fresh, self._probes_in_pass = RangeSet(), 0
            self.triage.end_pass(changes, now_s, memory.agenda.passes.unread)
            memory.sleep.note_pass_end()
            memory.deadline.note_pass_end(memory.geometry.size_bytes, policy)

    def _finish(self, task: Task, changes: Changes, now_s: float) -> None:
        job, agenda, faults = task.job, self._memory.agenda, self._memory.faults
        if job.purpose == "confirm":
            del self.confirmations[0]
            return
        if job.purpose == "recheck" and task.case.edges == NO_EDGES:
            agenda.leave_unchecked(self._findings.unreadable.within(job.extent))
        if job.moves_cursor and task.case.exam.ending is Ending.OTHER:
            agenda.passes.skip(job.extent)
            faults.follow_up(FollowUp(job.extent, "unread", now_s + _UNREAD_AGAIN_S))
            changes.skipped = job.extent
        elif job.moves_cursor and faults.locked:
            agenda.passes.skip_locked(sum(part.length for part in faults.locked.within(job.extent)))
        changes.ended = agenda.finish(job, task.began_s, now_s)

    def _close_retry(self, entry: FollowUp, ending: Ending | None, now_s: float) -> None:
        if ending is Ending.DONE and not self._memory.faults.locked.within(entry.extent):
            self._memory.agenda.passes.note_read_after_all(entry.extent)
        elif ending is Ending.OTHER and entry.tries + 1 < _UNREAD_TRIES_MAX:
            again = FollowUp(entry.extent, "unread", now_s + _UNREAD_AGAIN_S, entry.tries + 1)
            self._memory.faults.follow_up(again)

    def start_pass_anew(self, way: Way) -> Changes:
        """A verification must not find in the cache what was written or read just before it."""
        if self._memory.agenda.sits_for("verify") and way is Way.PLAIN:
            self.triage.cache.demand()
        self._memory.agenda.start_pass_anew()
        self.triage.start_pass_anew()
        self._fresh, self._probes_in_pass = RangeSet(), 0
        return Changes(restarted=True)

    def abandon(self, now_s: float) -> None:
        """Drop the job under way. It is done again from its start."""
        if self.current:
            self.triage.note_broken_off(self.current.case, now_s)
        self.current = None
        self._memory.strain.settle(now_s, counts=False)
        self._memory.agenda.note_absence()
