"""What is done with a disk's findings, alike whether the daemon is up or down."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache

from scrubd.advice.remedies import remedies_for
from scrubd.advice.sites import SignReader, as_of_now, signs_hold, site_json
from scrubd.core.codec import Timestamp
from scrubd.core.findings import SOURCES, Finding, Findings
from scrubd.core.text import counted
from scrubd.disk.health import health_of
from scrubd.linux.sysfs import read_text
from scrubd.status import DiskStatus, FindingStatus, Mended, Places, Unacknowledged
from scrubd.store.records import DiskRecord


def places_of(disks: Iterable[tuple[DiskStatus, Iterable[Finding]]]) -> Places:
    places, read = Places([]), cache(read_text)
    for disk, findings in disks:
        for finding in findings:
            listed = places.weak if finding.status == "weak" else places.errors
            listed.append(_finding_status(disk, finding, read))
    return places


def _finding_status(disk: DiskStatus, finding: Finding, read: SignReader) -> FindingStatus:
    attached = disk.state != "missing"
    sites = (as_of_now(site, disk.id, attached=attached, read=read) for site in finding.locations)
    return FindingStatus(
        disk=disk.id,
        device=disk.device,
        offset_bytes=finding.extent.start,
        length_bytes=finding.extent.length,
        sector_bytes=disk.sector_bytes,
        exact=finding.exact,
        status=finding.status,
        found_at=Timestamp(finding.found_unix_s),
        source=finding.source,
        acknowledged=finding.acknowledged,
        locations=tuple(site_json(site, disk.id) for site in sites),
        errno=finding.errno,
        trap=finding.trap,
        reason=finding.reason,
    )


def wants_search(finding: Finding, read: SignReader = read_text) -> bool:
    """Say whether it has yet to be located, or may no longer be what it was located as."""
    return not finding.locations or any(
        site.doubt == "changed" or not site.found_unix_s or not signs_hold(site, read)
        for site in finding.locations
    )


def count_unacknowledged(record: DiskRecord, findings: Findings) -> Unacknowledged:
    return Unacknowledged(
        findings.count_new("unreadable"), findings.count_new("corrupt"), len(record.smart.warnings)
    )


def with_damage(status: DiskStatus, record: DiskRecord, findings: Findings) -> DiskStatus:
    """Fill in the part of a status that changes with the findings and the SMART warnings."""
    return replace(
        status,
        health=health_of(record, findings),
        unreadable_bytes=findings.unreadable.size_bytes,
        corrupt_bytes=findings.corrupt.size_bytes,
        weak_places=len(findings.of("weak")),
        new_weak_places=findings.count_new("weak"),
        cable=record.memory.cable_blamed(record.memory.as_of_s),
        errors_found={source: record.errors_found.get(source, 0) for source in SOURCES},
        unacknowledged=count_unacknowledged(record, findings),
        remedies=remedies_for(findings, record.id, attached=status.state != "missing"),
        smart_warnings=tuple(record.smart.warnings),
    )


def apply_mended(findings: Findings, mended: Mended, unix_s: float) -> list[Finding]:
    """Return the findings that are healed by it."""
    for loss in mended.lost:
        findings.note_lost(loss.extent, loss.locations, unix_s)
    for own in mended.own_sectors:
        findings.note_own_sectors(own)
    for extent in mended.refreshed:
        findings.note_refreshed(extent)
    healed = [f for extent in mended.restored for f in findings.heal(extent, "corrupt")]
    return healed + [f for extent in mended.healed for f in findings.heal(extent, "unreadable")]


def acknowledge(record: DiskRecord, findings: Findings) -> tuple[bool, str]:
    """Acknowledge the findings and the SMART warnings. Say whether there were any, and how many."""
    warnings, record.smart.warnings = record.smart.warnings, []
    counts = {"finding": len(findings.acknowledge()), "SMART warning": len(warnings)}
    link_failed, were_lost = record.memory.acknowledge()
    counts["cable warning"] = link_failed and "cable" in record.announced
    counts["loss of records"] = were_lost
    counts["reset of its power-on hours"] = record.smart.accept_reset()
    words = [counted(count, noun) for noun, count in counts.items() if count]
    if words := words + record.signatures.acknowledge():
        return True, f"acknowledged {' and '.join(words)}"
    return False, "has nothing to acknowledge"
