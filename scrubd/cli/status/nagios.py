"""`scrubd status --nagios`: a monitoring plugin."""

import time
from contextlib import suppress
from enum import IntEnum

from scrubd.advice.conditions import STATE_DAMAGED, conditions_of
from scrubd.advice.wording import shown_name
from scrubd.cli import options
from scrubd.config.load import load_config
from scrubd.config.settings import DEFAULT_PATH, Config
from scrubd.core.text import counted
from scrubd.host.access import OpenHost
from scrubd.host.monitoring import PublicStatus, read_public_status
from scrubd.status import DiskStatus, HostStatus

_DISKS_NAMED_MAX = 4  # older NRPE cuts the line at 1 KiB


class Level(IntEnum):
    OK = 0
    WARNING = 1
    CRITICAL = 2
    UNKNOWN = 3


_LEVELS = {"critical": Level.CRITICAL, "warning": Level.WARNING, "info": Level.OK}
_FAULTS = {
    "state": (Level.WARNING, "the state is not being saved"),
    "damaged state": (_LEVELS[STATE_DAMAGED.severity], str(STATE_DAMAGED.brief)),
    "reload": (Level.WARNING, "the last reload of the config failed"),
}


def check(name: str | None, config_path: str | None) -> int:
    config = load_config(config_path, readable_only=True)
    if config.path not in (None, DEFAULT_PATH, *config.files) and config.socket == Config().socket:
        load_config(config_path)  # the default socket may be another daemon's, so this must read
    status = read_public_status(config.socket)
    if name is not None:
        disk = OpenHost(config, HostStatus(True, status.disks, [], [])).recorded(name).status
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
        if rows := conditions_of(disk):
            facts = ", ".join(row.brief_for(disk) for row in rows[:3])
            notes.append((_LEVELS[rows[0].severity], f"{shown_name(disk)}: {facts}"))
    notes.sort(key=lambda note: -note[0])
    if more := notes[_DISKS_NAMED_MAX:]:
        notes[_DISKS_NAMED_MAX:] = [(more[0][0], f"also see {counted(len(more), 'more disk')}")]
    if not notes:
        notes.append((Level.OK, f"no errors found on {counted(len(disks), 'disk')}"))
    notes += [_FAULTS.get(part, (Level.WARNING, f"{part} fails")) for part in status.faults]
    if unread := sum(not disk.passes for disk in disks):
        notes.append((Level.OK, f"{counted(unread, 'disk')} not yet read in full"))
    notes.sort(key=lambda note: -note[0])
    return notes[0][0], "; ".join(text for _, text in notes)


def _performance(disks: list[DiskStatus]) -> str:
    oldest_s = max([0, *(time.time() - disk.oldest_read_at for disk in disks)])
    return (
        f"disks={len(disks)} unacknowledged={sum(d.unacknowledged.total for d in disks)} "
        f"unreadable={sum(d.unreadable_bytes for d in disks)}B "
        f"corrupt={sum(d.corrupt_bytes for d in disks)}B "
        f"weak_places={sum(d.weak_places for d in disks)} "
        f"failed_reads={sum(d.failed_reads for d in disks)} oldest_read={oldest_s:.0f}s"
    )
