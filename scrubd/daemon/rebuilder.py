"""Has the segments of new findings rebuilt from their parity, while that can still be done.

The locator asks before each search, so that the first message can say that a file comes back. The
work is done by a child process, from a thread for each disk, since the parity's disk may hang.
"""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

from scrubd.config.settings import Config
from scrubd.core.background import JobQueue
from scrubd.core.errors import ScrubdError
from scrubd.core.findings import Finding
from scrubd.core.log import fields, log_bug
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.sites import Comeback, DamageSite
from scrubd.core.units import MINUTE_S
from scrubd.daemon.child_jobs import KeptScope, RebuildSegments
from scrubd.daemon.children import YIELD_S_MAX, GaveWayError, ask_child
from scrubd.daemon.parity.drives import ParityDisk
from scrubd.daemon.registry import Registry
from scrubd.disk.clock import Clock
from scrubd.disk.state import DiskState
from scrubd.linux.disk import Disk
from scrubd.linux.mounts import all_mounts
from scrubd.linux.tools import ToolError
from scrubd.linux.volume import Volume
from scrubd.protect.parity.kept.time_doubts import TimeDoubts, is_lazy_mount
from scrubd.store.kept_bytes import KeptBytes

log = logging.getLogger(__name__)

_HOLD_S_MAX = 20.0  # after which the files are named without it
_QUICK_S = 0.05  # enough to see that the parity's disk sleeps
_NARROWING_S_MAX, _NARROWING_POLL_S = 10.0, 0.05
_LOOK_AGAIN_S, _RETRY_S = 2.0, 10 * MINUTE_S
_FINDINGS_PER_JOB_MAX, _REST_PER_JOB = 256, 4

Located = list[tuple[Finding, list[DamageSite]]]


@dataclass
class _Rebuilds:
    """Of one disk."""

    parity_disk: ParityDisk
    jobs: JobQueue = field(default_factory=lambda: JobQueue("rebuild"))
    tried: set[object] = field(default_factory=set)  # the keys of findings
    tried_with: object = None  # how the store stood then
    kept: frozenset[Extent] = frozenset()  # the segments, whichever program has rebuilt them
    followed: frozenset[Extent] = frozenset()  # those that the advice has been made to follow
    kept_for: list[Extent] | None = None  # the findings of the last tidying
    again_s: float = -math.inf
    rest_until_s: float = -math.inf  # unless a search is due, so that a flood makes few jobs
    hold_until_s: float | None = None
    told: str | None = None  # the last problem


