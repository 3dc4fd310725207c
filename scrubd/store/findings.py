"""What commands do with a disk's findings, alike whether the daemon is up or down."""

from typing import Any

from scrubd.core.findings import Finding, Findings
from scrubd.store.records import DiskRecord
from scrubd.text import counted
from scrubd.units import format_time


def finding_to_json(record: DiskRecord, finding: Finding) -> dict[str, Any]:
    return {
        "disk": record.id,
        "device": record.device,
        "offset_bytes": finding.extent.start,
        "length_bytes": finding.extent.length,
        "sector_bytes": record.memory.geometry.logical_bytes,
        "exact": finding.exact,
        "status": finding.status,
        "found_at": format_time(finding.found_unix_s),
        "source": finding.source,
        "acknowledged": finding.acknowledged,
        "locations": list(finding.locations),
    }


def acknowledge(record: DiskRecord, findings: Findings) -> str:
    """Acknowledge the findings and the SMART warnings so far, and say how many."""
    warnings, record.smart.warnings = record.smart.warnings, []
    counts = {"finding": len(findings.acknowledge()), "SMART warning": len(warnings)}
    words = [counted(count, noun) for noun, count in counts.items() if count]
    return f"acknowledged {' and '.join(words)}" if words else "has nothing to acknowledge"
