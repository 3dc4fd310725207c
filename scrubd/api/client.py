"""How commands reach the daemon, or what it left in the state when it is down.

`offline` is imported only when it is needed, since it would make `status` a third slower.
"""

import json
import os
import socket
from typing import Any

from scrubd.api.status import ActionReply, DiskDetail, DiskStatus, HostStatus, Mended, Places
from scrubd.config.settings import Config
from scrubd.core.codec import decode, encode
from scrubd.errors import ScrubdError, describe
from scrubd.linux.disk import Disk
from scrubd.text import quoted

_REPLY_WAIT_S = 45.0  # longer than the daemon lets `on_event` run


class DaemonDownError(ScrubdError):
    pass


def ask(config: Config, command: str, **arguments: object) -> dict[str, Any]:
    """Send one request. A refusal is raised as a ScrubdError."""
    path = config.socket
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_REPLY_WAIT_S)
            connection.connect(path)
            connection.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
            with connection.makefile("rb") as stream:
                reply: dict[str, Any] = json.loads(stream.readline())
    except (FileNotFoundError, NotADirectoryError, ConnectionError, ValueError):
        raise DaemonDownError(
            f"the daemon is not running (nothing answers on {path})",
            "start it with `systemctl start scrubd`",
        ) from None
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
        from scrubd.api import offline

        return offline.status(config)


def read_places(config: Config, disk_id: str | None) -> Places:
    """Return the findings and weak places of one disk, or of all that `status` shows."""
    try:
        return decode(Places, ask(config, "errors", disk=disk_id))
    except DaemonDownError:
        from scrubd.api import offline

        return offline.places(config, disk_id)


def read_detail(config: Config, disk_id: str) -> DiskDetail:
    from scrubd.api import offline

    return offline.detail(config, disk_id, read_places(config, disk_id))


def acknowledge(config: Config, disk_id: str | None) -> ActionReply:
    try:
        return order(config, "ack", disk_id)
    except DaemonDownError:
        from scrubd.api import offline

        return offline.acknowledge_all(config, disk_id)


def note_mended(config: Config, disk_id: str, mended: Mended) -> None:
    """Return once it is stored."""
    try:
        reply = order(config, "mended", disk_id, mended=encode(mended))
    except DaemonDownError:
        from scrubd.api import offline

        offline.note_mended(config, disk_id, mended)
    else:
        if problem := reply.unsaved or next((r.message for r in reply.results if not r.done), None):
            raise ScrubdError(f"the daemon cannot store the result: {problem}")


def pick_disk(name: str, status: HostStatus, config: Config) -> DiskStatus:
    """Return the disk of `status` that a path, a link, an id or a serial names."""
    disks = [*status.disks, *status.former_disks]
    named = [disk for disk in disks if disk.id == name]
    if not named and not status.running and os.path.exists(name):
        from scrubd.api import offline

        # Names may have been dealt anew since the daemon last ran.
        disk_id = offline.attached_disk(name, config).id
        named = [disk for disk in disks if disk.id == disk_id]
    elif not named:
        named = [disk for disk in disks if _is_named(disk, name)]
        named = named or [disk for disk in disks if disk.label == name]
        named = [d for d in named if d.state != "missing" and d in status.disks] or named
    if len(named) > 1:
        ids = ", ".join(disk.id for disk in named[:4])
        raise ScrubdError(f"{quoted(name)} names several disks", f"give an id: {ids}")
    if not named:
        raise ScrubdError(
            f"scrubd has no disk called {quoted(name, 200)}",
            "give a path, an id or a serial that `scrubd status` shows",
        )
    return named[0]


def _is_named(disk: DiskStatus, name: str) -> bool:
    known = Disk(disk.id, disk.device, disk.aliases, serial=disk.serial)
    return known.is_named(name) or known.is_named(os.path.abspath(name))
