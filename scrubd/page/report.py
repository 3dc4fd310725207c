"""Gathers all that is stored of the disks, for the page that `scrubd report` writes."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

from scrubd.advice.wording import local_time
from scrubd.config.settings import Config
from scrubd.core.codec import decode
from scrubd.core.errors import ScrubdError
from scrubd.disk.history import History
from scrubd.disk.verdict import judged, verdict_of
from scrubd.host.access import OpenHost
from scrubd.host.monitoring import public_detail, sellers_status
from scrubd.host.offline import state_may_be_asleep
from scrubd.linux.discovery.inventory import take_inventory
from scrubd.page.render import render_report
from scrubd.page.view import DiskView, WarrantyEvidence
from scrubd.status import DiskStatus, HostStatus, Places
from scrubd.store.database import Store
from scrubd.store.records import Verification

_FIRMWARE = re.compile(r"^(?:Firmware Version|Revision): *(\S.*)", re.M)
_ALWAYS_STORED = ("read", "drive", "erased")
_SELLERS_CHECKS = ("read", "size", "data", "drive", "age", "erased")


def make_report(
    host: OpenHost, name: str | None, *, wake: bool, for_seller: bool
) -> tuple[bytes, int]:
    """Return the page, and the number of its disks. Only the state file has all of the history."""
    config = host.config
    if not wake and state_may_be_asleep(config, take_inventory(config).disks):
        raise ScrubdError(
            f"{config.state_dir} is on a disk that may be asleep", "add --wake to spin it up"
        )
    disk = None if name is None else host.recorded(name)
    disks, places = ([disk.status], disk.places()) if disk else (host.status.disks, host.places())
    views = list(_views(config, disks, places, for_seller=for_seller))
    if for_seller:
        return render_report(views, []), len(disks)
    has_fault = host.status.has_fault or host.status.state_damaged
    return render_report(views, _warnings(host.status), has_fault=has_fault), len(disks)


def _warnings(status: HostStatus) -> list[str]:
    if status.running:
        return status.warnings
    known = f" This is what it knew at {local_time(status.saved_at)}." if status.saved_at else ""
    return [f"The daemon was not running.{known}"]


def _views(
    config: Config, disks: list[DiskStatus], places: Places, *, for_seller: bool
) -> Iterator[DiskView]:
    store = Store(config.state_dir)
    records = {stored.record.id: stored.record for stored in store.load().disks}
    by_disk: dict[str, Places] = defaultdict(lambda: Places([]))
    for error in places.errors:
        by_disk[error.disk].errors.append(error)
    for place in places.weak:
        by_disk[place.disk].weak.append(place)
    for disk in disks:
        history = History(recent=False).load(store, disk.id)
        detail = history.detail(records.get(disk.id), by_disk[disk.id])
        evidence = _evidence(store, disk.id, _sellers_sentences if for_seller else _sentences)
        if for_seller:
            yield DiskView(sellers_status(disk), public_detail(detail), evidence, for_seller=True)
        else:
            yield DiskView(disk, detail, evidence)


def _evidence(
    store: Store, disk_id: str, sentences: Callable[[Verification], Iterator[str]]
) -> WarrantyEvidence:
    verifications = [
        (entry.unix_s, list(sentences(decode(Verification, entry.data))))
        for entry in store.history(disk_id, "verify")
    ]
    for entry in store.history(disk_id, "smartctl", last=1):
        firmware = _FIRMWARE.search(text := entry.data["text"])
        return WarrantyEvidence(
            firmware[1] if firmware else None, text, entry.unix_s, verifications
        )
    return WarrantyEvidence(None, None, None, verifications)


def _sentences(result: Verification) -> Iterator[str]:
    """An earlier version stored its facts without a verdict, and none is made up for it."""
    if result.checks:
        yield f"{verdict_of(result.checks).upper()}."
    for check in result.checks or [c for c in judged(result).checks if c.name in _ALWAYS_STORED]:
        if not (check.name == "recorded" and check.holds):
            yield f"{check.name.capitalize()}: {check.text}"


def _sellers_sentences(result: Verification) -> Iterator[str]:
    """The stored sentences may hold paths, so they are made anew from the facts without any."""
    relatives = tuple(replace(each, id="DISK") for each in result.request.relatives)
    nameless = replace(
        result,
        request=replace(result.request, path="DISK", relatives=relatives),
        problem=result.problem and "the read was cut short",
        smart_problem=None,
    )
    if result.checks:
        yield f"{verdict_of(result.checks).upper()}."
    for check in judged(nameless).checks:
        if check.name in (_SELLERS_CHECKS if result.checks else _ALWAYS_STORED):
            yield f"{check.name.capitalize()}: {check.text}"
