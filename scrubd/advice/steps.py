"""What an admin should do about a disk, most urgent first."""

from collections.abc import Iterator
from typing import NamedTuple

from scrubd.advice.remedies import NOT_LOCATED
from scrubd.advice.wording import ago, argument, safe_command, without_old_device
from scrubd.core.text import counted
from scrubd.core.units import format_size
from scrubd.policy.comparison import open_differences
from scrubd.status import (
    DiskStatus,
)


class Advice(NamedTuple):
    text: str
    commands: tuple[str, ...] = ()


def advice_for(disk: DiskStatus) -> Iterator[Advice]:
    yield from _about_the_drive(disk)
    yield from _about_findings(disk)
    yield from _about_scrubbing(disk)


def advice_for_drive(disk: DiskStatus) -> Iterator[Advice]:
    """Leave out what is about single findings."""
    yield from _about_the_drive(disk)
    yield from _about_scrubbing(disk)
    yield from _about_warnings(disk)


def _about_the_drive(disk: DiskStatus) -> Iterator[Advice]:
    name, health = argument(disk), disk.health
    reasons = " ".join(health.reasons)
    if health.level == "urgent":
        stopped = disk.state == "failing"
        yield Advice(
            f"Copy the data off now, and replace it. {reasons}"
            + " scrubd has stopped reading it." * stopped,
            (
                f"scrubd errors {name} --format ddrescue",
                *[f"scrubd resume {name}  # to read on"] * stopped,
            ),
        )
    elif health.level == "replace":
        yield Advice(f"Replace it. {reasons}", ("scrubd risk  # what is at stake",))


def _about_findings(disk: DiskStatus) -> Iterator[Advice]:
    name, new = argument(disk), disk.unacknowledged
    if new.unreadable:
        yield Advice(f"It has {counted(new.unreadable, 'new unreadable range')}.")
    if new.corrupt:
        by_itself = disk.errors_found.get("signature")
        how = "changed although nobody wrote to it" if by_itself else "reads, but has lost its data"
        yield Advice(f"It has {counted(new.corrupt, 'range')} that {how}.")
    if disk.new_weak_places:
        yield Advice(
            f"It has {counted(disk.new_weak_places, 'new weak place')}, where reads are slow or "
            "fail now and then. Copy what lies there while it can still be read."
        )
    if disk.differences.awaits_owner:
        yield Advice(" ".join(open_differences(disk.differences)))
    for remedy in disk.remedies:
        if remedy == NOT_LOCATED:
            yield Advice("To see all that is hit, and what to do:", (f"scrubd locate {name}",))
        else:
            text = f"{remedy.summary[:1].upper()}{remedy.summary[1:].removesuffix('.')}."
            command = safe_command(remedy.command, disk)
            yield Advice(without_old_device(text, disk), (command,) if command else ())
    yield from _about_warnings(disk)
    if new.total or disk.new_weak_places or disk.cable or disk.differences.awaits_owner:
        yield Advice(
            "To silence what is left once you have dealt with that:",
            (f"scrubd errors {name} --ack",),
        )


def _about_warnings(disk: DiskStatus) -> Iterator[Advice]:
    if disk.cable:
        yield Advice(
            "Reads fail at random, or the drive counts errors on its link. Check the cable and the "
            "power supply."
        )
    if disk.smart_warnings:
        yield Advice(f"SMART says that {'; '.join(disk.smart_warnings[-3:])}. Check your backup.")


def _about_scrubbing(disk: DiskStatus) -> Iterator[Advice]:
    name, state = argument(disk), disk.state
    if disk.due:
        yield Advice(
            f"It is due: some of its data was last checked {ago(disk.oldest_read_at)}. "
            "Plug it in, and verify it:",
            (f"scrubd verify {name}",),
        )
    if state == "missing" and not disk.removable:
        yield Advice(
            "It is missing. Check its cable, or if it is gone for good:", (f"scrubd forget {name}",)
        )
    elif state == "locked":
        yield Advice(
            f"{format_size(disk.locked_bytes)} of it seems to be locked: reads there fail at once, "
            "and the drive knows of no damage. Unlock it, and scrubd goes on by itself. If nothing "
            "on it is encrypted, see the kernel's log (dmesg).",
            (f"scrubd now {name}  # to look again at once",),
        )
    elif state == "stuck":
        yield Advice("A read hangs. Check its cable and power, and the kernel's log (dmesg).")
    elif state == "unusable":
        yield Advice(f"It is not being scrubbed: {disk.reason}.")
    elif disk.overdue and state != "failing":
        way_out = f"scrubd {'resume' if state == 'paused' else 'now'} {name}"
        since = ago(disk.oldest_read_at)
        yield Advice(f"Its pass is overdue: some data was last checked {since}.", (way_out,))
    if disk.unread_bytes:
        yield Advice(
            f"{format_size(disk.unread_bytes, binary=True)} of it could not be checked: reads "
            "failed for another cause than a bad sector. See the kernel's log (dmesg)."
        )
