"""The next steps for a disk's findings, from what the daemon has found to lie there."""

from scrubd.advice.wording import TRAP_WARNING
from scrubd.core.findings import GRAVEST_FIRST, Findings
from scrubd.status import Remedy

_REMEDIES_MAX = 3
NOT_LOCATED = Remedy("", None)
_FOR_TRAP = Remedy(f"{TRAP_WARNING} No rewrite is safe there; replace the disk.", None)


def gravity_of(kind: str) -> int:
    """Return the rank of what a place lies in. The gravest has the lowest."""
    return GRAVEST_FIRST.index(kind)


def remedies_for(findings: Findings) -> tuple[Remedy, ...]:
    """Return the gravest few, and then `NOT_LOCATED` if those do not cover every finding."""
    ranks: dict[Remedy, tuple[bool, int]] = {}
    is_whole = True
    for status in ("unreadable", "corrupt", "weak"):
        for finding in (f for f in findings.of(status) if f.needs_attention):
            if finding.trap:
                ranks[_FOR_TRAP] = (False, -1)
                continue
            # An earlier version stored no command.
            is_whole &= bool(finding.locations) and "command" in finding.locations[0]
            for place in finding.locations:
                remedy = Remedy(place["summary"], place.get("command"))
                ranks[remedy] = (status == "weak", gravity_of(place["kind"]))
    gravest = sorted(ranks, key=ranks.__getitem__)[:_REMEDIES_MAX]
    return (*gravest, *[NOT_LOCATED] * (not is_whole or len(ranks) > len(gravest)))
