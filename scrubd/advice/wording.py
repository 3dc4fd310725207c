"""How `status` and `errors` put times, disks and findings into words."""

import os
import re
import shlex
import time

from scrubd.core.text import counted
from scrubd.core.units import DAY_S, HOUR_S, MINUTE_S, YEAR_S
from scrubd.linux.disk import Disk
from scrubd.policy.comparison import explained_differences as explained_differences
from scrubd.policy.comparison import listed
from scrubd.policy.comparison import open_differences as open_differences
from scrubd.status import (
    DiskStatus,
    FindingStatus,
)

WEAKNESSES: dict[str | None, str] = {"slow": "reads slowly", "intermittent": "fails now and then"}
TRAP_WARNING = "Reading it resets the drive or hangs it, so keep other tools away from it."
# Each with its length, and the duration from which it is used.
_UNITS = (
    ("year", YEAR_S, 2 * YEAR_S),
    ("day", DAY_S, 2 * DAY_S),
    ("hour", HOUR_S, 99 * MINUTE_S),
    ("minute", MINUTE_S, MINUTE_S),
    ("second", 1, 0),
)


def in_words(duration_s: float) -> str:
    """Return a round figure for a sentence: 1 minute, 36 hours, 81 days."""
    unit, unit_s = next((u, s) for u, s, from_s in _UNITS if max(duration_s, 0) >= from_s)
    return counted(max(round(duration_s / unit_s), 1), unit)


def ago(unix_s: float) -> str:
    age_s = time.time() - unix_s
    return "just now" if age_s < 1 else f"{in_words(age_s)} ago"


def within(unix_s: float) -> str:
    return in_words(unix_s - time.time())


def local_time(unix_s: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(unix_s))


def shown_name(disk: DiskStatus | Disk, *, absent: bool = False, short: bool = False) -> str:
    """Return what to call a disk: its name, else its steady mount point or label, with its serial.

    `short` leaves the serial out, for a table. A DiskStatus knows by itself whether it is absent.
    The result is not escaped.
    """
    # Twins, partitions and the drives of one dock share a serial. Their ids go on after it.
    is_own = disk.serial and (disk.id.endswith(disk.serial) or re.fullmatch(r"wwn-\w+", disk.id))
    if absent or (isinstance(disk, DiskStatus) and disk.state == "missing"):
        # Another disk may have its device and its mount point by now.
        title, detail = disk.name or disk.label, disk.serial if is_own else disk.id
    else:
        device = disk.device if isinstance(disk, DiskStatus) else disk.path
        device = os.path.basename(device) if short else device
        title = disk.name or disk.home or disk.label
        title, detail = (title, disk.serial or device) if title else (device, disk.serial)
    return f"{title} ({detail})" if title and detail and not short else title or detail or disk.id


def argument(disk: DiskStatus) -> str:
    """Return the disk as a command takes it, safe to paste into a shell."""
    device = disk.device
    plain = disk.state != "missing" and shlex.quote(device) == device and len(device) <= 20
    return device if plain else shlex.quote(disk.id)


def doing(disk: DiskStatus) -> str:
    """Return why the disk is in its state, and until when."""
    if not disk.state_until:
        return disk.reason
    then = "reads again" if disk.state == "resting" else "resumes"
    return f"{disk.reason}; {then} in {within(disk.state_until)}"


def last_read(disk: DiskStatus) -> str:
    """Return when the disk was last read through."""
    return ago(disk.last_pass_at) if disk.last_pass_at else "never"


def next_read(disk: DiskStatus) -> str:
    """Return when it will next have been read through."""
    return f"in {within(disk.pass_eta)}" if disk.pass_eta else "-"


def pass_progress(disk: DiskStatus) -> str:
    """Say nothing of a pass that has hardly begun: 0% looks as if the disk had not been read."""
    percent = int(disk.pass_progress * 100)
    return f"{percent}% of this pass is done" if percent else ""


def shown_state(disk: DiskStatus) -> str:
    return "unplugged" if disk.state == "missing" and disk.removable else disk.state


def sectors(error: FindingStatus) -> str:
    count = -(-error.length_bytes // error.sector_bytes)
    return counted(count, "sector") if error.exact else f"up to {counted(count, 'sector')}"


def differences_text(disk: DiskStatus) -> list[str]:
    """Return sentences on the differences from signatures that are no finding."""
    tally = disk.differences
    return [*open_differences(tally), *explained_differences(tally, disk.size_bytes)]


def way_out_of_doubt(disk: DiskStatus) -> list[str]:
    """Acknowledging a doubt gives up the parity of the earlier data."""
    if not (disk.protection.store and disk.differences.doubtful_paths):
        return []
    return [
        "If you have none, get the earlier file from parity before you acknowledge this: "
        f"`scrubd-mend {argument(disk)} --to FOLDER --file PATH`."
    ]


def doubts_text(disk: DiskStatus) -> list[str]:
    return [*open_differences(disk.differences), *way_out_of_doubt(disk)]


def not_compared(disk: DiskStatus) -> str:
    return listed(disk.differences.unclear_paths)


def kind_of(place: FindingStatus) -> str:
    """Return its status, with what else is known of why."""
    if place.resets_drive:
        return "unreadable (resets or hangs the drive)"
    return f"{place.status} ({WEAKNESSES[place.reason]})" if place.reason else place.status