class Rebuilder:
    """`may_read` says whether a disk is awake and fit to be read."""

    def __init__(
        self,
        registry: Registry,
        config: Callable[[], Config],
        clock: Clock,
        may_read: Callable[[DiskState], bool],
    ) -> None:
        self._registry, self._config, self._clock = registry, config, clock
        self._may_read, self._state_dir = may_read, config().state_dir
        self._disks: dict[str, _Rebuilds] = {}
        self._notes = JobQueue("notes")  # for the work in state_dir
        self._doubts: TimeDoubts | None = None  # only that queue uses these two
        self._is_unsaved = True

    def _of(self, state: DiskState) -> _Rebuilds:
        if state.id not in self._disks:
            self._disks[state.id] = _Rebuilds(ParityDisk(lambda: self._registry.shown))
        return self._disks[state.id]

    def tick(self) -> None:
        """Start on new findings, forget those that have ended, and watch what times rest on."""
        is_idle = not len(self._notes)
        if is_idle:
            self._notes.submit(self._watch_times)
        for state in self._registry.states:
            own = self._of(state)
            damaged = [f.extent for f in _open_findings(state)] if state.has_damage else []
            if is_idle and damaged != own.kept_for:
                own.kept_for = damaged
                self._notes.submit(partial(self._tidy, state))
            if is_idle and (damaged or own.kept) and self._may_read(state):
                self._notes.submit(partial(self._list_kept, state, own))
            if own.hold_until_s and not (len(own.jobs) or self._untried(state, own)):
                own.hold_until_s = None
            if damaged and self._clock.now_s() >= own.rest_until_s:
                self._start(state, own)

    def _list_kept(self, state: DiskState, own: _Rebuilds) -> None:
        own.kept = frozenset(KeptBytes(self._state_dir, state.id).segments())

    def follow_kept(self, state: DiskState) -> None:
        """Have what was located before its bytes were kept searched again.

        Call this between the disk's searches, since one that is under way would undo it.
        """
        own = self._of(state)
        before, own.followed = own.followed, own.kept
        if arrived := own.followed - before:
            _search_again(state, RangeSet.of(arrived))

    def _tidy(self, state: DiskState) -> None:
        KeptBytes(self._state_dir, state.id).keep_only(f.extent for f in _open_findings(state))

    def _start(self, state: DiskState, own: _Rebuilds) -> None:
        is_due = not len(own.jobs) and self._clock.now_s() >= own.again_s
        is_on = state.disk and state.disk.policy.parity and (state.scrubbed or state.verifying)
        if is_due and (standing := state.parity.standing) != own.tried_with:
            own.tried, own.tried_with = set(), standing  # the store may have been away
        if is_due and is_on and self._untried(state, own) and self._may_read(state):
            own.jobs.submit(partial(self._attempt, state, own))
            own.jobs.submit(self._registry.work_for_locator.set)

    def holds_up(self, state: DiskState) -> bool:
        """Say whether the disk's search should wait for a rebuild."""
        own, now_s = self._of(state), self._clock.now_s()
        is_under_way = len(own.jobs) > 0  # and so may have begun before the newest finding
        self._start(state, own)
        if not is_under_way and own.jobs.wait_until_done(_QUICK_S):
            own.hold_until_s = None
            return False
        own.hold_until_s = own.hold_until_s or now_s + _HOLD_S_MAX
        return now_s < own.hold_until_s

    def scope(self, state: DiskState, disk: Disk) -> KeptScope | None:
        """Return what a search needs in order to judge the disk's rebuilt bytes, if it has any."""
        if not KeptBytes(self._state_dir, state.id).segments():
            return None
        bare = [replace(f, locations=(), wrong_data=()) for f in _open_findings(state)]
        return KeptScope(bare, disk.stat_dirs, disk.sysfs_dir)

    @staticmethod
    def by_whole_files(state: DiskState, located: Located) -> Located:
        """A file comes back no better than its worst place, whichever search has found that."""
        keys = {finding.key for finding, _ in located}
        earlier = [(f, list(f.locations)) for f in _open_findings(state) if f.key not in keys]
        worst: dict[str, Comeback | None] = {}
        for site in (site for _, sites in located + earlier for site in sites):
            for path in site.files if site.status != "weak" else ():
                worst[path] = min(worst.get(path, site.comeback), site.comeback, key=_worth)

        def judged(site: DamageSite) -> DamageSite:
            its = (worst[path] for path in site.all_paths if path in worst)
            return replace(site, comeback=min((site.comeback, *its), key=_worth))

        changed = [(f, sites) for f, sites in earlier if list(map(judged, sites)) != sites]
        return [(finding, list(map(judged, sites))) for finding, sites in located + changed]

    @staticmethod
    def _untried(state: DiskState, own: _Rebuilds) -> list[Finding]:
        return [finding for finding in _open_findings(state) if finding.key not in own.tried]

    def _attempt(self, state: DiskState, own: _Rebuilds) -> None:
        wait_s: float = _RETRY_S
        began_s = self._clock.now_s()
        try:
            wait_s = self._rebuild(state, own)
        except GaveWayError:
            wait_s = _LOOK_AGAIN_S
        except ScrubdError as error:
            if own.told != (reason := error.one_line()):
                own.told = reason
                told = fields(disk=state.id, dev=state.device, reason=reason)
                log.warning("rebuild left for later: %s", told)
            if isinstance(error, ToolError) and error.gone:
                error.gone.wait()  # a second child would only hang too
        except Exception:
            log_bug(disk=state.id)
        now_s = self._clock.now_s()
        own.again_s, own.rest_until_s = now_s + wait_s, now_s + (now_s - began_s) * _REST_PER_JOB

    def _rebuild(self, state: DiskState, own: _Rebuilds) -> float:
        """Return how long to wait before the next try."""
        config, until_s = self._config(), time.monotonic() + _NARROWING_S_MAX
        if not (disk := state.disk):
            return _LOOK_AGAIN_S
        own.parity_disk.follow(disk.policy.parity_folder(self._state_dir), config)
        may_be_asleep = own.parity_disk.may_be_asleep(is_asked=bool(state.verifying))
        if may_be_asleep and not own.parity_disk.was_just_used():
            return _LOOK_AGAIN_S
        while state.narrowing and time.monotonic() < until_s:  # which finds the segment's others
            time.sleep(_NARROWING_POLL_S)
        findings = self._untried(state, own)[:_FINDINGS_PER_JOB_MAX]
        job = RebuildSegments([f.extent for f in findings], state.unreadable(), self._state_dir)
        (done,) = ask_child(job, [disk], {}, YIELD_S_MAX)
        if done.failed_reads:
            state.note_tries(done.failed_reads)
        self._list_kept(state, own)
        if done.problem:
            raise ScrubdError(done.problem)
        own.tried &= {finding.key for finding in _open_findings(state)}
        own.tried |= {finding.key for finding in findings}
        own.parity_disk.follow(None, config)
        return 0.0

    def _watch_times(self) -> None:
        doubts = self._doubts = self._doubts or TimeDoubts.load(self._state_dir)
        now_s, ids = self._clock.now_s(), set[str]()
        sources = (mount.source for mount in all_mounts() if is_lazy_mount(mount))
        lazy = {path for source in sources for path in _drives(source, Volume.mounted_from)}
        for state in self._registry.shown if lazy else ():
            if state.disk and lazy & _drives(state.disk.path):
                ids.add(state.id)
        is_news = doubts.note_clock(self._clock.unix_s(now_s), self._clock.unix_s(0))
        self._is_unsaved |= doubts.note_lazy(ids, self._clock.wall_s()) or is_news
        if self._is_unsaved:
            with suppress(OSError):  # it is tried again
                doubts.store(self._state_dir)
                self._is_unsaved = False


def _search_again(state: DiskState, kept: RangeSet) -> None:
    """A file's findings are searched together, since each bears on the advice for all."""
    findings = _open_findings(state)
    rebuilt = [finding for finding in findings if kept.within(finding.extent)]
    late = [f for f in rebuilt if not all(site.comeback for site in f.locations)]
    paths = {path for finding in late for site in finding.locations for path in site.files}
    for finding in findings if late else ():
        if finding in late or any(paths.intersection(site.files) for site in finding.locations):
            outdated = [replace(site, found_unix_s=0.0) for site in finding.locations]
            state.damage.note_locations(finding, outdated)


def _worth(comeback: Comeback | None) -> tuple[bool, ...]:
    return (comeback.is_present, comeback.in_place) if comeback else ()


def _open_findings(state: DiskState) -> list[Finding]:
    return [f for f in state.findings() if f.status in ("unreadable", "corrupt")]


def _drives(path: str, find: Callable[[str], Volume] = Volume.at) -> set[str]:
    with suppress(ScrubdError):
        return find(path).disks() if path.startswith("/dev/") else set()
    return set()
