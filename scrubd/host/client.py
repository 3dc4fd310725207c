"""How commands reach the daemon, or what it left in the state when it is down.

`offline` is imported only when it is needed, since it would make `status` a third slower.
"""

import json
import os
import socket
from dataclasses import dataclass, replace
from typing import Any

from scrubd.config.settings import Config
from scrubd.core.codec import decode, encode
from scrubd.core.errors import ScrubdError, describe
from scrubd.core.text import quoted
from scrubd.linux.disk import Disk, called, several
from scrubd.status import ActionReply, DiskDetail, DiskStatus, HostStatus, Mended, Places

_REPLY_WAIT_S = 45.0  # longer than the daemon waits for a receiver of events
_LABELS_WAIT_S = 5.0  # after that, the state file gives them


class DaemonDownError(ScrubdError):
    def __init__(self, socket_path: str) -> None:
        super().__init__(
            f"the daemon is not running (nothing answers on {socket_path})",
            "start it with `systemctl start scrubd`",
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


def exchange(path: str, line: str, wait_s: float) -> dict[str, Any]:
    """Send a line to a socket of the daemon, and return its reply. Raises OSError or ValueError."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(wait_s)
        connection.connect(path)
        connection.sendall(line.encode() + b"\n")
        with connection.makefile("rb") as stream:
            reply: dict[str, Any] = json.loads(stream.readline())
    return reply


@dataclass(frozen=True)
class DaemonClient:
    socket_path: str
    wait_s: float = _REPLY_WAIT_S

    def ask(self, command: str, **arguments: object) -> dict[str, Any]:
        """Send one request. A refusal is raised as a ScrubdError."""
        path = self.socket_path
        try:
            reply = exchange(path, json.dumps({"command": command, **arguments}), self.wait_s)
        except (FileNotFoundError, NotADirectoryError, ConnectionError, ValueError):
            raise DaemonDownError(path) from None
        except PermissionError:
            raise ScrubdError(
                f"permission denied: {path} is open only to root and the daemon's user", "use sudo"
            ) from None
        except OSError as error:
            raise ScrubdError(
                f"the daemon does not answer on {path}: {describe(error)}",
                "see `systemctl status scrubd`",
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


def ask(config: Config, command: str, **arguments: object) -> dict[str, Any]:
    return DaemonClient(config.socket).ask(command, **arguments)


def order(config: Config, command: str, disk_id: str | None, **arguments: object) -> ActionReply:
    """Have the daemon do something to one disk, or to all."""
    return decode(ActionReply, ask(config, command, disk=disk_id, **arguments))


def live_status(config: Config) -> HostStatus:
    return decode(HostStatus, {"running": True} | ask(config, "status"))


def read_status(config: Config) -> HostStatus:
    """No disk is touched."""
    try:
        return live_status(config)
    except DaemonDownError:
        from scrubd.host import offline

        return offline.StateFile(config).status()


def read_places(config: Config, disk_id: str | None) -> Places:
    """Return the findings and weak places of one disk, or of all that `status` shows."""
    try:
        return decode(Places, ask(config, "errors", disk=disk_id))
    except DaemonDownError:
        from scrubd.host import offline

        return offline.StateFile(config).places(disk_id)


def note_mended(config: Config, disk_id: str, mended: Mended) -> None:
    """Return once it is stored."""
    try:
        reply = order(config, "mended", disk_id, mended=encode(mended))
    except DaemonDownError:
        from scrubd.host import offline

        offline.StateFile(config).order("mended", disk_id, mended=encode(mended))
    else:
        if problem := reply.unsaved or next((r.message for r in reply.results if not r.done), None):
            raise ScrubdError(f"the daemon cannot store the result: {problem}")


def pick_disk(name: str, status: HostStatus, config: Config) -> DiskStatus:
    """Return the disk of `status` that a command's argument names."""
    disks = {disk.id: disk for disk in [*status.disks, *status.former_disks]}
    known = [
        Disk(d.id, d.device, d.aliases, d.model, d.serial, d.label, d.name) for d in disks.values()
    ]
    named = [] if "/" in name else called(known, name)
    if not named or (not status.running and name not in disks and os.path.isfile(name)):
        named = _at_path(name, known, status, config)
    # An absent disk keeps its name, but another may have its device or its label by now.
    current = {d.id for d in status.disks if d.state != "missing" or d.name == name}
    named = [disk for disk in named if disk.id in current] or named
    if len(named) > 1:
        raise several(name, named)
    if not named:
        raise ScrubdError(
            f"scrubd has no disk called {quoted(name, 200)}",
            "give a path, a mount point, or a name, id or serial that `scrubd status` shows",
        )
    return disks[named[0].id]


def _at_path(path: str, known: list[Disk], status: HostStatus, config: Config) -> list[Disk]:
    from scrubd.linux.discovery.mount_points import mounted_at

    is_mount_point = bool(mounted_at(path))
    if not status.running and (is_mount_point or os.path.exists(path)):
        from scrubd.host import offline

        # Devices may have been given other names since the daemon last ran.
        disk_id = offline.attached_disk(path, config).id
        return [disk for disk in known if disk.id == disk_id]
    if is_mount_point:
        from scrubd.linux.discovery.inventory import find_disk

        device = find_disk(path, config).path
        absent = {disk.id for disk in status.disks + status.former_disks if disk.state == "missing"}
        return [disk for disk in known if disk.path == device and disk.id not in absent]
    return called(known, path) or called(known, os.path.abspath(path))
