"""Tells apart the drives that take turns in a USB dock, which shows them all under its own id.

Only SMART has a drive's own serial. The first drive keeps the dock's id, and each later one gets
that id and its serial. The one that was last seen there has the dock as its stored place.
"""

from collections.abc import Mapping
from dataclasses import replace

from scrubd.linux.discovery.identity import id_word
from scrubd.linux.disk import Disk

_IN_DOCK = "dock:"


def place_in(dock_id: str) -> str:
    return f"{_IN_DOCK}{dock_id}"


def dock_of(disk: Disk) -> str:
    return disk.place.removeprefix(_IN_DOCK) if disk.place.startswith(_IN_DOCK) else disk.id


def guest_id(dock_id: str, serial: str) -> str:
    return f"{dock_id}_{id_word(serial)}"


def guests_by_place(known_places: Mapping[str, str]) -> dict[str, str]:
    return {place: disk_id for disk_id, place in known_places.items() if place.startswith(_IN_DOCK)}


def as_last_seen(disk: Disk, guests: Mapping[str, str]) -> Disk:
    """Return the disk under the id of the drive that its dock last held."""
    place = place_in(disk.id)
    return replace(disk, id=guests[place], place=place) if place in guests else disk
