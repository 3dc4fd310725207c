"""Answers from the state file, in the shape of the daemon's replies."""

import time
from contextlib import suppress
from dataclasses import replace

from scrubd.advice.wording import shown_name
from scrubd.config.settings import Config
from scrubd.core.codec import Timestamp, decode, encode
from scrubd.core.errors import ScrubdError
from scrubd.core.findings import Findings
from scrubd.core.ranges import Extent
from scrubd.disk.findings import acknowledge, apply_mended, places_of, with_damage
from scrubd.disk.history import History, last_seen
from scrubd.host.disks import places_by_id
from scrubd.linux.discovery.inventory import find_disk, take_inventory
from scrubd.linux.discovery.rules import name_of_absent, policy_of_absent
from scrubd.linux.disk import Disk
from scrubd.policy.forecast import is_due
from scrubd.status import (
    ActionReply,
    ActionResult,
    DiskDetail,
    DiskStatus,
    HostStatus,
    Mended,
    Places,
)
from scrubd.store import set_aside
from scrubd.store.database import Store
from scrubd.store.folder import locked_folder
from scrubd.store.records import DiskChange, DiskRecord, StoredDisk


def _chosen(config: Config, disk_id: str | None) -> list[StoredDisk]:
    disks = Store(config.state_dir).load().disks
    return [d for d in disks if (d.record.id == disk_id if disk_id else d.status["shown"])]


def status(config: Config) -> HostStatus:
    stored = Store(config.state_dir).load()
    places = places_by_id(disk.record for disk in stored.disks)
    attached = {disk.id: disk for disk in take_inventory(config, places).disks} if places else {}
    groups: dict[bool, list[DiskStatus]] = {True: [], False: []}
    for disk in sorted(stored.disks, key=lambda d: (len(d.record.device), d.record.device)):
        known = with_damage(decode(DiskStatus, disk.status), disk.record, Findings(disk.findings))
        known = _as_of_now(known, disk.record, config, attached)
        groups[disk.status["shown"]].append(known)
    mark = stored.meta.get("clock")
    saved_at = mark and Timestamp(mark["unix_s"])
    warnings = set_aside.warnings_of(set_aside.unacknowledged(config.state_dir))
    return HostStatus(False, groups[True], groups[False], warnings, saved_at, bool(warnings))


def _as_of_now(
    known: DiskStatus, record: DiskRecord, config: Config, attached: dict[str, Disk]
) -> DiskStatus:
    """Disks are unplugged, are swapped and fall due, while the daemon is down too."""
    disk = attached.get(record.id)
    absent, seen = disk is None, last_seen(record)
    is_swapped = any(other.path == record.device for other in attached.values())
    policy = policy_of_absent(config, seen)
    due = absent and is_due(policy, known.oldest_read_at, time.time())
    if absent and (due or known.removable or is_swapped):
        reason = "unplugged" if known.removable else "not attached"
        known = replace(known, state="missing", reason=reason, state_until=None, pass_eta=None)
    elif known.state == "missing" and not absent:
        known = replace(known, state="resting", reason="attached since the daemon last ran")
    name = disk.name if disk else name_of_absent(config, seen)
    return replace(known, due=due, name=name, mount_point=disk.mount_point if disk else None)


def places(config: Config, disk_id: str | None) -> Places:
    return places_of((decode(DiskStatus, d.status), d.findings) for d in _chosen(config, disk_id))


def detail(config: Config, disk_id: str, places: Places) -> DiskDetail:
    """All but the places comes from the state file, whether the daemon is up or down."""
    record = next((disk.record for disk in _chosen(config, disk_id)), None)
    return History(recent=False).load(Store(config.state_dir), disk_id).detail(record, places)


def attached_disk(name: str, config: Config) -> Disk:
    """Find a disk on the host, under the id that the daemon gave it."""
    records = {disk.record.id: disk.record for disk in Store(config.state_dir).load().disks}
    places = places_by_id(records.values())
    try:
        return find_disk(name, config, places)
    except ScrubdError:
        # `verify` also records disks that the config leaves out, which only a path can find.
        if name in records:
            with suppress(ScrubdError):
                if (disk := find_disk(records[name].device, config, places)).id == name:
                    return disk
        raise


def as_unlisted(former: DiskStatus, config: Config) -> DiskStatus | None:
    """Return a disk that is not on the list as it is now, or None if it is not attached."""
    try:
        disk = attached_disk(former.id, config)
    except ScrubdError:
        return None
    reason = "the config leaves it out, so only `scrubd verify` reads it"
    return replace(
        former, device=disk.path, state="resting", reason=reason, due=False, pass_eta=None
    )


def acknowledge_all(config: Config, disk_id: str | None) -> ActionReply:
    store, results, unchanged, changes = Store(config.state_dir), [], [], []
    if not store.exists():
        return ActionReply([])
    with locked_folder(config.state_dir):
        host = status(config)
        shown = {disk.id: disk for disk in host.disks + host.former_disks}
        for disk in _chosen(config, disk_id):
            record, findings = disk.record, Findings(disk.findings)
            changed, message = acknowledge(record, findings)
            name = shown_name(shown[record.id])
            results.append(ActionResult(record.id, record.device, True, message, name))
            unchanged += [] if changed else [record.id]
            changes.append(_with_findings(disk, findings))
        store.save(changes, {})
        if disk_id is None and (done := set_aside.acknowledge(config.state_dir)):
            results.append(ActionResult("", "", True, done, "the state"))
    return ActionReply(results, unchanged=tuple(unchanged))


def heal(config: Config, disk_id: str, extents: list[Extent]) -> None:
    """Mark as healed what the caller has just read."""
    note_mended(config, disk_id, Mended(healed=extents))


def note_mended(config: Config, disk_id: str, mended: Mended) -> None:
    with locked_folder(config.state_dir):
        for disk in _chosen(config, disk_id):
            findings = Findings(disk.findings)
            apply_mended(findings, mended, time.time())
            Store(config.state_dir).save([_with_findings(disk, findings)], {})


def _with_findings(disk: StoredDisk, findings: Findings) -> DiskChange:
    record = disk.record
    known = replace(decode(DiskStatus, disk.status), differences=record.signatures.tally)
    fresh = encode(with_damage(known, record, findings))
    return DiskChange(record.id, encode(record), disk.status | fresh, tuple(findings))
