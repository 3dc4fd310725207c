"""The map of a disk's surface: what is wrong where, and where it reads slowly."""

from rich.console import Group, RenderableType
from rich.text import Text

from scrubd.advice.surface import gravest, zone_kinds
from scrubd.cli.display import cell
from scrubd.core.surface import ZONES
from scrubd.core.units import format_size
from scrubd.status import DiskDetail, DiskStatus

_ROWS = 4
_COLUMNS = ZONES // _ROWS
_MARKS: dict[str | None, tuple[str, str]] = {
    "trap": ("T", "bold red"),
    "unreadable": ("X", "bold red"),
    "corrupt": ("C", "bold magenta"),
    "weak": ("w", "bold yellow"),
    "locked": ("L", "yellow"),
    "slow": ("s", "yellow"),
    "healed": ("h", "green"),
}
_ALWAYS_EXPLAINED = ("unreadable", "corrupt", "healed")


def surface_map(disk: DiskStatus, detail: DiskDetail) -> RenderableType:
    zones = zone_kinds(disk, detail)
    marks = [_MARKS.get(gravest(zone), (".", "dim")) for zone in zones]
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
