"""What every local user may learn of the disks, on the page or on a socket that takes no commands.

That is no name of a file. A value is copied only if it is a number, or if its field is listed. So a
field that is added later stays at its default until someone has made sure that it cannot name one.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from scrubd.advice.remedies import NOT_LOCATED
from scrubd.core.codec import decode, encode
from scrubd.host.client import DaemonClient
from scrubd.status import DiskDetail, DiskStatus, FindingStatus, ProtectionStatus

T = TypeVar("T")

_REPLY_WAIT_S = 9.0  # monitoring systems give a plugin 10 s
_OF_DISK = {
    "id", "device", "aliases", "model", "serial", "label", "name", "mount_point", "state", "reason",
    "phase", "pace", "health", "errors_found", "unacknowledged", "smart_warnings", "spinups",
    "smart", "home",
}  # fmt: skip
_OF_DETAIL = {"locked", "zone_read_us", "pass_history", "smart_history"}
_OF_FINDING = {"disk", "device", "status", "source", "errno", "reason"}
_LIES_IN = {
    "file": "In a file",
    "metadata": "In metadata",
    "redundancy": "In an array's redundancy",
    "free": "In free space",
}
_HITCHES = {
    "asleep": "the disk that holds it is asleep",
    "refused": "its folder is refused, and `scrubd status` says why",
    "unwritable": "the service may not write its folder, and `scrubd status` gives the drop-in",
    "full": "its folder is full",
    "hung": "its folder does not answer",
    "damaged": "its file is damaged",
}


@dataclass(frozen=True)
class PublicStatus:
    disks: list[DiskStatus]
    faults: list[str]  # the daemon's own, as in the metric `scrubd_fault`


def socket_beside(control_socket: str) -> str:
    return f"{control_socket}.ro"


def public_status(disk: DiskStatus) -> DiskStatus:
    problem = disk.differences.problem and "there is a problem, which `scrubd status` names"
    differences = _copy(disk.differences, (), problem=problem)
    remedies = (NOT_LOCATED,) if disk.remedies else ()
    others = {"remedies": remedies, "protection": _protection(disk.protection)}
    return _copy(disk, _OF_DISK, differences=differences, **others)


def _protection(protection: ProtectionStatus) -> ProtectionStatus:
    store = protection.store
    if store:
        obstacle = store.obstacle and replace(store.obstacle, cause=_HITCHES[store.obstacle.kind])
        store = _copy(store, (), obstacle=obstacle)
    files = tuple(_copy(file, ("state",), path="") for file in protection.files)
    return _copy(protection, (), store=store, files=files)


def public_detail(detail: DiskDetail) -> DiskDetail:
    errors, weak = ([*map(_finding, findings)] for findings in (detail.errors, detail.weak))
    return _copy(detail, _OF_DETAIL, errors=errors, weak=weak)


def _finding(finding: FindingStatus) -> FindingStatus:
    kinds = (place["kind"] for place in finding.locations[:1])
    locations = tuple({"summary": _LIES_IN[kind]} for kind in kinds if kind in _LIES_IN)
    return _copy(finding, _OF_FINDING, locations=locations)


def _copy(record: T, listed: Collection[str], **others: Any) -> T:
    safe = {k: v for k, v in vars(record).items() if k in listed or isinstance(v, int | float)}
    return type(record)(**safe, **others)


def public_document(disks: list[DiskStatus], faults: list[str]) -> dict[str, Any]:
    return {"disks": encode([public_status(disk) for disk in disks]), "faults": faults}


def read_public_status(control_socket: str) -> PublicStatus:
    client = DaemonClient(socket_beside(control_socket), _REPLY_WAIT_S)
    return decode(PublicStatus, client.ask("status"))
