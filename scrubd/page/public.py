"""What every local user may see of a disk: no names of files.

A value is copied only if it is a number, or if its field is listed here. So a field that is added
later stays at its default until someone has made sure that it cannot name a file.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, TypeVar

from scrubd.advice.remedies import NOT_LOCATED
from scrubd.page.view import DiskView
from scrubd.status import DiskDetail, DiskStatus, FindingStatus

T = TypeVar("T")

_OF_DISK = {
    "id", "device", "model", "serial", "label", "name", "mount_point", "state", "reason", "phase",
    "pace", "health", "errors_found", "unacknowledged", "smart_warnings", "spinups", "smart",
}  # fmt: skip
_OF_DETAIL = {"locked", "zone_read_us", "pass_history", "smart_history"}
_OF_FINDING = {"disk", "device", "status", "source", "errno", "reason"}
_LIES_IN = {
    "file": "In a file",
    "metadata": "In metadata",
    "redundancy": "In an array's redundancy",
    "free": "In free space",
}


def public_view(disk: DiskStatus, detail: DiskDetail) -> DiskView:
    status = _copy(disk, _OF_DISK)
    status = replace(status, remedies=(NOT_LOCATED,)) if disk.remedies else status
    errors, weak = ([*map(_finding, findings)] for findings in (detail.errors, detail.weak))
    return DiskView(status, _copy(detail, _OF_DETAIL, errors=errors, weak=weak))


def _finding(finding: FindingStatus) -> FindingStatus:
    kinds = (place["kind"] for place in finding.locations[:1])
    locations = tuple({"summary": _LIES_IN[kind]} for kind in kinds if kind in _LIES_IN)
    return _copy(finding, _OF_FINDING, locations=locations)


def _copy(record: T, listed: Collection[str], **others: Any) -> T:
    safe = {k: v for k, v in vars(record).items() if k in listed or isinstance(v, int | float)}
    return type(record)(**safe, **others)
