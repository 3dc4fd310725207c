"""What a ward looks like from outside. `status` and the metrics are both made of this."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from scrubd.core.findings import SOURCES
from scrubd.daemon.disk.state import DiskState, Published
from scrubd.policy.forecast import overdue_s, pass_left_s
from scrubd.store.records import DiskRecord
from scrubd.units import format_time

SETTLE_WAIT_S = 4.0
_NO_END_IN_SIGHT = ("paused", "failing", "stuck", "missing", "unusable")


@dataclass(frozen=True)
class Snapshot:
    status: dict[str, Any]  # one disk of `scrubd status --json`
    read_counts: tuple[int, ...]
    read_total_s: float
    read_bytes: int  # since the daemon started: the stored total steps back after a crash


def is_overdue(ward: DiskState, now_s: float) -> bool:
    """An unplugged USB disk raises no alarm."""
    unplugged = ward.record.usb and ward.state[0] == "missing"
    return not unplugged and now_s > overdue_s(ward.scrubber, now_s)


def damage_of(record: DiskRecord, published: Published) -> dict[str, Any]:
    """Return the part of a disk's status that changes with its findings and SMART warnings."""
    return {
        "unreadable_bytes": published.unreadable_bytes,
        "corrupt_bytes": published.corrupt_bytes,
        "errors_found": {source: published.errors_found.get(source, 0) for source in SOURCES},
        "unacknowledged": published.unacknowledged | {"smart": len(record.smart.warnings)},
        "smart_warnings": list(record.smart.warnings),
    }


def status_of(ward: DiskState, published: Published) -> dict[str, Any]:
    record, scrubber = ward.record, ward.scrubber
    memory, now_s = record.memory, ward.clock.now_s()
    agenda, passes, smart = memory.agenda, memory.agenda.passes, record.smart
    state, reason = ward.state
    phase = agenda.phase(now_s)
    pace = agenda.pace(scrubber.policy, phase)
    left_s = None if state in _NO_END_IN_SIGHT else pass_left_s(scrubber, now_s)

    def dated(moment_s: float | None) -> str | None:
        return None if moment_s is None else format_time(ward.clock.unix_s(moment_s))

    return {
        "id": record.id,
        "device": record.device,
        "aliases": list(record.aliases),
        "model": record.model,
        "serial": record.serial,
        "size_bytes": memory.geometry.size_bytes,
        "sector_bytes": memory.geometry.logical_bytes,
        "removable": record.usb,
        "sleeps": scrubber.sleeper,
        "state": state,
        "reason": reason,
        "state_until": dated(ward.resume_s if state in ("resting", "paused", "held") else None),
        "phase": phase,
        "pace": pace._asdict(),
        "pass_progress": 1 - passes.left_bytes / passes.layout.size_bytes,
        "passes": passes.completed,
        "last_pass_at": dated(passes.completed_s),
        "oldest_read_at": dated(passes.oldest_read_s),
        "pass_eta": dated(None if left_s is None else now_s + left_s),
        "overdue": is_overdue(ward, now_s),
        "degrading": agenda.degrading(now_s),
        "read_bytes": record.read_bytes,
        "unread_bytes": passes.unread.size_bytes,
        "recheck_bytes": agenda.rechecks.size_bytes,
        **damage_of(record, published),
        "spinups": {"other": memory.sleep.spinups_other, "scrubd": memory.sleep.spinups_own},
        "verified_share": ward.verified_share,
        "smart": smart.report and smart.report | {"read_at": format_time(smart.read_unix_s or 0)},
        "problems": [f"{part}: {problem}" for part, problem in ward.problems.items()],
    }


def wait_until_settled(ward: DiskState, deadline_s: float) -> None:
    """Give news a moment to be stored, so that no report has a pass's end without its findings."""

    def settled() -> bool:
        return not ward.settling and ward.published.version == ward.findings.version

    ward.lock.wait_for(settled, max(deadline_s - time.monotonic(), 0))


def snapshots(wards: Iterable[DiskState]) -> list[Snapshot]:
    deadline_s = time.monotonic() + SETTLE_WAIT_S
    taken = []
    for ward in wards:
        with ward.lock:
            wait_until_settled(ward, deadline_s)
            status = status_of(ward, ward.published)
            read_bytes = ward.record.read_bytes - ward.read_bytes_before
            taken.append(Snapshot(status, tuple(ward.read_counts), ward.read_total_s, read_bytes))
    return taken
