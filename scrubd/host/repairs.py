"""Decides which of a disk's findings `scrubd repair` may hand to a layer, and stores the result."""

from collections.abc import Callable
from functools import partial

from scrubd.core.errors import ScrubdError
from scrubd.host.access import NamedDisk
from scrubd.stack.plan import Plan, Result, WriteJob
from scrubd.stack.repair import carry_out, plan_repair
from scrubd.stack.repair_verdict import NOT_TRIED
from scrubd.status import FindingStatus

_CORRUPT = "it reads, but has changed; scrubd locate names what to compare with a backup"
_TRAP = "reading it resets the drive, which could cost an array this disk; replace the disk"


def repair(
    disk: NamedDisk, findings: list[FindingStatus], tell: Callable[[str], None], *, dry_run: bool
) -> list[Result]:
    """`tell` is given a sentence before each long wait, and any warning."""
    path, plan, unreadable = disk.node.path, Plan(), []
    for finding in (f for f in findings if f.extent.end <= disk.node.size_bytes):
        if finding.trap or finding.status == "corrupt":
            cause = _TRAP if finding.trap else _CORRUPT
            plan.results.append(Result(finding.extent, "refused", cause))
        else:
            unreadable.append(finding.extent)
    with disk.scan() as scan:
        for job in plan_repair(path, unreadable, beside=scan.suspect, traps=disk.host.traps()):
            if job.refusal:
                plan.results += job.preview()
            else:
                run = partial(carry_out, path, job, tell, scan)
                plan.jobs.append(WriteJob(list(job.on_disk), job.preview()[0].message, run))
        results = [*plan.results, *(plan.planned if dry_run else plan.run())]
    if healed := [result.extent for result in results if result.status == "healed"]:
        try:
            warnings = disk.repaired(healed)
        except ScrubdError as error:
            warnings = [f"it is not yet marked healed: {error.one_line()}"]
        for warning in warnings:
            tell(f"warning: {warning}")
    return sorted(result._replace(checks=result.checks or NOT_TRIED) for result in results)
