"""Finds out what lies at new findings and at differences, and with `repair: auto` has md repair.

These read other disks too, so they wait until all of those are awake and sound. This module chooses
each disk's next job and takes in its answer; `children` runs it. A search yields to other I/O, and
gives up for a while if the disks stay busy.
"""

import logging
import math
import os
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from mmap import PAGESIZE
from typing import TYPE_CHECKING

from scrubd.config.settings import Config
from scrubd.core.errors import ScrubdError
from scrubd.core.findings import Finding
from scrubd.core.log import fields, log_bug
from scrubd.core.ranges import Extent
from scrubd.core.units import DAY_S, MIB, MINUTE_S
from scrubd.daemon.child_jobs import (
    Answer,
    CheckRereads,
    ChildJob,
    LocateFindings,
    RepairByMd,
    ReviewCorruption,
    SearchScope,
    SortDifferences,
)
from scrubd.daemon.children import YIELD_S_MAX, Children, GaveWayError, ask_child
from scrubd.daemon.registry import Registry
from scrubd.disk.clock import Clock
from scrubd.disk.findings import wants_search
from scrubd.disk.state import WORKING, DiskState
from scrubd.host.named_files import NamedFiles, as_seen
from scrubd.linux.conditions import array_hold, runtime_suspended
from scrubd.linux.discovery.inventory import find_disk
from scrubd.linux.disk import Disk
from scrubd.linux.sysfs import read_text
from scrubd.linux.tools import ToolError
from scrubd.policy.power.sleep import UP_FOR_S, may_be_asleep
from scrubd.stack.layers.md import check as md_check
from scrubd.store.folder import kept_folder

if TYPE_CHECKING:
    from scrubd.daemon.rebuilder import Rebuilder

log = logging.getLogger(__name__)

_POLL_S = 1.0  # a verification does not wait for that
_LOOK_AGAIN_S = 5.0
_YIELD_IN_QUEUE_S_MAX = MINUTE_S  # for busy disks, if another disk needs a search
_BUSY = "other I/O comes first"
_REPAIRS_PER_JOB_MAX = 200
_LOCATED_MAX = 2000  # open findings of a disk; their answers are kept in memory
# A decaying disk has new findings all the time, and each search can read all of its metadata.
_REST_PER_SEARCH = 4
_RETRY_S = 10 * MINUTE_S
_REPAIR_AGAIN_S = DAY_S
_LABELS_BYTES = 4 * MIB  # at each end of a disk; every search starts by reading there


class _SpinWatch:
    """Of a disk that is not scrubbed, only its counters tell whether it spins."""

    def __init__(self) -> None:
        self._counters: list[str | None] = []
        self._looked_s = self._used_s = -math.inf

    def is_recent(self, disk: Disk, now_s: float) -> bool:
        counters = [read_text(f"{folder}/stat") for folder in disk.stat_dirs]
        if counters != self._counters:
            self._used_s = self._looked_s  # at some time since then
        self._counters, self._looked_s = counters, now_s
        return self._looked_s - self._used_s < UP_FOR_S


