"""Puts a disk's health into words.

The level `ok` only says that nothing counts against a disk. For people it is `unknown` until the
disk has been read in full, and again once that read no longer shows how the disk is now.
"""

from scrubd.advice.wording import ago
from scrubd.core.text import counted
from scrubd.policy.health.verdict import LEVELS, Health
from scrubd.status import DiskStatus

SHOWN_LEVELS = (*LEVELS, "unknown")


def _why_unknown(disk: DiskStatus) -> str | None:
    if disk.health.level != "ok":
        return None
    if disk.state in ("unusable", "stuck", "failing"):
        return "It cannot be read."
    if disk.state == "locked" or disk.unread_bytes:
        return "A part of it could not be read."
    if not disk.passes:
        return "It has not been read in full yet."
    if disk.state == "missing" and disk.failed_reads:
        return f"It is not attached, and {counted(disk.failed_reads, 'read')} failed while it was."
    if disk.state == "missing" and not disk.removable:
        return "It is not attached."
    if disk.overdue or disk.due:
        return f"Some of it was last read {ago(disk.oldest_read_at)}."
    return None


def shown_level(disk: DiskStatus) -> str:
    return "unknown" if _why_unknown(disk) else disk.health.level


def disk_health_text(disk: DiskStatus) -> str:
    if why := _why_unknown(disk):
        return " ".join(("unknown.", why, *disk.health.reasons))
    if disk.failed_reads:
        reads = counted(disk.failed_reads, "read has", "reads have")
        return health_text(disk.health, f"{reads} failed, but no place is known to be bad.")
    return health_text(disk.health)


def health_text(health: Health, if_sound: str = "No fault has been found.") -> str:
    """Return a verdict in full: its level, its reasons and what they have meant for other disks."""
    return " ".join((f"{health.level}.", *(health.reasons or [if_sound]), *outlook(health)))


def outlook(health: Health) -> list[str]:
    if (chance := health.fails_within_year) is None:
        return []
    least = "At least" if health.level == "urgent" else "About"
    return [f"{least} {chance:.0%} of such disks fail within a year."]
