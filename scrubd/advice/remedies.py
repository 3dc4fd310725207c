"""The next steps for a disk's findings, from what the daemon has found to lie there."""

from functools import cache

from scrubd.advice.sites import as_of_now, next_step, summary
from scrubd.advice.wording import TRAP_WARNING
from scrubd.core.findings import GRAVEST_FIRST, Findings
from scrubd.linux.sysfs import read_text
from scrubd.status import Remedy

_REMEDIES_MAX = 3
NOT_LOCATED = Remedy("", None)
_FOR_TRAP = Remedy(f"{TRAP_WARNING} No rewrite is safe there; replace the disk.", None)


def gravity_of(kind: str) -> int:
    """Return the rank of what a place lies in. The gravest has the lowest."""
    return GRAVEST_FIRST.index(kind)


def remedies_for(findings: Findings, disk: str, *, attached: bool) -> tuple[Remedy, ...]:
    """Return the gravest few, and then `NOT_LOCATED` if those do not cover every finding."""
    listed = [*findings.of("unreadable"), *findings.of("corrupt"), *findings.of("weak")]
    new = [finding for finding in listed if finding.needs_attention]
    remedies = [_FOR_TRAP] if any(finding.trap for finding in new) else []
    sites = [site for finding in new if not finding.trap for site in finding.locations]
    read = cache(read_text)
    for stored in sorted(sites, key=lambda site: (site.status == "weak", gravity_of(site.kind))):
        site = as_of_now(stored, disk, attached=attached, read=read)
        if (remedy := Remedy(summary(site), next_step(site, disk).command)) in remedies:
            continue
        if len(remedies) == _REMEDIES_MAX:
            return (*remedies, NOT_LOCATED)
        remedies.append(remedy)
    is_whole = all(finding.trap or finding.locations for finding in new)
    return tuple(remedies) if is_whole else (*remedies, NOT_LOCATED)
