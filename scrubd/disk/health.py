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
    agenda = record.memory.agenda
    evidence = Evidence(
        report=_last_report(record.smart),
        trend=record.smart.watch.trend,
        flash=record.medium == "flash",
        not_ready=record.smart.watch.not_ready,
        unreadable_bytes=findings.unreadable.size_bytes,
        corrupt_bytes=findings.corrupt.size_bytes,
        weak_places=len(findings.of("weak")),
        stray_failures=record.memory.faults.link.unexplained,
        findings_lost=record.memory.faults.findings_lost,
        errors_found=sum(record.errors_found.values()),
        degrading=agenda.degrading(agenda.accrued_s),
        given_up=record.memory.failing,
    )
    return judge(evidence, agenda.watched_s)


def is_record_of(record: DiskRecord, disk: Disk, report: SmartReport) -> bool:
    """In a dock, only the serial in the report says whose history it is."""
    if not (report.serial and record.smart.watch.serial):
        return record.id == disk.id
    ids = dock_of(disk), guest_id(dock_of(disk), report.serial)
    return record.id in ids and record.smart.watch.serial == report.serial


def health_with(report: SmartReport, stored: StoredDisk) -> Health:
    """Return the verdict that the daemon would give after this report. It changes `stored`."""
    record = stored.record
    record.smart.whole_report = report
    agenda = record.memory.agenda
    record.smart.watch.observe(report, agenda.accrued_s, agenda.watched_s)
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
