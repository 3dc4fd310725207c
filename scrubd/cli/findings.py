"""What `locate` and `repair` share: the open findings of each disk, and wrapped lines."""

import textwrap
from dataclasses import dataclass

from scrubd.cli import options
from scrubd.config.settings import Config
from scrubd.core.errors import ScrubdError
from scrubd.core.findings import Status
from scrubd.core.ranges import Extent
from scrubd.core.text import printable, shell_word
from scrubd.host.access import OpenHost
from scrubd.host.client import pick_disk, read_places, read_status
from scrubd.status import (
    DiskStatus,
    FindingStatus,
    HostStatus,
)

_COLUMNS = 80


@dataclass(frozen=True)
class Damaged:
    id: str
    path: str
    findings: list[tuple[Extent, Status]]
    traps: list[Extent]


def pick_part(
    name: str | None, status: HostStatus, config: Config
) -> tuple[DiskStatus | None, Extent | None]:
    """Return the disk, and the part of it if `name` is a partition of a disk that is read whole."""
    if name is None:
        return None, None
    try:
        return pick_disk(name, status, config), None
    except ScrubdError:
        from scrubd.stack.layers.partition.layer import partition_window

        if (place := partition_window(name if "/" in name else f"/dev/{name}")) is None:
            raise
        return pick_disk(place[0], status, config), place[1]


def damaged_unlisted(host: OpenHost, command: str) -> list[str]:
    return [
        f"{path} is not in the config, but has findings: scrubd {command} {shell_word(path)}"
        for path in host.damaged_unlisted()
    ]


def damaged_disks(
    name: str | None, config: Config, *, weak_too: bool = False
) -> tuple[list[Damaged], bool]:
    """Return the disks with open findings, and whether some had to be left out."""
    from scrubd.host.offline import attached_disk

    chosen, window = pick_part(name, read_status(config), config)
    by_disk: dict[str, list[FindingStatus]] = {}
    places = read_places(config, chosen.id if chosen else None)
    for error in places.errors + (places.weak if weak_too else []):
        if error.status != "healed" and (not window or window.overlaps(error.extent)):
            by_disk.setdefault(error.disk, []).append(error)
    damaged = []
    for disk_id, errors in by_disk.items():
        try:
            # By id, since its last name may by now be another disk's.
            disk = attached_disk(disk_id, config)
        except ScrubdError:
            options.complain(f"{disk_id} has findings but is not attached; attach it first")
            continue
        findings = [(error.extent, error.status) for error in errors]
        inside = [finding for finding in findings if finding[0].end <= disk.size_bytes]
        traps = [error.extent for error in errors if error.trap]
        damaged.append(Damaged(disk_id, disk.path, inside, traps))
    return damaged, len(damaged) < len(by_disk)


def wrapped(head: str, text: str) -> list[str]:
    return textwrap.wrap(
        printable(text),
        _COLUMNS,
        initial_indent=head,
        subsequent_indent=" " * len(head),
        break_long_words=False,
        break_on_hyphens=False,
    )


def say_wrapped(head: str, text: str) -> None:
    for line in wrapped(head, text):
        options.say(line)
