"""Decides what a disk's failed and slow reads mean, alike for the daemon and for `scan`.

A place that fails again while others read is unreadable (`narrowing`). One that takes the disk down
with it is a trap (`traps`). One that fails and then reads, or stays slow (`timing`), is weak,
unless the cable is to blame (`link`). A wide stretch that the drive does not own up to is locked.
Neither a quick read nor one that works again counts if the drive's `cache` may have answered it.
"""

import errno
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from scrubd.core.findings import Damage, Finding, Findings, Source
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.reads import Geometry, Outcome, ReadResult, Way
from scrubd.core.units import HOUR_S, MINUTE_S
from scrubd.policy.decisions import Changes, Trouble, Wait
from scrubd.policy.faults.cache import DriveCache
from scrubd.policy.faults.examination import Ending, Examination, timed_out
from scrubd.policy.faults.failure_budget import FailureBudget
from scrubd.policy.faults.locks import probe_lock
from scrubd.policy.faults.log import FaultLog, FollowUp
from scrubd.policy.faults.narrowing import BOTH_EDGES, NO_EDGES, Edges, Narrowing
from scrubd.policy.faults.timing import Round, Timing
from scrubd.policy.faults.traps import BETWEEN_TRIES_PAUSE_S
from scrubd.policy.faults.weak_places import WeakPlaces
from scrubd.policy.schedule.pace import LONG_AGO_S

_FRESH_S = 5.0  # a good read vouches for the link this long
_RESET_S_MAX, _RESET_POLL_S = 10.0, 1.0
_OUTAGE_S_MAX, _OUTAGE_POLL_S = 3 * MINUTE_S, 2.0
_LINK_TEST_EVERY_S = HOUR_S
_TRAP_COSTS_READS = 7
# A few timeouts within ten minutes have the kernel slow the link for good.
_REST_PER_TIMEOUT, _REST_S_MAX = 2, 10 * MINUTE_S
_SLOW_AGAIN_S, _DISTURBED_TRIES_MAX = 5.0, 2
_RELAPSE_AGAIN_S = 20.0  # a sleeper is still spinning then
_LOCK_AGAIN_S_MIN, _LOCK_AGAIN_S_MAX = 10.0, HOUR_S
_REREADS_WAITING_MAX = 192  # the log has room for few more
_REPORT_WAIT_S = 40.0
_DROP_S_MAX = 2 * MINUTE_S  # a disk that is away for longer may just have been unplugged
_HARM = (Ending.GONE, Ending.DEAD, Ending.RESET, Ending.TIMEOUT)


@dataclass
class Case:
    """An examination, and why it is made. One that is the triage's `own` moves no job on."""

    exam: Examination
    own: bool = False
    follow_up: FollowUp | None = None
    edges: Edges = NO_EDGES
    source: Source = "read"
    found_damage: bool = False
    told_failures: int = 0
    between_tries: bool = False  # it is a read elsewhere, before a struck place is tried again
    empties_cache: bool = False
    is_recheck: bool = False
    round: Round | None = None  # of timing a slow place
    is_uncached: bool = False  # the cache had lost its piece when it began
    met_cache: bool = False  # a read that is to show something did not go past the cache

    @property
    def proves_nothing(self) -> bool:
        return self.met_cache and not self.is_uncached


