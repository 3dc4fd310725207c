"""Loads the state for the daemon, and of a damaged one all that is intact."""

import logging
import time
from collections import Counter
from dataclasses import dataclass, field, replace

from scrubd.config.settings import Policy
from scrubd.core.codec import decode
from scrubd.core.findings import Finding
from scrubd.core.ranges import round_up
from scrubd.core.reads import Geometry
from scrubd.core.text import counted
from scrubd.core.units import MIB
from scrubd.daemon.notify.backlog import Backlog, stored_backlogs
from scrubd.disk.clock import ClockMark
from scrubd.policy.memory import Memory
from scrubd.store.database import DamagedError, Store
from scrubd.store.records import DiskRecord, StoredDisk
from scrubd.store.rows import Remnant

log = logging.getLogger(__name__)


@dataclass
class SignsRecord:
    """What the state holds for the heartbeat and the summary."""

    summarised_s: dict[str, float] = field(default_factory=dict)  # by the receiver's key
    short_runs: int = 0  # in a row, that died before a second heartbeat was due


@dataclass
class Meta:
    """What the state holds besides the disks."""

    clock: ClockMark | None = None
    backlogs: dict[str, Backlog] = field(default_factory=dict)
    signs: SignsRecord = field(default_factory=SignsRecord)


def load_state(store: Store) -> tuple[list[StoredDisk], Meta, DamagedError | None]:
    """Return what is intact of the state, and the damage if that is not all."""
    try:
        stored, damage = store.load(check=True), None
    except DamagedError as error:
        stored, damage = store.salvage(), error
    try:
        meta = replace(decode(Meta, stored.meta), backlogs=stored_backlogs(stored))
    except (ValueError, TypeError, LookupError) as error:
        meta, damage = Meta(), DamagedError(store.path, str(error))
    if not damage:
        return stored.disks, meta, None
    now_s = meta.clock.now_s if meta.clock else time.time()
    in_part = [_disk_of(remnant, now_s) for remnant in store.remnants()]
    whole = counted(len(stored.disks), "disk")
    log.warning(
        "the state file is damaged; recovered %s whole, and %d in part", whole, len(in_part)
    )
    return stored.disks + in_part, meta, damage


def _disk_of(remnant: Remnant, now_s: float) -> StoredDisk:
    record = remnant.record or _record_for(remnant.id, remnant.findings, now_s)
    record.memory.note_findings_lost()
    return StoredDisk(record, {}, remnant.findings)


def _record_for(disk_id: str, findings: list[Finding], now_s: float) -> DiskRecord:
    """The disk may be on a shelf. Its true shape is learnt when it is next opened."""
    size_bytes = round_up(max((finding.extent.end for finding in findings), default=1), MIB)
    memory = Memory.new(Geometry(size_bytes, 512, 512), Policy(), now_s)
    errors = Counter[str](finding.source for finding in findings if finding.status != "weak")
    return DiskRecord(disk_id, memory, errors_found=dict(errors))
