"""Carries out one job: its reads, and what they mean for the findings and the agenda."""

from dataclasses import dataclass

from scrubd.config.settings import Policy
from scrubd.core.findings import Findings, Source
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.reads import Outcome, ReadResult
from scrubd.policy.decisions import Changes
from scrubd.policy.faults.narrowing import (
    BOTH_EDGES,
    NO_EDGES,
    OTHER_TRIES_MAX,
    Edges,
    Ending,
    Examination,
)
from scrubd.policy.memory import Memory, Retry
from scrubd.policy.schedule.agenda import Job
from scrubd.policy.window_sum import WindowSum
from scrubd.units import DAY_S, HOUR_S

_NO_CHANGES = Changes()
_OTHER_APART_S = HOUR_S
# Failed probes never make a disk failing. Past a few a pass, they have a daily limit of their own.
_PROBES_ALWAYS, _PROBES_SHARE_MAX = 8, 0.5


@dataclass
class Task:
    job: Job
    examination: Examination
    began_s: float
    failed: bool = False


class Tasks:
    """The reading of one disk, a job at a time. The cursor moves only when a job is done."""

    def __init__(self, memory: Memory, findings: Findings) -> None:
        self.current: Task | None = None
        self.confirmations: dict[Extent, None] = {}  # segments to read once more, in order
        self._memory = memory
        self._findings = findings
        self._fresh = RangeSet()  # found in this pass, and so not probed in it
        self._last_good_bytes: int | None = None
        self._probes, self._probes_in_pass = WindowSum(DAY_S), 0
        self._now_s = 0.0

    @property
    def narrowing(self) -> bool:
        return self.current is not None and self.current.failed

    def prepare(self, job: Job, policy: Policy, now_s: float) -> Task:
        """Return the task for a job. It becomes `current` only with its first read."""
        examination = Examination(
            job.extent,
            self._memory.geometry,
            self._findings.unreadable,
            edges=self._edges(job, policy, now_s) if self._findings.unreadable else NO_EDGES,
            spent=lambda: self._memory.strain.used_share(policy.give_up_after, self._now_s) >= 1,
            last_good_bytes=self._last_good_bytes,
        )
        return Task(job, examination, now_s)

    def _edges(self, job: Job, policy: Policy, now_s: float) -> Edges:
        if job.purpose == "recheck":
            return BOTH_EDGES
        if not job.moves_cursor or self._fresh.within(job.extent):
            return NO_EDGES
        limit = _PROBES_SHARE_MAX * policy.give_up_after
        if self._probes_in_pass >= _PROBES_ALWAYS and self._probes.total(now_s) >= limit:
            return NO_EDGES
        odd = self._memory.agenda.passes.ended % 2 == 1
        return Edges(first=odd, last=not odd)

    def record(
        self, result: ReadResult, policy: Policy, now_s: float, unix_s: float
    ) -> Changes | None:
        task = self.current
        assert task is not None
        examination, outcome, changes = task.examination, result.outcome, Changes()
        self._now_s = now_s
        if outcome is Outcome.OK:
            self._last_good_bytes = examination.wanted.start
        elif examination.probing:
            self._probes.add(1, now_s)
            self._probes_in_pass += 1
        elif outcome is Outcome.BAD:
            task.failed = True
            self._memory.strain.hold(result.duration_s)
        examination.record(outcome)
        if examination.found:
            self._take_damage(task, changes, policy, now_s, unix_s)
        if examination.ending:
            self.close(task, changes, policy, now_s)
        return changes if changes != _NO_CHANGES else None

    def _take_damage(
        self, task: Task, changes: Changes, policy: Policy, now_s: float, unix_s: float
    ) -> None:
        purpose = task.job.purpose
        source: Source = "smart" if purpose == "hint" else "read"
        self._memory.strain.settle(now_s, counts=True)
        for damage in task.examination.found:
            self._fresh.add(damage.extent)
            changes.found += self._findings.add(damage, "unreadable", source, unix_s)
        task.examination.found.clear()
        for finding in changes.found:
            self._memory.agenda.note_error(finding.extent, policy, now_s, swept=purpose == "sweep")

    def close(self, task: Task, changes: Changes, policy: Policy, now_s: float) -> None:
        """Draw the conclusions of a task whose examination has ended."""
        memory, ending = self._memory, task.examination.ending
        self.current = None
        if self._findings.unreadable:
            for extent in task.examination.good:
                changes.healed += self._findings.heal(extent, "unreadable")
        memory.strain.settle(now_s, counts=ending not in (Ending.GONE, Ending.DEAD))
        if ending is Ending.SPENT:
            memory.failing = True
        elif ending in (Ending.GONE, Ending.DEAD):
            changes.trouble = "missing" if ending is Ending.GONE else "unusable"
        elif ending is Ending.DONE or self._gives_up_on(task.job, changes, now_s):
            if task.job.moves_cursor:
                memory.retry = None
            if task.job.purpose == "confirm":
                self.confirmations.pop(task.job.extent, None)
            else:
                changes.ended = memory.agenda.finish(task.job, task.began_s, now_s)
        if changes.ended:
            self._fresh, self._probes_in_pass = RangeSet(), 0
            memory.sleep.note_pass_end()
            memory.deadline.note_pass_end(memory.geometry.size_bytes, policy)

    def _gives_up_on(self, job: Job, changes: Changes, now_s: float) -> bool:
        """After an error that is not the medium's: wait and try again, or move on without it."""
        if not job.moves_cursor:
            return True  # the pass will come by
        memory, passes = self._memory, self._memory.agenda.passes
        tries = 1 + (memory.retry.tries if memory.retry else 0)
        # Next to a range that is unread already, two hours of waiting would teach nothing new.
        expected = passes.unread.within(Extent(job.extent.start - 1, job.extent.end + 1))
        if tries < OTHER_TRIES_MAX and not expected:
            memory.retry = Retry(tries, now_s + _OTHER_APART_S)
            return False
        passes.skip()
        changes.skipped = job.extent
        return True

    def abandon(self, now_s: float) -> None:
        """Drop the job under way. It is done again from its start."""
        self.current = None
        self._memory.strain.settle(now_s, counts=False)
