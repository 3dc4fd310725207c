"""The process that locates and repairs for the daemon: a JSON request in, a JSON answer out.

Apart from the daemon, it can hang on a bad sector or fill its memory with paths and harm nothing.
"""

import json
import math
import os
import signal
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from scrubd.config.settings import Policy
from scrubd.core.codec import decode, encode
from scrubd.core.errors import ScrubdError
from scrubd.core.findings import Finding
from scrubd.core.ranges import RangeSet
from scrubd.core.sites import DamageSite
from scrubd.daemon.child_jobs import (
    JOBS,
    SEARCH_S_MAX,
    SORT_S_MAX,
    Assignment,
    CheckRereads,
    ChildJob,
    LocateFindings,
    RebuildSegments,
    RepairByMd,
    Repaired,
    ReviewCorruption,
    Reviewed,
    SortDifferences,
)
from scrubd.daemon.rebuilder_child import rebuilt_segments, with_kept
from scrubd.linux.io.device import Device
from scrubd.linux.io.priority import IoPriority
from scrubd.linux.known_traps import keeping_off
from scrubd.linux.volume import Volume
from scrubd.policy.differences import PATHS_MAX, Sorted
from scrubd.protect.aftermath import Aftermath, is_renamed
from scrubd.protect.differences import sort_some
from scrubd.stack import reread
from scrubd.stack.digest import digest, renewed
from scrubd.stack.location import Location, locate_findings
from scrubd.stack.parity_cover import without_outdated_parity
from scrubd.stack.queries import TimeLimit
from scrubd.stack.repair import carry_out, plan_repair
from scrubd.stack.yielding import BusyError, SearchGate

_PARENT_POLL_S = 0.5


def _answer(job: ChildJob[Any], given: Assignment) -> Sequence[object]:
    if isinstance(job, RepairByMd):
        return _repaired(job, given)
    IoPriority().follow(sharing=False)
    policy = Policy(idle_wait_s=given.idle_wait_s, busy_share=given.busy_share)
    gate = SearchGate(given.stat_dirs, given.scrubbers, policy, given.wait_s_max)
    if isinstance(job, SortDifferences):
        _, verdicts = sort_some(given.device, job.differences, SORT_S_MAX, gate.give_way)
        return list(_with_few_paths(verdicts))
    if isinstance(job, RebuildSegments):
        return [rebuilt_segments(job, given, gate.give_way)]
    assert isinstance(job, CheckRereads | LocateFindings | ReviewCorruption)
    findings = job.findings if isinstance(job, CheckRereads) else job.search.findings
    places = [(finding.extent, finding.status) for finding in findings]
    found = locate_findings(given.device, places, SEARCH_S_MAX, gate.give_way)
    deadline = TimeLimit(SEARCH_S_MAX, gate.give_way)
    if isinstance(job, CheckRereads):
        return [
            reread.losses(Volume.at(given.device), finding, locations, deadline)
            for finding, locations in zip(findings, found, strict=True)
        ]
    with Device(given.device) as opened:
        aftermath = Aftermath(opened, job.search.segment_bytes, job.search.unreadable, deadline)
        if isinstance(job, LocateFindings):
            found = with_kept(job, given, found, gate.give_way)
            sites = _described(given, job.search.state_dir, findings, found, aftermath)
            return reread.with_times(sites, [one for now in found for one in now], deadline)
        return [
            _reviewed(job, given, finding, now, aftermath, deadline)
            for finding, now in zip(findings, found, strict=True)
        ]


def _with_few_paths(verdicts: list[Sorted]) -> Iterator[Sorted]:
    """The daemon lists no more than these, and should not have to hold the rest."""
    room = defaultdict[str, int](lambda: PATHS_MAX, written=0)
    for one in verdicts:
        paths = one.paths[: room[one.verdict]]
        room[one.verdict] -= len(paths)
        yield replace(one, paths=paths)


def _repaired(job: RepairByMd, given: Assignment) -> list[Repaired]:
    plan = plan_repair(
        given.device, job.extents, md_only=True, beside=job.beside, traps=given.traps
    )
    return [
        Repaired(one.extent, one.status, ": ".join(filter(None, (one.message, one.command))))
        for repair in plan
        for one in carry_out(given.device, repair)
    ]


def _reviewed(
    job: ReviewCorruption,
    given: Assignment,
    finding: Finding,
    now: list[Location],
    aftermath: Aftermath,
    deadline: TimeLimit,
) -> Reviewed:
    """Return the parts whose damaged data is gone and, if that changes them, the others' sites.

    Those are described at once. Marks that were taken later might be of a restored file.
    """
    if reread.was_moved(finding):
        return Reviewed(aftermath.readable(reread.replaced(finding, now, deadline)), [])
    written_s = math.inf if job.written_s is None else job.written_s
    is_written = written_s > finding.found_unix_s
    gone = aftermath.readable(aftermath.gone(finding, now, written=is_written))
    if not (gone or is_renamed(finding, now)):
        return Reviewed([], [])
    parts = list(RangeSet.of(gone).gaps(finding.extent))
    rest = [finding.unlocated(part) for part in parts]
    there = [
        [replace(one, extent=one.extent.clipped(part)) for one in now if one.extent.overlaps(part)]
        for part in parts
    ]
    sites = _described(given, job.search.state_dir, rest, there, aftermath)
    return Reviewed(gone, list(zip(parts, sites, strict=True)))


def _described(
    given: Assignment,
    state_dir: str,
    findings: list[Finding],
    found: list[list[Location]],
    aftermath: Aftermath,
) -> list[list[DamageSite]]:
    whose = (state_dir, given.disk_id, given.device)
    protected = [one.protected(*whose, may_wake=False) for each in found for one in each]
    lost = ((one.extent, one.found_unix_s) for one in findings if one.status == "unreadable")
    covered = iter(without_outdated_parity(protected, lost))
    disk, answers = Volume.at(given.device), []
    for finding, locations in zip(findings, found, strict=True):
        now = [next(covered) for _ in locations]
        sites = renewed(disk, finding, now) if finding.locations else digest(disk, now)
        if finding.status == "corrupt" and not any(site.files for site in finding.locations):
            sites[0] = replace(sites[0], marks=tuple(aftermath.marks(finding, now)))
        answers.append(sites)
    return answers


def _end_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_PARENT_POLL_S)
    # As an exception, so that tools are stopped and md's settings put back on the way out.
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


def _main() -> None:
    kind, job_data, given_data = json.load(sys.stdin)
    job, given = decode(JOBS[kind], job_data), decode(Assignment, given_data)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    threading.Thread(target=_end_with_parent, args=[given.parent_pid], daemon=True).start()
    try:
        with keeping_off(lambda: given.traps):
            json.dump(encode(_answer(job, given)), sys.stdout)
    except BusyError:
        sys.exit(os.EX_TEMPFAIL)
    except ScrubdError as error:
        sys.exit(error.one_line())


if __name__ == "__main__":
    _main()