class Triage:
    def __init__(
        self, geometry: Geometry, log: FaultLog, findings: Findings, budget: FailureBudget
    ) -> None:
        self.log, self.budget, self.cache = log, budget, DriveCache(geometry)
        self.suspect = RangeSet()  # known to be bad or weak, although the findings do not have it
        self.pass_goes_on = False  # so it may find in the cache what was read to empty that
        self.drive_is_clean: bool | None = None  # by its last SMART report, if it gives any
        self.report_wanted_s: float | None = None  # a SMART report from after this is awaited
        self._geometry, self._findings = geometry, findings
        self._weak = WeakPlaces(log, findings)
        self._last_good_bytes: int | None = None
        self._answered_s = LONG_AGO_S  # when the last read ended, if it went well
        self._down_since_s: float | None = None
        self._gone_s = LONG_AGO_S  # when it left its bus in a read, if no read has worked since
        self._shunned: deque[Extent] = deque(maxlen=3)  # control places that may be traps
        self._unusable = False
        self._polls = 0
        self._link_tested_s = LONG_AGO_S
        self._wide: Extent | None = None
        self._unlocked_at: deque[int] = deque(maxlen=8)
        self.hasten()

    @property
    def awaits_second_look(self) -> bool:
        """Say whether one is only seconds away, so that a sleeper is not left before it."""
        is_open = any(entry.cause in ("relapse", "reread") for entry in self.log.follow_ups)
        return is_open or self.log.strikes.must_wait

    def examine(
        self,
        piece: Extent,
        now_s: float,
        spent: Callable[[], bool],
        edges: Edges = NO_EDGES,
        source: Source = "read",
        way: Way = Way.PLAIN,
    ) -> Case:
        """This and `own_case` change nothing, so a case need not be carried out."""
        exam = self._examination(piece, now_s)
        exam.way = way
        exam.expects_failure = source == "smart" or bool(self.log.strikes.at(piece))
        narrowing = Narrowing(
            exam,
            self._findings,
            self.log.locked,
            spent,
            test_link=now_s > self._link_tested_s + _LINK_TEST_EVERY_S,
            may_be_locked=bool(self.drive_is_clean),
        )
        return Case(exam.begin(narrowing.steps(edges)), edges=edges, source=source)

    def own_case(
        self, now_s: float, spent: Callable[[], bool], *, reading: bool, at_end: bool
    ) -> Case | Wait | None:
        """Return what must come before the next read, if the caller is `reading`, or its rest."""
        log, strikes = self.log, self.log.strikes
        if now_s < log.rest_until_s:
            return Wait(
                "resting", "letting the drive recover from a timeout", log.rest_until_s - now_s
            )
        if self._wide:
            return Wait("resting", "waiting for the drive's SMART report", self.review_in_s(now_s))
        due = self._due(now_s, at_end=at_end) if log.follow_ups or self.cache.is_demanded else None
        must_wait = (reading or due) and self._down_since_s is None and strikes.must_wait
        if must_wait and (elsewhere := self._read_elsewhere(now_s)):
            return elsewhere
        stale = (reading or due) and now_s > self._answered_s + _FRESH_S
        if self._down_since_s is not None or (stale and strikes.need_control):
            exam = self._examination(Extent(0, 0), now_s)
            if not exam.begin(exam.poll(self._polls)).ending:  # or there is no place to ask at
                return Case(exam, own=True)
        if not due:
            return None
        if not isinstance(due, FollowUp):
            return Case(self.examine(due, now_s, spent).exam, own=True, empties_cache=True)
        timed = None
        if due.cause == "unread" or due.disturbed:
            exam = self.examine(due.extent, now_s, lambda: False).exam
        elif due.cause == "relapse":
            edges = NO_EDGES if self._findings.has_trap(due.extent) else BOTH_EDGES
            exam = self.examine(due.extent, now_s, lambda: False, edges).exam
        elif due.cause == "reread":
            exam = self.examine(due.extent, now_s, spent, BOTH_EDGES, way=Way.FUA).exam
        elif due.cause == "slow":
            exam = self._examination(due.extent, now_s)
            exam.way, timed = Way.FUA, Round(log.timing, exam, due.seen)
            exam.begin(timed.steps(due.took_s))
        else:
            exam = self._examination(due.extent, now_s)
            exam.begin(probe_lock(exam, due.tries, self._findings.unreadable))
        is_uncached = due.needs_medium and not self.cache.may_hold(due.extent)
        return Case(
            exam,
            own=True,
            follow_up=due,
            is_recheck=due.awaited,
            round=timed,
            is_uncached=is_uncached,
        )

    def _read_elsewhere(self, now_s: float) -> Case | Wait | None:
        """Return None if there is no other place to read."""
        if (wait_s := self._answered_s + BETWEEN_TRIES_PAUSE_S - now_s) > 0:
            return Wait("resting", "testing its link before a failed read is tried again", wait_s)
        exam, quick = self._examination(Extent(0, 0), now_s), self.log.timing.quick
        if quick and self._is_suspect(quick):
            quick = None
        exam.begin(exam.read_elsewhere(quick))
        return None if exam.ending else Case(exam, own=True, between_tries=True)

    @property
    def _known(self) -> tuple[RangeSet, ...]:
        return self._findings.unreadable, self._findings.weak, self.log.locked

    def _is_suspect(self, extent: Extent) -> bool:
        return any(one.within(extent) for one in self._known) or bool(self.log.strikes.at(extent))

    def just_dropped(self, now_s: float) -> bool:
        return now_s < self._gone_s + _DROP_S_MAX

    def own_case_in_s(self, now_s: float) -> float:
        entries = (entry for entry in self.log.follow_ups if not self._awaits_cache(entry))
        return min((entry.due_s - now_s for entry in entries), default=math.inf)

    def _awaits_cache(self, entry: FollowUp) -> bool:
        is_plain = entry.disturbed or not self.cache.has_fua
        return entry.needs_medium and is_plain and self.cache.may_hold(entry.extent)

    def _due(self, now_s: float, *, at_end: bool) -> FollowUp | Extent | None:
        """Return a follow-up, or else a piece that helps to empty the cache."""
        if not self.cache.is_demanded and (due := self._due_follow_up(now_s, at_end=at_end)):
            return due
        waiting = list(filter(self._awaits_cache, self.log.follow_ups))
        rereads = sum(entry.cause == "reread" for entry in waiting)
        return self.cache.next_piece(
            [entry.extent for entry in waiting],
            self._places_in_doubt,
            at_end=at_end or rereads >= _REREADS_WAITING_MAX,
            is_awaited=rereads > 0,
        ) or self._due_follow_up(now_s, at_end=at_end)

    def _due_follow_up(self, now_s: float, *, at_end: bool) -> FollowUp | None:
        due = (f for f in self.log.follow_ups if f.due_s <= now_s or (at_end and f.cause == "slow"))
        return next((entry for entry in due if not self._awaits_cache(entry)), None)

    def _places_in_doubt(self) -> Iterator[Extent]:
        for ranges in (*self._known, self.suspect):
            yield from ranges
        yield from (each.extent for each in self.log.strikes.places)
        yield from (each.extent for each in self.log.follow_ups)

    def _examination(self, piece: Extent, now_s: float) -> Examination:
        answering = self._answered_s > LONG_AGO_S
        exam = Examination(
            piece, self._geometry, self._avoids, self._last_good_bytes, answering=answering
        )
        exam.bad_cable = self.log.link.suspected(now_s)
        exam.erratic, exam.unlocked_at = self.log.link.erratic(now_s), self._unlocked_at
        if self.log.locked and (gaps := self.log.locked.gaps(exam.unlocked)):
            exam.unlocked = max(gaps, key=lambda gap: gap.length)
        return exam

    def _avoids(self, at: int) -> bool:
        is_struck = self.log.strikes.at(Extent(at, at + 1)) and at != self._last_good_bytes
        is_shunned = any(place.start <= at < place.end for place in self._shunned)
        return any(at in ranges for ranges in self._known) or bool(is_struck) or is_shunned

    def record(self, case: Case, result: ReadResult, now_s: float, unix_s: float) -> Changes:
        exam, changes = case.exam, Changes()
        if result.ok and exam.role != "control" and timed_out(result):
            # It worked only after the kernel had reset the link.
            result = result._replace(outcome=Outcome.BAD, errno=errno.ETIMEDOUT, timed_out=True)
        if result.ok:
            self._note_good_read(case, result, now_s, unix_s)
        else:
            self._note_failed_read(case, result, changes)
        if case.between_tries:
            self._note_read_elsewhere(result)
        exam.record(result)
        if exam.found or exam.glitches:
            self._take_evidence(case, changes, now_s, unix_s)
        if exam.ending:
            self.close(case, changes, now_s, unix_s)
        return changes

    def _note_read_elsewhere(self, result: ReadResult) -> None:
        if result.ok:
            self.log.strikes.note_read_elsewhere()
        else:
            self.log.strikes.note_outage_elsewhere()
            self.log.timing.quick = None  # which may have gone bad since

    def _note_good_read(self, case: Case, result: ReadResult, now_s: float, unix_s: float) -> None:
        extent = result.extent
        self._answered_s, self._down_since_s, self._unusable = now_s, None, False
        if self.just_dropped(now_s):
            self.log.failed_reads += 1
            self.log.strikes.note_quick_return()
        self._gone_s = LONG_AGO_S
        if not (self._findings.weak and self._findings.weak.within(extent)):
            self._last_good_bytes = extent.start
        if self.cache.is_present:
            self.cache.note_read(result)
            if case.exam.role != "control" and self.cache.may_have_answered(result):
                case.met_cache |= bool(case.round or self._findings.unreadable.within(extent))
        before = case.follow_up if case.follow_up and case.follow_up.disturbed else None
        is_segment = not case.own or before or case.empties_cache
        if not is_segment or case.exam.failures or case.exam.role != "read":
            return
        timing = self.log.timing
        if result.duration_s >= timing.slow_s and (
            not case.empties_cache
            or (self.pass_goes_on and self.cache.has_credit and not timing.stalls_often)
        ):
            self._note_slow_read(result, before.tries + 1 if before else 0, now_s, unix_s)
        timing.note_segment(result)

    def _note_slow_read(self, result: ReadResult, tries: int, now_s: float, unix_s: float) -> None:
        extent, disturbed = result.extent, result.disturbed
        if disturbed and (tries >= _DISTURBED_TRIES_MAX or self._findings.weak.within(extent)):
            return
        if disturbed or not self._weak.note_slow_again(extent, unix_s):
            # One more plain read weeds out most stalls, at less cost than a search of each.
            disturbed |= not tries and self.log.timing.stalls_often
            due_s = now_s + _SLOW_AGAIN_S
            self.log.follow_up(FollowUp(extent, "slow", due_s, tries, result.duration_s, disturbed))

    def _note_failed_read(self, case: Case, result: ReadResult, changes: Changes) -> None:
        self._answered_s = LONG_AGO_S
        self.log.failed_reads += 0 if result.outcome is Outcome.GONE else result.failed_commands
        if case.exam.role == "read" and result.outcome is Outcome.BAD:
            # A drive that refuses a read has not tried the medium, so only the time counts.
            self.budget.hold(result.duration_s, reads=result.errno != errno.EREMOTEIO)
        elif case.exam.role == "probe" and self._findings.unreadable.within(result.extent):
            changes.found += self._findings.end_relapses(result.extent)
            self._tell_failures(case, changes, case.told_failures + result.failed_commands)

    def _take_evidence(self, case: Case, changes: Changes, now_s: float, unix_s: float) -> None:
        exam = case.exam
        for damage in exam.found:
            if damage.exact:
                self._findings.note_harmless(damage.extent)
            self._add_damage(damage, case.source, exam.errno, changes, now_s, unix_s)
            self.budget.settle(now_s, counts=True)
            self._link_tested_s, case.found_damage = now_s, True
        told = [self._weak.note_glitch(glitch, now_s, unix_s) for glitch in exam.glitches]
        if exam.found or any(told):
            self._tell_failures(case, changes, exam.failed_commands)
        exam.found, exam.glitches, exam.bad_cable = [], [], self.log.link.suspected(now_s)
        self._ask_about_link(now_s)

    @staticmethod
    def _tell_failures(case: Case, changes: Changes, count: int) -> None:
        changes.told_failures += count - case.told_failures
        case.told_failures = count

    def _add_damage(
        self,
        damage: Damage,
        source: Source,
        number: int | None,
        changes: Changes,
        now_s: float,
        unix_s: float,
    ) -> None:
        damage = damage._replace(errno=errno.errorcode.get(number or 0))
        if self._weak.add_unreadable(damage, source, changes, unix_s):
            self.log.follow_up(FollowUp(damage.extent, "relapse", now_s + _RELAPSE_AGAIN_S))

    def adopt(self, finding: Finding, changes: Changes, unix_s: float) -> None:
        """Take another triage's finding. It is not read again for proof, since it may be a trap."""
        damage = Damage(finding.extent, finding.exact, finding.trap, finding.errno)
        if finding.reason:
            changes.weak += self._findings.add_weak(damage, finding.reason, unix_s)
        elif self._weak.add_unreadable(damage, "read", changes, unix_s):
            changes.found += self._findings.end_relapses(damage.extent)

    def close(self, case: Case, changes: Changes, now_s: float, unix_s: float) -> None:
        """Draw the conclusions of an examination that has ended."""
        exam, log = case.exam, self.log
        if self._findings.unreadable:
            self._take_what_reads_again(case, changes, now_s)
        if exam.way is Way.FUA and exam.good:
            self.cache.has_fua = not case.met_cache
        if case.empties_cache:
            self.cache.note_tried(exam.piece, is_read=not exam.good.gaps(exam.piece))
        if exam.ending in _HARM:
            self._note_harm(case, changes, now_s)
        elif case.found_damage:  # a bad sector that the kernel keeps retrying looks like a timeout
            log.strikes.clear(exam.piece)
        elif (strike := log.strikes.clear(exam.piece)) and strike.count and not strike.unplugged:
            log.link.note_failure(now_s, repeats=False)  # it was the link, and not this place
            self._ask_about_link(now_s)
        if log.strikes.places and self._answered_s > LONG_AGO_S:
            for trap in log.strikes.take_traps():
                damage = Damage(trap.extent, exact=False, trap=True)
                self._add_damage(damage, case.source, trap.errno, changes, now_s, unix_s)
                changes.store_first = changes.sprang_trap = True
        self.budget.settle(now_s, counts=case.found_damage or exam.ending is Ending.SPENT)
        if case.found_damage:
            self._weak.drop_stray_doubts(exam.piece)
        if exam.wide:
            self._wide, self.report_wanted_s = exam.wide, now_s
        if case.follow_up and (exam.ending not in _HARM or self._expects_harm(case)):
            self._close_follow_up(case.follow_up, exam, changes, now_s)
        if case.round and exam.ending not in _HARM:
            self._take_round(case, changes, now_s, unix_s)

    def _take_what_reads_again(self, case: Case, changes: Changes, now_s: float) -> None:
        """A write that has not stuck reads as well as one that has, until the cache loses it."""
        unreadable = self._findings.unreadable
        for part in [part for extent in case.exam.good for part in unreadable.within(extent)]:
            if case.proves_nothing:
                self.log.follow_up(FollowUp(part, "reread", now_s, awaited=case.is_recheck))
            else:
                self._weak.heal(part, changes)

    def _take_round(self, case: Case, changes: Changes, now_s: float, unix_s: float) -> None:
        timed, entry = case.round, case.follow_up
        assert timed and entry
        if case.proves_nothing:
            self.log.follow_up(entry)
        elif timed.slow and timed.is_proof:
            changes.weak += self._findings.add_weak(Damage(timed.slow, False), "slow", unix_s)
            self.cache.renew_credit()
        elif timed.slow:
            due_s = now_s + _SLOW_AGAIN_S
            self.log.follow_up(replace(entry, extent=timed.slow, due_s=due_s, seen=timed.seen))

    def note_broken_off(self, case: Case, now_s: float) -> None:
        """A disk may leave its bus between a failed read and the control read that would tell."""
        if case.exam.failed_at and self._answered_s == LONG_AGO_S:
            case.exam.ending = Ending.GONE
            self._note_harm(case, Changes(), now_s)

    def sprang_known_trap(self, case: Case) -> bool:
        """Say whether a piece that did harm is a trap by now, and so is not to be tried again."""
        exam = case.exam
        return exam.ending in _HARM and bool(
            exam.failed_at and self._findings.has_trap(exam.failed_at)
        )

    def _expects_harm(self, case: Case) -> bool:
        is_lock = case.follow_up and case.follow_up.cause == "locked"  # which fails in any case
        return bool(is_lock) or self.sprang_known_trap(case)

    def _note_harm(self, case: Case, changes: Changes, now_s: float) -> None:
        exam, strikes = case.exam, self.log.strikes
        if not self._expects_harm(case) and strikes.note_harm(exam):
            changes.store_first = True
            self._tell_failures(case, changes, max(exam.failed_commands, case.told_failures))
            if any(strike.count > 1 for strike in strikes.places):
                self.budget.hold(exam.failing_s, reads=_TRAP_COSTS_READS)  # for both strikes
                self.budget.settle(now_s, counts=True)
        if exam.ending is Ending.TIMEOUT:
            self.log.rest_until_s = now_s + min(_REST_PER_TIMEOUT * exam.failing_s, _REST_S_MAX)
        elif exam.ending is Ending.GONE:
            changes.trouble, self._gone_s = Trouble("missing"), now_s
            if exam.role == "control":
                self._shunned.append(exam.wanted)
        elif exam.ending is Ending.DEAD:
            changes.trouble = self._outage(now_s)

    def _outage(self, now_s: float) -> Trouble:
        if self._last_good_bytes is None and not self.log.strikes.need_control:
            self._unusable = True
            return Trouble("unusable")
        if self._down_since_s is None:
            self._down_since_s, self._polls = now_s, -1
        self._polls += 1
        down_s = now_s - self._down_since_s
        self._unusable |= down_s >= _RESET_S_MAX
        if not self._unusable:
            return Trouble("resting", _RESET_POLL_S)
        return Trouble("unusable", _OUTAGE_POLL_S if down_s < _OUTAGE_S_MAX else None)

    def _close_follow_up(
        self, entry: FollowUp, exam: Examination, changes: Changes, now_s: float
    ) -> None:
        if entry in self.log.follow_ups:
            self.log.follow_ups.remove(entry)
        if entry.cause == "locked" and exam.good:
            self.log.locked.remove(entry.extent)
            changes.unlocked = True
            self._unlocked_at.append(exam.sector_at(exam.good.edges[0]).start)
        elif entry.cause == "locked":
            self._look_again_at_lock(entry.extent, now_s, entry.tries + 1)

    def _look_again_at_lock(self, extent: Extent, now_s: float, tries: int = 0) -> None:
        wait_s = min(_LOCK_AGAIN_S_MIN * 4 ** min(tries, 10), _LOCK_AGAIN_S_MAX)
        self.log.follow_up(FollowUp(extent, "locked", now_s + wait_s, tries))

    def hasten(self) -> None:
        """Have all that waits be looked at now."""
        for entry in self.log.follow_ups:
            entry.due_s = LONG_AGO_S

    def _ask_about_link(self, now_s: float) -> None:
        if self.log.link.undecided and self.drive_is_clean is not None:
            self.report_wanted_s = self.report_wanted_s or now_s

    def note_report(self, asked_s: float, *, clean: bool | None, new_error: bool = False) -> None:
        """Take what SMART says: whether the drive is `clean` of unreadable sectors, if it tells."""
        if new_error:
            self.log.link.note_medium_error(asked_s)
        self.drive_is_clean = clean and not self.log.link.excused(asked_s)
        if self.report_wanted_s is not None and asked_s >= self.report_wanted_s:
            self.report_wanted_s = None

    def review_in_s(self, now_s: float) -> float:
        """Return the time until `review` has something to do."""
        if self.report_wanted_s is not None:
            return self.report_wanted_s + _REPORT_WAIT_S - now_s
        return 0.0 if self._wide or self.log.link.undecided else self._weak.due_in_s(now_s)

    def review(self, changes: Changes, now_s: float, *, at_end: bool = False) -> None:
        """Settle what has waited for time to pass, or for a SMART report."""
        if self.report_wanted_s is not None:
            if self.review_in_s(now_s) > 0:
                return
            self.drive_is_clean = None  # an old report cannot vouch for what has failed since
        wide, self._wide, self.report_wanted_s = self._wide, None, None
        if wide and self.drive_is_clean:
            for extent in self.log.locked.gaps(wide):
                self.log.locked.add(extent)
                self._look_again_at_lock(extent, now_s)
            changes.store_first = True
        self._weak.review(changes, now_s, at_end=at_end)

    def note_geometry(self, geometry: Geometry) -> None:
        """Places that were noted on a disk of another shape mean nothing now."""
        before, self._geometry, self.cache.geometry = self._geometry, geometry, geometry
        if geometry.has_shape_of(before):
            return
        self._unlocked_at.clear()
        self.log.timing, self._wide, self._last_good_bytes = Timing(), None, None
        self.cache.drop_demand()
        self.log.locked, self.log.follow_ups, self.log.strikes.places = RangeSet(), [], []

    def note_watched(self, duration_s: float) -> None:
        self.log.pass_watched_s += duration_s
        self.log.link.note_watched(duration_s)

    def start_pass_anew(self) -> None:
        self.log.drop_follow_ups("unread")
        self._weak.begin_pass()

    def end_pass(self, changes: Changes, now_s: float, unread: RangeSet) -> None:
        self.review(changes, now_s, at_end=True)
        self.log.drop_follow_ups("unread")  # the next pass comes by anyway
        read = RangeSet.of([Extent(0, self._geometry.size_bytes)])
        for extent in (*unread, *self.log.locked, *self._findings.unreadable):
            read.remove(extent)
        self._weak.end_pass(read)
