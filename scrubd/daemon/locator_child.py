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
from dataclasses import replace
from typing import Any

from scrubd.config.settings import Policy
from scrubd.core.codec import decode, encode
from scrubd.core.errors import ScrubdError
from scrubd.core.findings import Finding
from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux.io.device import Device
from scrubd.linux.io.priority import IoPriority
from scrubd.linux.volume import Volume
from scrubd.policy.differences import Differences
from scrubd.protect.aftermath import Aftermath, is_renamed
from scrubd.protect.differences import sort_on_disk
from scrubd.stack import reread
from scrubd.stack.digest import digest, renewed
from scrubd.stack.location import Location, locate_findings
from scrubd.stack.parity_cover import without_outdated_parity
from scrubd.stack.queries import TimeLimit
from scrubd.stack.repair import carry_out, plan_repair
from scrubd.stack.yielding import BusyError, SearchGate

_PARENT_POLL_S = 0.5


def _answer(request: dict[str, Any]) -> list[Any]:
    device = request["device"]
    whole_findings = decode(list[Finding], request["findings"])
    findings = [(finding.extent, finding.status) for finding in whole_findings]
    beside = [Extent(*extent) for extent in request.get("beside", ())]
    if request["task"] == "repair":
        traps = decode(dict[str, list[Extent]], request.get("traps", {}))
        extents = [extent for extent, _ in findings]
        jobs = plan_repair(device, extents, md_only=True, beside=beside, traps=traps)
        results = (result for job in jobs for result in carry_out(device, job))
        return [
            (r.extent, r.status, ": ".join(filter(None, (r.message, r.command)))) for r in results
        ]
    IoPriority().follow(sharing=False)
    policy = Policy(idle_wait_s=request["idle_wait_s"], busy_share=request["busy_share"])
    gate = SearchGate(request["stat_dirs"], request["scrubbers"], policy, request["wait_s_max"])
    if request["task"] == "sort":
        differences = decode(Differences, request["differences"])
        verdicts = sort_on_disk(device, differences, request["time_limit_s"], gate.give_way)
        return [encode(replace(v, paths=()) if v.verdict == "written" else v) for v in verdicts]
    own_traps = decode(list[Extent], request.get("own_traps", []))
    found = locate_findings(device, findings, request["time_limit_s"], gate.give_way, own_traps)
    deadline = TimeLimit(request["time_limit_s"], gate.give_way)
    if request["task"] == "reread":
        return [
            encode(reread.losses(Volume.at(device), finding, locations, deadline))
            for finding, locations in zip(whole_findings, found, strict=True)
        ]
    with Device(device) as opened:
        aftermath = Aftermath(opened, request["segment_bytes"], RangeSet.of(beside), deadline)
        if request["task"] == "locate":
            return _described(request, whole_findings, found, aftermath)
        return [
            _reviewed(request, finding, now, aftermath, deadline)
            for finding, now in zip(whole_findings, found, strict=True)
        ]


def _reviewed(
    request: dict[str, Any],
    finding: Finding,
    now: list[Location],
    aftermath: Aftermath,
    deadline: TimeLimit,
) -> tuple[list[Extent], list[tuple[Extent, list[dict[str, Any]]]]]:
    """Return the parts whose damaged data is gone and, if that changes them, the others' sites.

    Those are described at once. Marks that were taken later might be of a restored file.
    """
    if reread.was_moved(finding):
        return reread.replaced(finding, now, deadline), []
    written_s = math.inf if request["written_s"] is None else request["written_s"]
    gone = aftermath.gone(finding, now, written=written_s > finding.found_unix_s)
    if not (gone or is_renamed(finding, now)):
        return [], []
    parts = list(RangeSet.of(gone).gaps(finding.extent))
    rest = [replace(finding, extent=part, locations=()) for part in parts]
    there = [
        [replace(one, extent=one.extent.clipped(part)) for one in now if one.extent.overlaps(part)]
        for part in parts
    ]
    return gone, list(zip(parts, _described(request, rest, there, aftermath), strict=True))


def _described(
    request: dict[str, Any],
    findings: list[Finding],
    found: list[list[Location]],
    aftermath: Aftermath,
) -> list[list[dict[str, Any]]]:
    whose = (request["state_dir"], request["disk"], request["device"])
    protected = [one.protected(*whose, may_wake=False) for each in found for one in each]
    covered = iter(without_outdated_parity(protected))
    disk, answers = Volume.at(request["device"]), []
    for finding, locations in zip(findings, found, strict=True):
        now = [next(covered) for _ in locations]
        sites = renewed(disk, finding, now) if finding.locations else digest(disk, now)
        if finding.status == "corrupt" and not any(site.files for site in finding.locations):
            sites[0] = replace(sites[0], marks=tuple(aftermath.marks(finding, now)))
        answers.append(encode(sites))
    return answers


def _end_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_PARENT_POLL_S)
    # As an exception, so that tools are stopped and md's settings put back on the way out.
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


def _main() -> None:
    request = json.load(sys.stdin)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    threading.Thread(target=_end_with_parent, args=[request["parent"]], daemon=True).start()
    try:
        json.dump(_answer(request), sys.stdout)
    except BusyError:
        sys.exit(os.EX_TEMPFAIL)
    except ScrubdError as error:
        sys.exit(error.one_line())


if __name__ == "__main__":
    _main()
