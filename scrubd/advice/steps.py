"""What `status` and the page tell an admin: whether to act, and then the steps for each disk."""

import time
from collections.abc import Iterator
from typing import Literal

from scrubd.advice.conditions import Severity, severity_of, troubles_of
from scrubd.advice.remedies import NOT_LOCATED
from scrubd.advice.wording import argument, in_words
from scrubd.core.sites import NextStep
from scrubd.core.text import counted
from scrubd.status import DiskStatus

Tone = Severity | Literal["good"]


def advice_for(disk: DiskStatus) -> Iterator[NextStep]:
    """The most urgent comes first."""
    rows = troubles_of(disk)
    of_findings = [row for row in rows if row.of_findings]
    for row in rows:
        yield NextStep(row.text_for(disk), None if row.of_findings else row.command_for(disk))
        if of_findings and row is of_findings[-1]:
            yield from _remedies(disk)
    if not of_findings:
        yield from _remedies(disk)
    if any(row.ends_by_ack for row in rows):
        silence = f"scrubd errors {argument(disk)} --ack"
        yield NextStep("Once you have dealt with this, clear the alarm:", silence)


def _remedies(disk: DiskStatus) -> Iterator[NextStep]:
    for remedy in disk.remedies:
        if remedy == NOT_LOCATED:
            locate = f"scrubd locate {argument(disk)}"
            yield NextStep("To see all that is hit, and what to do:", locate)
        else:
            text = f"{remedy.summary[:1].upper()}{remedy.summary[1:].removesuffix('.')}."
            yield NextStep(text, remedy.command)


def headline(disks: list[DiskStatus], *, has_fault: bool) -> tuple[str, Tone]:
    """`has_fault` is about scrubd itself, which may then have missed or lost something."""
    if troubled := sum(bool(troubles_of(disk)) for disk in disks):
        these = "This disk" if len(disks) == 1 else f"{troubled} of {len(disks)} disks"
        return f"{these} {'needs' if troubled == 1 else 'need'} attention.", severity_of(disks)
    if has_fault:
        return "scrubd itself needs attention.", "warning"
    known = any(disk.health.level != "ok" for disk in disks)
    found = "No new errors" if known else "No errors"
    if failed := sum(disk.failed_reads for disk in disks if disk.health.level == "ok"):
        found = f"{counted(failed, 'read')} failed, but no place is known to be bad"
    if unchecked := sum(not disk.passes for disk in disks):
        which = "The disk has" if len(disks) == 1 else counted(unchecked, "disk has", "disks have")
        return f"{found} so far. {which} not been read in full yet.", "info"
    age_s = time.time() - min(disk.oldest_read_at for disk in disks)
    return f"{found}. Every sector was checked within the last {in_words(age_s)}.", "good"
