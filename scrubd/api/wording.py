"""How `status` and `errors` put times, disks and findings into words."""

import os
import re
import shlex
import time

from scrubd.api.status import (
    DiskStatus,
    FindingStatus,
)
from scrubd.linux.disk import Disk
from scrubd.policy.health.verdict import Health
from scrubd.text import counted
from scrubd.units import format_duration

WEAKNESSES: dict[str | None, str] = {"slow": "reads slowly", "intermittent": "fails now and then"}
TRAP_WARNING = "Reading it resets the drive or hangs it, so keep other tools away from it."


def ago(unix_s: float) -> str:
    age_s = time.time() - unix_s
    return "just now" if age_s < 1 else f"{format_duration(age_s)} ago"


def within(unix_s: float) -> str:
    return format_duration(max(unix_s - time.time(), 1))


def local_time(unix_s: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(unix_s))


def absent_name(disk: DiskStatus | Disk) -> str:
    """Return what to look for on the shelf. Another disk may have its /dev name by now."""
    unique = disk.id
    # Twins, partitions and the drives of one dock share a serial. Their ids go on after it.
    if disk.serial and (disk.id.endswith(disk.serial) or re.fullmatch(r"wwn-\w+", disk.id)):
        unique = disk.serial
    return f"{disk.label} ({unique})" if disk.label else unique  # labels are often alike


def short_name(disk: DiskStatus) -> str:
    return absent_name(disk) if disk.state == "missing" else os.path.basename(disk.device)


def argument(disk: DiskStatus) -> str:
    """Return the disk as a command takes it, safe to paste into a shell."""
    device = disk.device
    plain = disk.state != "missing" and shlex.quote(device) == device and len(device) <= 20
    return device if plain else shlex.quote(disk.id)


def sectors(error: FindingStatus) -> str:
    count = -(-error.length_bytes // error.sector_bytes)
    return counted(count, "sector") if error.exact else f"up to {counted(count, 'sector')}"


def health_text(health: Health) -> str:
    """Return a verdict in full: its level, its reasons and what they have meant for other disks."""
    sentences = [f"{health.level}.", *(health.reasons or ["Nothing is known against it."])]
    if (chance := health.fails_within_year) is not None:
        least = "at least" if health.level == "urgent" else "about"
        sentences.append(f"Of such disks, {least} {chance:.0%} fail within a year.")
    return " ".join(sentences)


def kind_of(place: FindingStatus) -> str:
    """Return its status, with what else is known of why."""
    if place.trap and place.status == "unreadable":
        return "unreadable (resets or hangs the drive)"
    return f"{place.status} ({WEAKNESSES[place.reason]})" if place.reason else place.status
