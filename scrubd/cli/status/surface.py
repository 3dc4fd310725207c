"""The map of a disk's surface: what is wrong where, and where it reads slowly."""

from statistics import median

from rich.console import Group, RenderableType
from rich.text import Text

from scrubd.api.status import DiskDetail, DiskStatus
from scrubd.cli.display import cell
from scrubd.core.surface import ZONES
from scrubd.units import format_size

_ROWS = 4
_COLUMNS = ZONES // _ROWS
# The gravest comes first.
_MARKS = {
    "trap": ("T", "bold red"),
    "unreadable": ("X", "bold red"),
    "corrupt": ("C", "bold magenta"),
    "weak": ("w", "bold yellow"),
    "locked": ("L", "yellow"),
    "slow": ("s", "yellow"),
    "healed": ("h", "green"),
}
_ALWAYS_EXPLAINED = ("unreadable", "corrupt", "healed")
# A sound hard disk's inner tracks take twice as long as its outer ones.
_SLOW_FACTOR, _SLOW_US_MIN = 3, 20_000


def _kinds(disk: DiskStatus, detail: DiskDetail) -> list[set[str]]:
    """Return what each zone holds."""
    zones: list[set[str]] = [set() for _ in range(ZONES)]
    places = [("locked", extent) for extent in detail.locked]
    for place in detail.errors + detail.weak:
        is_trap = place.trap and place.status == "unreadable"
        places.append(("trap" if is_trap else place.status, place.extent))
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


def surface_map(disk: DiskStatus, detail: DiskDetail) -> RenderableType:
    zones = _kinds(disk, detail)
    marks = [next((_MARKS[k] for k in _MARKS if k in zone), (".", "dim")) for zone in zones]
    lines = [
        Text.assemble(
            f"{format_size(disk.size_bytes * row // _ROWS):>9}  ",
            *marks[row * _COLUMNS : (row + 1) * _COLUMNS],
        )
        for row in range(_ROWS)
    ]
    explained = set(_ALWAYS_EXPLAINED).union(*zones)
    legend = "  ".join(f"{mark} {kind}" for kind, (mark, _) in _MARKS.items() if kind in explained)
    each = format_size(disk.size_bytes / ZONES)
    return Group(*lines, cell(f"{'':11}one mark is {each}:  {legend}", "dim"))
