"""The drives and bridges that must be known by name, since asking them would not tell."""

import re
from typing import NamedTuple


class Quirk(NamedTuple):
    name: str  # a pattern, looked for in a drive's model or a bridge's USB id
    source: str
    harm: str | None = None  # why smartctl is not run unless smart_type is set
    ignored_attributes: tuple[int, ...] = ()


_QUIRKS = (
    Quirk(
        r"HD(155|204)UI|ST2000DL004",
        "smartmontools' drivedb.h, SAMSUNG SpinPoint F4 EG. Mended firmware has the same version.",
        harm="this model can lose data if it is asked during a write; "
        "if its firmware has been mended, set `smart_type: sat`",
    ),
    Quirk(
        r"^152d:0583$",
        "smartmontools' commit 3dc942d2e. Up to 7.5, smartctl takes each for a bridge to NVMe.",
        harm="smartctl may guess this USB bridge's type wrong, which resets it; "
        "set smart_type to sat for a SATA disk, or to sntjmicron for NVMe",
    ),
    Quirk(
        r"SSDSC2[BC]W\d+A3",
        "hw-probe's reports of Intel 520 drives, whose attribute 187 is a rate of errors.",
        ignored_attributes=(187,),
    ),
)


def _quirks_of(name: str | None) -> list[Quirk]:
    return [quirk for quirk in _QUIRKS if re.search(quirk.name, name or "")]


def harm_of_asking(*names: str | None) -> str | None:
    """Return what smartctl could do to a drive of this model, or behind a bridge of this id."""
    return next((quirk.harm for name in names for quirk in _quirks_of(name) if quirk.harm), None)


def ignored_attributes(model: str | None) -> set[int]:
    return {number for quirk in _quirks_of(model) for number in quirk.ignored_attributes}
