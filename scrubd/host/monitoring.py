"""What a monitoring user may learn of the disks, on a socket that takes no commands."""

from dataclasses import dataclass
from typing import Any

from scrubd.core.codec import decode, encode
from scrubd.core.errors import ScrubdError, describe
from scrubd.host.client import exchange
from scrubd.status import DiskStatus

_REPLY_WAIT_S = 9.0  # monitoring systems give a plugin 10 s
# Listed, so that a later field which names a file is not given away unnoticed.
_PUBLIC = """
    id device aliases serial label name mount_point size_bytes removable state pace passes
    oldest_read_at overdue due degrading health unread_bytes unreadable_bytes corrupt_bytes
    weak_places new_weak_places failed_reads cable unacknowledged
""".split()  # noqa: SIM905
_PUBLIC_OF_DIFFERENCES = ("doubtful_bytes", "unshown_bytes")


@dataclass(frozen=True)
class PublicStatus:
    disks: list[DiskStatus]
    faults: list[str]  # the daemon's own, as in the metric `scrubd_fault`


def socket_beside(control_socket: str) -> str:
    return f"{control_socket}.ro"


def public_document(disks: list[DiskStatus], faults: list[str]) -> dict[str, Any]:
    public = [
        {key: disk[key] for key in _PUBLIC}
        | {"differences": {key: disk["differences"][key] for key in _PUBLIC_OF_DIFFERENCES}}
        for disk in encode(disks)
    ]
    return {"disks": public, "faults": faults}


def read_public_status(control_socket: str) -> PublicStatus:
    path, hint = socket_beside(control_socket), "see `systemctl status scrubd`"
    try:
        reply = exchange(path, "status", _REPLY_WAIT_S)
    except (FileNotFoundError, ConnectionError, ValueError):
        raise ScrubdError(f"the daemon is not running (nothing answers on {path})", hint) from None
    except OSError as error:
        raise ScrubdError(
            f"the daemon does not answer on {path}: {describe(error)}", hint
        ) from None
    if "error" in reply:
        raise ScrubdError(reply["error"], hint)
    return decode(PublicStatus, reply)
