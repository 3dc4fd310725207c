"""`scrubd status --nagios`: a monitoring plugin. Its levels are those of the shipped alerts."""

import time
from collections.abc import Iterator
from contextlib import suppress
from enum import IntEnum

from scrubd.advice.wording import shown_name
from scrubd.cli import options
from scrubd.config.load import load_config
from scrubd.config.settings import DEFAULT_PATH, Config
from scrubd.core.text import counted
from scrubd.core.units import format_size
from scrubd.host.client import pick_disk
from scrubd.host.monitoring import PublicStatus, read_public_status
from scrubd.status import DiskStatus, HostStatus

_DISKS_NAMED_MAX = 4  # older NRPE cuts the line at 1 KiB
_FAULTS = {
    "state": "the state is not being saved",
    "damaged state": "the state file was damaged, and findings may be missing",
    "reload": "the last reload of the config failed",
}


class Level(IntEnum):
    OK = 0
    WARNING = 1
    CRITICAL = 2
    UNKNOWN = 3


def check(name: str | None, config_path: str | None) -> int:
    config = load_config(config_path, readable_only=True)
    if config.path not in (None, DEFAULT_PATH, *config.files) and config.socket == Config().socket:
        load_config(config_path)  # the default socket may be another daemon's, so this must read
    status = read_public_status(config.socket)
    if name is not None:
        disk = pick_disk(name, HostStatus(True, status.disks, [], []), config)
        status = PublicStatus([disk], status.faults)
    return report(*judge(status), _performance(status.disks))


def report(level: Level, text: str, performance: str = "") -> int:
    """A bar in a label or a message would start the performance data."""
    with suppress(OSError):
        line = f"SCRUBD {level.name} - {text.replace('|', '/')}"
        options.say(f"{line} | {performance}" if performance else line)
        return level
    return Level.UNKNOWN


def judge(status: PublicStatus) -> tuple[Level, str]:
    if not (disks := status.disks):
        return Level.WARNING, "no disks are being scrubbed; `scrubd plan` says why"
    notes: list[tuple[Level, str]] = []
    for disk in disks:
        if facts := sorted(_facts(disk), key=lambda fact: -fact[0]):
            notes.append((facts[0][0], f"{shown_name(disk)}: {', '.join(t for _, t in facts[:3])}"))
    notes.sort(key=lambda note: -note[0])
    if more := notes[_DISKS_NAMED_MAX:]:
        notes[_DISKS_NAMED_MAX:] = [(more[0][0], f"also see {counted(len(more), 'more disk')}")]
    if not notes:
        notes.append((Level.OK, f"no errors found on {counted(len(disks), 'disk')}"))
    notes += [(Level.WARNING, _FAULTS.get(part, f"{part} fails")) for part in status.faults]
    if unread := sum(not disk.passes for disk in disks):
        notes.append((Level.OK, f"{counted(unread, 'disk')} not yet read in full"))
    notes.sort(key=lambda note: -note[0])
    return notes[0][0], "; ".join(text for _, text in notes)


def _facts(disk: DiskStatus) -> Iterator[tuple[Level, str]]:
    new, health, state = disk.unacknowledged, disk.health.level, disk.state
    critical = [
        health == "urgent" and "copy the data off now and replace it",
        new.unreadable and counted(new.unreadable, "new unreadable range"),
        new.corrupt and counted(new.corrupt, "new corrupt range"),
        state == "stuck" and "a read hangs",
    ]
    warning = [
        health == "replace" and "should be replaced",
        new.smart and counted(new.smart, "SMART warning"),
        disk.new_weak_places and counted(disk.new_weak_places, "new weak place"),
        disk.degrading and "keeps growing errors",
        disk.cable and "check its cable",
        disk.differences.awaits_owner and "data differs from its signatures, with no known cause",
        state == "missing" and not disk.removable and "is missing",
        state == "unusable" and "cannot be read",
        state == "locked" and "is locked",
        state == "hot" and "is too hot",
        disk.unread_bytes and f"{format_size(disk.unread_bytes)} could not be checked",
        disk.due and "is due to be plugged in and verified",
        disk.overdue and "its pass is overdue",
    ]
    bad_bytes = disk.unreadable_bytes + disk.corrupt_bytes
    known = [
        bad_bytes and f"{format_size(bad_bytes, binary=True)} damaged",
        disk.failed_reads and f"{counted(disk.failed_reads, 'read')} failed",
        health == "watch" and "should be watched",
        state == "paused" and "is paused",
    ]
    for level, texts in ((Level.CRITICAL, critical), (Level.WARNING, warning), (Level.OK, known)):
        yield from ((level, text) for text in texts if isinstance(text, str))


def _performance(disks: list[DiskStatus]) -> str:
    oldest_s = max([0, *(time.time() - disk.oldest_read_at for disk in disks)])
    return (
        f"disks={len(disks)} unacknowledged={sum(d.unacknowledged.total for d in disks)} "
        f"unreadable={sum(d.unreadable_bytes for d in disks)}B "
        f"corrupt={sum(d.corrupt_bytes for d in disks)}B "
        f"weak_places={sum(d.weak_places for d in disks)} "
        f"failed_reads={sum(d.failed_reads for d in disks)} oldest_read={oldest_s:.0f}s"
    )
