"""The sentences with which `status` and the web page sum up a host and its disks."""

from typing import Literal

from scrubd.advice.steps import advice_for
from scrubd.advice.wording import ago, within
from scrubd.core.text import counted
from scrubd.status import DiskStatus

Tone = Literal["good", "unknown", "bad"]


def headline(disks: list[DiskStatus]) -> tuple[str, Tone]:
    troubled = sum(any(advice_for(disk)) for disk in disks)
    these = "This disk" if len(disks) == 1 else f"{troubled} of {len(disks)} disks"
    if troubled:
        return f"{these} {'needs' if troubled == 1 else 'need'} attention.", "bad"
    known = any(disk.health.level != "ok" for disk in disks)
    found = "No new errors" if known else "No errors"
    if failed := sum(disk.failed_reads for disk in disks if disk.health.level == "ok"):
        found = f"{counted(failed, 'read')} failed, but no place is known to be bad"
    if unchecked := sum(not disk.passes for disk in disks):
        which = "The disk has" if len(disks) == 1 else counted(unchecked, "disk has", "disks have")
        return f"{found} so far. {which} not been read in full yet.", "unknown"
    oldest = min(disk.oldest_read_at for disk in disks)
    return f"{found}. The oldest check of any sector was {ago(oldest)}.", "good"


def doing(disk: DiskStatus) -> str:
    """Return why the disk is in its state, and until when."""
    if not disk.state_until:
        return disk.reason
    then = "next read" if disk.state == "resting" else "resumes"
    return f"{disk.reason}; {then} in {within(disk.state_until)}"