class Locator:
    """A `temporary` daemon's does only what a verification waits for."""

    def __init__(
        self, registry: Registry, config: Callable[[], Config], clock: Clock, *, temporary: bool
    ) -> None:
        self._registry, self._config, self._temporary = registry, config, temporary
        self._clock, self._children = clock, Children()
        # Each by the disk's id.
        self._next_look_s: dict[str, float] = {}
        self._next_search_s: dict[str, float] = {}
        self._next_repair_s: dict[str, dict[tuple[Extent, float], float]] = {}
        self._next_files_s: dict[str, float] = {}
        self._told: dict[str, str] = {}
        self._rebuilder: Rebuilder | None = None
        self._has_kept = os.path.isdir(kept_folder(config().state_dir))  # from an earlier run
        self._activity: dict[str, _SpinWatch] = {}  # by path
        self._files = NamedFiles(self.are_up)

    def are_up(self, paths: set[str]) -> bool:
        return not self._obstacle([*map(self._disk_at, paths)])

    def start(self) -> None:
        threading.Thread(target=self._run, name="locator", daemon=True).start()

    def _run(self) -> None:
        restore_s = 0.0
        while True:
            if self._clock.now_s() >= restore_s and not self._temporary:
                restore_s = self._clock.now_s() + _restore_md()
            self._registry.work_for_locator.clear()
            self._follow_rebuilds()
            for state in self._registry.shown:
                is_due = self._clock.now_s() >= self._next_look_s.get(state.id, 0)
                if state.awaits_verdict:
                    is_due |= not state.comparison.sorting.obstacle
                elif self._temporary:
                    continue
                if is_due and (
                    state.has_damage
                    or state.comparison.sorting.waiting
                    or state.comparison.sorting.review
                ):
                    self._look_after(state)
            self._registry.work_for_locator.wait(_POLL_S)

    def _follow_rebuilds(self) -> None:
        disks = (state.disk for state in self._registry.shown)
        if not self._rebuilder and (self._has_kept or any(d and d.policy.parity for d in disks)):
            from scrubd.daemon.rebuilder import Rebuilder  # most daemons never need it

            self._rebuilder = Rebuilder(self._registry, self._config, self._clock, _may_read)
        if self._rebuilder:
            self._rebuilder.tick()

    def _look_after(self, state: DiskState) -> None:
        if not self._children.works_for(state.id):
            self._attempt(state, partial(self._do_next_job, state))

    def _attempt(self, state: DiskState, work: Callable[[], None]) -> None:
        began_s = self._clock.now_s()
        try:
            work()
        except GaveWayError:
            # Soon after a short try, so that a sleeper is still up when its user has done.
            self._put_off(state, _BUSY, (self._clock.now_s() - began_s) / 2)
        except ScrubdError as error:
            self._put_off(state, error.one_line(), _RETRY_S)
            if isinstance(error, ToolError) and error.gone:
                self._children.outwait(state.id, error.gone)
        except Exception:
            log_bug(disk=state.id)
            self._put_off(state, "a bug in scrubd, which its log shows", _RETRY_S)

    def _start_job(self, state: DiskState, disks: list[Disk], job: Callable[[], None]) -> None:
        def wake_verification() -> None:
            if state.awaits_verdict:
                state.wake()
                self._registry.work_for_locator.set()

        if self._children.hang_in_way(disks):
            self._put_off(state, "an earlier search of it hangs in the kernel", _LOOK_AGAIN_S)
        elif self._children.have_room(disks):
            state.comparison.note_obstacle(None)
            self._children.start(disks, partial(self._attempt, state, job), wake_verification)

    def _look_at_files(self, state: DiskState) -> None:
        if self._clock.now_s() < self._next_files_s.get(state.id, 0):
            return
        self._next_files_s[state.id] = self._clock.now_s() + _LOOK_AGAIN_S
        findings = [finding for finding in state.findings() if finding.status != "healed"]
        seen = self._files.look(site for finding in findings for site in finding.locations)
        for finding in findings:
            sites = [as_seen(site, seen) for site in finding.locations]
            if tuple(sites) != finding.locations:
                state.damage.note_locations(finding, sites)

    def _do_next_job(self, state: DiskState) -> None:
        if (disk := state.disk) is None:
            return
        self._look_at_files(state)
        if self._rebuilder:
            self._rebuilder.follow_kept(state)
        sorting = state.comparison.sorting
        # A finding past the end is left from before the disk shrank.
        findings = [
            finding
            for finding in state.findings()
            if finding.status != "healed" and finding.extent.end <= disk.size_bytes
        ]
        awaited, to_sort, review = bool(state.awaits_verdict), sorting.waiting, sorting.review
        acknowledged = [f for f in findings if f.status == "corrupt" and f.acknowledged]
        to_review = [finding for finding in acknowledged if review and finding.locations]
        if review and not to_review:
            state.comparison.note_searched(review)
        rereads = [finding for finding in findings if finding.reread]
        to_review = rereads or to_review
        repairs = disk.policy.repair and not (awaited or to_sort or to_review)
        to_repair = self._due_for_repair(state, findings) if repairs else []
        read = cache(read_text)
        to_locate = [finding for finding in findings if wants_search(finding, read)]
        room = _LOCATED_MAX - (len(findings) - len(to_locate))
        if awaited:
            to_locate = [f for f in to_locate if f.status != "weak" and not f.trap]
        if to_locate and room <= 0 and not (to_repair or to_sort or to_review):
            self._put_off(state, f"the disk has over {_LOCATED_MAX:,} findings", _LOOK_AGAIN_S)
        # A sleeper that scrubd has done with is about to spin down, perhaps for months.
        is_pressing = awaited or (state.activity().state == "asleep" and not repairs)
        if self._clock.now_s() < self._next_search_s.get(state.id, 0) and not is_pressing:
            to_locate = []
        if to_locate and self._rebuilder and self._rebuilder.holds_up(state):
            to_locate = []
        chosen = to_review or to_repair[:_REPAIRS_PER_JOB_MAX] or to_locate[: max(room, 0)]
        places = to_sort.differences.ranges if to_sort else chosen
        if not places:
            return
        inner = Extent(_LABELS_BYTES, disk.size_bytes - _LABELS_BYTES)
        if not to_repair and any(trap.clipped(inner) != trap for trap in state.traps()):
            self._put_off(state, "the search could spring a trap at an end of the disk", _RETRY_S)
            return
        reached = self._reached(state, disk, [place.extent for place in places])
        if obstacle := array_hold(disk) or self._obstacle(reached):
            self._put_off(state, obstacle, _LOOK_AGAIN_S)
            return
        disks = [disk for _, disk in reached]

        def job() -> None:
            if to_sort:
                verdicts = self._ask(SortDifferences(to_sort.differences), disks)
                state.comparison.note_searched(to_sort)
                to_sort.deliver(verdicts)
            elif rereads:
                answers = self._ask(CheckRereads(rereads), disks)
                for finding, losses in zip(rereads, answers, strict=True):
                    state.damage.note_reread(finding, losses)
            elif to_review:
                self._review(state, disks, to_review)
                state.comparison.note_searched(review)
            else:
                (self._repair if to_repair else self._locate)(state, disks, chosen)
            self._told.pop(state.id, None)

        self._start_job(state, disks, job)

    def _due_for_repair(self, state: DiskState, findings: list[Finding]) -> list[Finding]:
        now_s, waiting = self._clock.now_s(), self._next_repair_s.get(state.id, {})
        waiting = self._next_repair_s[state.id] = {k: s for k, s in waiting.items() if s > now_s}
        # md would have to read a trap, and the reset could cost the array this disk.
        bad = (f for f in findings if f.status == "unreadable" and not f.trap)
        return [finding for finding in bad if finding.key not in waiting]

    def _put_off(self, state: DiskState, reason: str, wait_s: float) -> None:
        self._next_look_s[state.id] = self._clock.now_s() + wait_s
        # A verification waits for its own disk, and for other I/O, but for nothing else.
        if reason != _BUSY and state.disk and not _why_unfit(state, state.disk):
            state.comparison.note_obstacle(reason)
        if self._told.get(state.id) != reason:
            self._told[state.id] = reason
            device = state.device
            command = f"scrubd locate {device}"
            told = fields(disk=state.id, dev=device, reason=reason, command=command)
            log.warning("findings left for later: %s", told)

    def _reached(
        self, state: DiskState, disk: Disk, extents: list[Extent]
    ) -> list[tuple[DiskState | None, Disk]]:
        """Return the disk itself, and then all that the job may read."""
        from scrubd.stack.reach import disks_read  # most daemons never need it

        paths = sorted(disks_read(disk.path, extents))
        return [(state, disk), *map(self._disk_at, paths)]

    def _disk_at(self, path: str) -> tuple[DiskState | None, Disk]:
        states = self._registry.shown
        for state in states:
            if (disk := state.disk) and path in (disk.path, *disk.aliases):
                return state, disk
        return None, find_disk(path, self._config(), {state.id: state.place for state in states})

    def _obstacle(self, reached: list[tuple[DiskState | None, Disk]]) -> str | None:
        # Every disk is looked at, so that the counters of all are fresh the next time.
        reasons = [(disk.path, self._why_unfit(state, disk)) for state, disk in reached]
        return next((f"{path} is {reason}" for path, reason in reasons if reason), None)

    def _why_unfit(self, state: DiskState | None, disk: Disk) -> str | None:
        if state:
            return _why_unfit(state, disk)
        in_use = self._activity.setdefault(disk.path, _SpinWatch()).is_recent(
            disk, self._clock.now_s()
        )
        suspended = runtime_suspended(disk)
        asleep = may_be_asleep(disk.policy, disk.drive, seen_up=in_use, suspended=suspended)
        return "perhaps asleep" if asleep else None

    def _ask(
        self, job: ChildJob[Answer], disks: list[Disk], wait_s_max: float = YIELD_S_MAX
    ) -> list[Answer]:
        states = self._registry.shown
        traps = {disk.path: state.traps() for state in states if (disk := state.disk)}
        return ask_child(job, disks, traps, wait_s_max)

    def _search(self, state: DiskState, findings: list[Finding]) -> SearchScope:
        segment_bytes = state.layout.segment_bytes
        return SearchScope(findings, state.unreadable(), segment_bytes, self._config().state_dir)

    def _review(self, state: DiskState, disks: list[Disk], findings: list[Finding]) -> None:
        """Clear the acknowledged corruption whose files have been restored or deleted since."""
        job = ReviewCorruption(self._search(state, findings), state.comparison.sorting.written_s)
        for finding, (gone, rest) in zip(findings, self._ask(job, disks), strict=True):
            if gone or rest:
                state.damage.note_replaced(finding, gone)
            for part, sites in rest:
                state.damage.note_locations(replace(finding, extent=part), sites)

    def _locate(self, state: DiskState, disks: list[Disk], findings: list[Finding]) -> None:
        others = [other for other in self._registry.shown if other is not state and other.disk]
        queue = any(f.status != "healed" and not f.locations for o in others for f in o.findings())
        wait_s_max = _YIELD_IN_QUEUE_S_MAX if queue else YIELD_S_MAX
        began_s = self._clock.now_s()
        kept = self._rebuilder.scope(state, disks[0]) if self._rebuilder else None
        found = self._ask(LocateFindings(self._search(state, findings), kept), disks, wait_s_max)
        ended_s = self._clock.now_s()
        self._next_search_s[state.id] = ended_s + (ended_s - began_s) * _REST_PER_SEARCH
        seen = self._files.look(site for sites in found for site in sites)
        located = [
            (finding, [as_seen(site, seen) for site in sites])
            for finding, sites in zip(findings, found, strict=True)
        ]
        if kept and self._rebuilder:
            located = self._rebuilder.by_whole_files(state, located)
        for finding, sites in located:
            state.damage.note_locations(finding, sites)

    def _repair(self, state: DiskState, disks: list[Disk], findings: list[Finding]) -> None:
        bad = [finding.extent for finding in state.findings() if finding.status == "unreadable"]
        state.note_tries(sum(1 + finding.extent.length // PAGESIZE for finding in findings))
        results = self._ask(RepairByMd([finding.extent for finding in findings], bad), disks)
        refused = any(status == "refused" for _, status, _ in results)
        next_s = self._clock.now_s() + (_RETRY_S if refused else _REPAIR_AGAIN_S)
        self._next_repair_s[state.id] |= dict.fromkeys((f.key for f in findings), next_s)
        for extent, status, message in results:
            where = fields(disk=state.id, dev=disks[0].path, **extent.to_json())
            level = logging.INFO if status == "healed" else logging.WARNING
            log.log(level, "repair: %s: %s", message, where)
        if healed := [extent for extent, status, _ in results if status == "healed"]:
            # The worker's own read marks them healed, after which they need no locating.
            state.recheck(healed)
            self._next_search_s[state.id] = self._clock.now_s() + 3 * _LOOK_AGAIN_S


def _may_read(state: DiskState) -> bool:
    return bool((disk := state.disk) and not (array_hold(disk) or _why_unfit(state, disk)))


def _why_unfit(state: DiskState, disk: Disk) -> str | None:
    if (doing := state.activity().state) not in (*WORKING, "asleep", "locked"):
        return doing
    asleep = state.may_be_asleep(suspended=runtime_suspended(disk))
    return "asleep" if asleep and not state.verifying else None  # a verification wakes it


def _restore_md() -> float:
    """Put back what a killed repair has left, and return when to look again."""
    try:
        for array in md_check.restore_leftovers():
            log.warning("md settings put back after a killed repair: %s", fields(array=array))
    except Exception as error:  # nothing here is worth stopping the scrubbing for
        log.error("cannot put md's settings back: %s; run scrubd repair --restore", error)
        return _RETRY_S
    return _LOOK_AGAIN_S
