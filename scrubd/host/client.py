"""Talks to a daemon over its control socket."""

import json
import socket
from dataclasses import dataclass, replace
from typing import Any

from scrubd.config.settings import Config
from scrubd.core.codec import decode
from scrubd.core.container import how_to_start, where_to_look
from scrubd.core.errors import ScrubdError, describe
from scrubd.status import ActionReply, DiskDetail, HostStatus, Places

_REPLY_WAIT_S = 45.0  # longer than the daemon waits for a receiver of events
_LABELS_WAIT_S = 5.0  # after that, the state file gives them


class DaemonDownError(ScrubdError):
    def __init__(self, socket_path: str) -> None:
        super().__init__(
            f"the daemon is not running (nothing answers on {socket_path})",
            how_to_start(),
        )


@dataclass(frozen=True)
class DiskLabel:
    """What it takes to know a recorded disk again."""

    id: str
    device: str  # its last
    place: str
    drive_serial: str | None  # by SMART
    shown: bool


def temporary_config(config: Config) -> Config:
    """A socket of its own keeps the daemon of a `verify` from being taken for the service."""
    socket = f"{config.socket}.verify"
    return replace(config, socket=socket, metrics_listen=None, metrics_textfile=None)


@dataclass(frozen=True)
class DaemonClient:
    socket_path: str
    wait_s: float = _REPLY_WAIT_S

    def ask(self, command: str, **arguments: object) -> dict[str, Any]:
        """Send one request. A refusal is raised as a ScrubdError."""
        path = self.socket_path
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(self.wait_s)
                connection.connect(path)
                connection.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
                with connection.makefile("rb") as stream:
                    reply: dict[str, Any] = json.loads(stream.readline())
        except (FileNotFoundError, NotADirectoryError, ConnectionError, ValueError):
            raise DaemonDownError(path) from None
        except PermissionError:
            raise ScrubdError(
                f"permission denied: {path} is open only to root and the daemon's user", "use sudo"
            ) from None
        except OSError as error:
            raise ScrubdError(
                f"the daemon does not answer on {path}: {describe(error)}",
                where_to_look(),
            ) from None
        if "error" in reply:
            raise ScrubdError(reply["error"], reply.get("hint"))
        return reply

    def status(self) -> HostStatus:
        return decode(HostStatus, {"running": True} | self.ask("status"))

    def labels(self, *, wake: bool) -> list[DiskLabel]:
        return decode(list[DiskLabel], replace(self, wait_s=_LABELS_WAIT_S).ask("labels")["disks"])

    def places(self, disk_id: str | None) -> Places:
        return decode(Places, self.ask("errors", disk=disk_id))

    def detail(self, disk_id: str) -> DiskDetail:
        return decode(DiskDetail, self.ask("detail", disk=disk_id))

    def order(self, command: str, disk_id: str | None, **arguments: object) -> ActionReply:
        return decode(ActionReply, self.ask(command, disk=disk_id, **arguments))
