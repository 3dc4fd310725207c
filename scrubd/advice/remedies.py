"""The next steps for a disk's findings, from what the daemon has found to lie there."""

from functools import cache

from scrubd.advice.sites import as_of_now, next_step, summary
from scrubd.advice.wording import TRAP_WARNING
from scrubd.core.findings import GRAVEST_FIRST, Findings
from scrubd.core.sites import DamageSite
from scrubd.core.text import shell_word
from scrubd.linux.sysfs import read_text
from scrubd.status import Remedy

_REMEDIES_MAX = 3
NOT_LOCATED = Remedy("", None)
FOR_TRAP = Remedy(f"{TRAP_WARNING} No rewrite is safe there; replace the disk.", None)


def gravity_of(kind: str) -> int:
    """Return the rank of what a place lies in. The gravest has the lowest."""
    return GRAVEST_FIRST.index(kind)


def remedies_for(findings: Findings, disk: str, *, attached: bool) -> tuple[Remedy, ...]:
    """Return the gravest few, and then `NOT_LOCATED` if those do not cover every finding."""
    listed = [*findings.of("unreadable"), *findings.of("corrupt"), *findings.of("weak")]
    new = [finding for finding in listed if finding.needs_attention]
    remedies = [FOR_TRAP] if any(finding.trap for finding in new) else []
    sites = [site for finding in new if not finding.trap for site in finding.locations]
    read, by_backup = cache(read_text), list[Remedy]()
    for stored in sorted(sites, key=lambda site: (site.status == "weak", gravity_of(site.kind))):
        site = as_of_now(stored, disk, attached=attached, read=read)
        step = next_step(site, disk)
        if (remedy := Remedy(summary(site), step.command)) in remedies:
            continue
        if len(remedies) == _REMEDIES_MAX:
            return (*_as_one(remedies, by_backup, sites, disk), NOT_LOCATED)
        remedies.append(remedy)
        by_backup += [remedy] * (step.needs == "backup")
    if len(by_backup) == _REMEDIES_MAX:
        remedies = _as_one(remedies, by_backup, sites, disk)
    is_whole = all(finding.trap or finding.locations for finding in new)
    return tuple(remedies) if is_whole else (*remedies, NOT_LOCATED)


def _as_one(
    remedies: list[Remedy], by_backup: list[Remedy], sites: list[DamageSite], disk: str
) -> list[Remedy]:
    """A backup's folder serves all files, and the plan for it takes the other places too."""
    others = [remedy for remedy in remedies if remedy not in by_backup]
    hit = [site for site in sites if site.files and site.status != "weak" and not site.comeback]
    if not by_backup or len(files := {site.files[0] for site in hit}) < 2:
        return remedies
    verb = "may be" if any(site.one_of_several for site in hit) else "are"
    text = f"{len(files):,} files {verb} damaged, among them {min(files)}: mend them from a backup"
    return [Remedy(text, f"scrubd-mend {shell_word(disk)} --from BACKUP_FOLDER"), *others]
