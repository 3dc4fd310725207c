"""What every local user may learn of the disks, on the page or on a socket that takes no commands.

That is no name of a file. A value is copied only if it is a number, or if its field is listed. So a
field that is added later stays at its default until someone has made sure that it cannot name one.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from scrubd.advice.conditions import conditions_as_json
from scrubd.advice.remedies import FOR_TRAP, NOT_LOCATED
from scrubd.core.codec import decode, encode
from scrubd.disk.smart_tracker import NO_SMART
from scrubd.host.client import DaemonClient
from scrubd.status import DiskDetail, DiskStatus, FindingStatus, HostStatus, ProtectionStatus

T = TypeVar("T")

_REPLY_WAIT_S = 9.0  # monitoring systems give a plugin 10 s
_OF_DISK = {
    "id", "device", "aliases", "model", "serial", "label", "name", "mount_point", "state", "reason",
    "phase", "pace", "health", "errors_found", "unacknowledged", "smart_warnings", "spinups",
    "smart", "home",
}  # fmt: skip
_OF_DETAIL = {"locked", "zone_read_us", "pass_history", "smart_history"}
_OF_FINDING = {"disk", "device", "status", "source", "errno", "reason"}
_PARTS_WITH_NO_FILES = (NO_SMART, "self-test", "long self-test", "read_with", "segment")
_OTHER_PROBLEM = "there is a problem, which `scrubd status` names"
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
    problem = disk.differences.problem and _OTHER_PROBLEM
    differences = _copy(disk.differences, (), problem=problem)
    remedies = (remedy if remedy == FOR_TRAP else NOT_LOCATED for remedy in disk.remedies)
    problems = (
        text if text.partition(":")[0] in _PARTS_WITH_NO_FILES else _OTHER_PROBLEM
        for text in disk.problems
    )
    return _copy(
        disk,
        _OF_DISK,
        differences=differences,
        remedies=tuple(dict.fromkeys(remedies)),
        problems=tuple(dict.fromkeys(problems)),
        protection=_protection(disk.protection),
    )


def public_warnings(faults: Sequence[str], warnings: Sequence[str]) -> list[str]:
    """`warnings` are about the config and the devices. A fault's own words may quote anything."""
    failing = (f"A part of scrubd is failing: {part}. `scrubd status` says why." for part in faults)
    return [*failing, *warnings]


def sellers_status(disk: DiskStatus) -> DiskStatus:
    """Keep only what is about the drive, and none of the names that it has on this host."""
    of_drive = ("model", "serial", "state", "phase", "pace", "health", "unacknowledged", "smart")
    return _copy(disk, of_drive, id="", device="", sleeps=False)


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
    locations = tuple({"summary": _LIES_IN.get(kind, "In no known file")} for kind in kinds)
    return _copy(finding, _OF_FINDING, locations=locations)


def _copy(record: T, listed: Collection[str], **others: Any) -> T:
    safe = {k: v for k, v in vars(record).items() if k in listed or isinstance(v, int | float)}
    return type(record)(**safe | others)


def status_as_json(status: HostStatus) -> dict[str, Any]:
    """Return what `status --json` prints."""
    document: dict[str, Any] = encode(replace(status, former_disks=[]))
    del document["former_disks"]
    for disk, shown in zip(status.disks, document["disks"], strict=True):
        shown["conditions"] = conditions_as_json(disk)
    return document


def public_json(
    disks: list[DiskStatus], faults: list[str], warnings: Sequence[str], *, state_damaged: bool
) -> dict[str, Any]:
    """Return `status --json` without file names."""
    status = HostStatus(
        running=True,
        disks=[public_status(disk) for disk in disks],
        former_disks=[],
        warnings=public_warnings(faults, warnings),
        state_damaged=state_damaged,
        has_fault=any(part != "damaged state" for part in faults),
    )
    return status_as_json(status)


def public_document(disks: list[DiskStatus], faults: list[str]) -> dict[str, Any]:
    return {"disks": encode([public_status(disk) for disk in disks]), "faults": faults}


def read_public_status(control_socket: str) -> PublicStatus:
    client = DaemonClient(socket_beside(control_socket), _REPLY_WAIT_S)
    return decode(PublicStatus, client.ask("status"))
