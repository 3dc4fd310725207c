"""Answers from the state file while the daemon is down, in the shape of the daemon's replies."""

from typing import Any

from scrubd.config.settings import Config
from scrubd.core.codec import encode
from scrubd.core.findings import Findings
from scrubd.core.ranges import Extent
from scrubd.store.database import Store
from scrubd.store.findings import acknowledge, finding_to_json
from scrubd.store.folder import locked_folder
from scrubd.store.records import DiskChange, StoredDisk
from scrubd.units import format_time

Document = dict[str, Any]


def _chosen(config: Config, disk_id: str | None) -> list[StoredDisk]:
    disks = Store(config.state_dir).load().disks
    return [d for d in disks if (d.record.id == disk_id if disk_id else d.status["shown"])]


def status(config: Config) -> Document:
    stored = Store(config.state_dir).load()
    groups: dict[bool, list[Document]] = {True: [], False: []}
    for disk in sorted(stored.disks, key=lambda d: (len(d.record.device), d.record.device)):
        groups[disk.status.pop("shown")].append(disk.status)
    mark = stored.meta.get("clock")
    return {
        "saved_at": mark and format_time(mark["unix_s"]),
        "disks": groups[True],
        "former_disks": groups[False],
        "warnings": [],
    }


def errors(config: Config, disk_id: str | None) -> list[Document]:
    return [
        finding_to_json(disk.record, finding)
        for disk in _chosen(config, disk_id)
        for finding in disk.findings
    ]


def history(config: Config, disk_id: str) -> Document:
    """Return past passes and SMART readings, which only the state file has, daemon up or down."""
    store = Store(config.state_dir)
    return {
        f"{kind}_history": [
            {"time": format_time(entry.unix_s)} | entry.data
            for entry in store.history(disk_id, kind)
        ]
        for kind in ("pass", "smart")
    }


def known_places(config: Config) -> dict[str, str]:
    return {disk.record.id: disk.record.place for disk in Store(config.state_dir).load().disks}


def id_of(path: str, config: Config) -> str:
    from scrubd.linux.discovery.inventory import find_disk

    return find_disk(path, config, known_places(config)).id


def acknowledge_all(config: Config, disk_id: str | None) -> Document:
    store, results, changes = Store(config.state_dir), [], []
    if not store.exists():
        return {"results": []}
    with locked_folder(config.state_dir):
        for disk in _chosen(config, disk_id):
            record, findings = disk.record, Findings(disk.findings)
            message = acknowledge(record, findings)
            results.append(
                {"disk": record.id, "device": record.device, "done": True, "message": message}
            )
            changes.append(_with_findings(disk, findings))
        store.save(changes, {})
    return {"results": results}


def heal(config: Config, disk_id: str, extents: list[Extent]) -> None:
    """Mark as healed what the caller has just read."""
    with locked_folder(config.state_dir):
        for disk in _chosen(config, disk_id):
            findings = Findings(disk.findings)
            for extent in extents:
                findings.heal(extent, "unreadable")
            Store(config.state_dir).save([_with_findings(disk, findings)], {})


def _with_findings(disk: StoredDisk, findings: Findings) -> DiskChange:
    from scrubd.daemon.disk.snapshot import damage_of  # here, so that `status` need not load a ward
    from scrubd.daemon.disk.state import Published

    record = disk.record
    published = Published.of(findings, record.errors_found)
    shown = disk.status | damage_of(record, published)
    return DiskChange(record.id, encode(record), shown, published.findings)
