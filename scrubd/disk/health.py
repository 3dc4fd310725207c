"""Gathers what is known of a disk or an array for its verdict, whether the daemon is up or down."""

from collections.abc import Iterable

from scrubd.core.codec import decode, encode
from scrubd.core.findings import Findings
from scrubd.linux.arrays import find_arrays
from scrubd.linux.discovery.docks import dock_of, guest_id
from scrubd.linux.disk import Disk
from scrubd.policy.health.array_risk import REPLACE_IN_S, ArrayRisk, Condition, array_risks
from scrubd.policy.health.verdict import Evidence, Health, judge
from scrubd.policy.smart.report import SmartReport
from scrubd.status import DiskStatus
from scrubd.store.records import DiskRecord, SmartLog, StoredDisk


def _last_report(smart: SmartLog) -> SmartReport:
    """The state of an earlier version has only the summary."""
    return smart.whole_report or decode(SmartReport, encode(smart.report) or {})


def health_of(record: DiskRecord, findings: Findings) -> Health:
    """Time counts only while the disk is scrubbed, so a disk does not get better on a shelf."""
    memory, watch = record.memory, record.smart.watch
    evidence = Evidence(
        report=_last_report(record.smart),
        trend=watch.trend,
        flash=record.medium == "flash",
        not_ready=watch.not_ready,
        unreadable_bytes=findings.unreadable.size_bytes,
        corrupt_bytes=findings.corrupt.size_bytes,
        weak_places=len(findings.of("weak")),
        stray_failures=memory.stray_failures,
        findings_lost=memory.findings_lost,
        errors_found=sum(record.errors_found.values()),
        degrading=memory.degrading(memory.as_of_s),
        given_up=memory.failing,
    )
    return judge(evidence, memory.watched_s)


def is_record_of(record: DiskRecord, disk: Disk, report: SmartReport) -> bool:
    """In a dock, only the serial in the report says whose history it is."""
    if not (report.serial and record.smart.serial):
        return record.id == disk.id
    ids = dock_of(disk), guest_id(dock_of(disk), report.serial)
    return record.id in ids and record.smart.serial == report.serial


def health_with(report: SmartReport, stored: StoredDisk) -> Health:
    """Return the verdict that the daemon would give after this report. It changes `stored`."""
    record = stored.record
    record.smart.whole_report = report
    watch, memory = record.smart.watch, record.memory
    watch.observe(report, memory.as_of_s, memory.watched_s)
    return health_of(record, Findings(stored.findings))


def host_array_risks(
    disks: Iterable[DiskStatus], replace_in_s: float = REPLACE_IN_S
) -> list[ArrayRisk]:
    conditions = {
        disk.device: Condition.of(disk.health, disk.unreadable_bytes)
        for disk in disks
        if disk.state != "missing"  # its name may be another's by now
    }
    return array_risks(find_arrays(), conditions, replace_in_s)
