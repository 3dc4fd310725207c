"""What is known of each zone of a disk's surface."""

from statistics import median

from scrubd.core.surface import ZONES
from scrubd.status import DiskDetail, DiskStatus

# The gravest comes first.
KINDS = ("trap", "unreadable", "corrupt", "weak", "locked", "slow", "healed")
# A sound hard disk's inner tracks take twice as long as its outer ones.
_SLOW_FACTOR, _SLOW_US_MIN = 3, 20_000


def zone_kinds(disk: DiskStatus, detail: DiskDetail) -> list[set[str]]:
    """Return what each zone holds."""
    zones: list[set[str]] = [set() for _ in range(ZONES)]
    places = [("locked", extent) for extent in detail.locked]
    for place in detail.errors + detail.weak:
        places.append(("trap" if place.resets_drive else place.status, place.extent))
    for kind, (start, end) in places:
        for zone in zones[
            start * ZONES // disk.size_bytes : (end - 1) * ZONES // disk.size_bytes + 1
        ]:
            zone.add(kind)
    if known_us := list(filter(None, detail.zone_read_us)):
        slow_us = max(_SLOW_FACTOR * median(known_us), _SLOW_US_MIN)
        for zone, read_us in zip(zones, detail.zone_read_us, strict=True):
            zone.update(["slow"] * (read_us >= slow_us))
    return zones


def gravest(kinds: set[str]) -> str | None:
    return min(kinds, key=KINDS.index, default=None)
