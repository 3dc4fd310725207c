"""The control socket: one line of JSON in, one line out, for root and the daemon's own user.

Beside it is one for every user, which gives the same report whatever it is sent.
"""

import json
import os
import socket
import stat
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.log import log_bug
from scrubd.daemon.serve.listener import REQUEST_BYTES_MAX, Listener
from scrubd.linux.programs import process_name

_CREDENTIALS = struct.Struct("iII")  # pid, uid, gid

Handler = Callable[[dict[str, Any]], dict[str, Any]]


def parse_request(line: bytes) -> dict[str, Any]:
    if len(line) > REQUEST_BYTES_MAX:
        raise ScrubdError("the request is larger than the limit of 64 KiB")
    try:
        request = json.loads(line)
    except (ValueError, RecursionError):
        request = None
    if not isinstance(request, dict):
        raise ScrubdError(
            "the request is not one line with a JSON object", "use the scrubd command"
        )
    return request


class ControlServer:
    _MODE = 0o600

    def __init__(self, path: str, handle: Handler) -> None:
        self._path, self._handle = path, handle
        self._listener = Listener(_bind(path, self._MODE), (b"\n",), self._answer)

    def close(self) -> None:
        with suppress(OSError):
            os.unlink(self._path)
        self._listener.close()

    def _answer(self, client: socket.socket, request: bytes) -> bytes:
        credentials = client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        pid, uid, _ = _CREDENTIALS.unpack(credentials)
        try:
            # The socket's mode says the same, but someone may have changed that.
            if uid not in (0, os.geteuid()):
                raise ScrubdError("only root may control the daemon", "use sudo")
            parsed = parse_request(request.partition(b"\n")[0])
            if isinstance(to_verify := parsed.get("request"), dict):
                to_verify["asker"] = process_name(pid)  # only the kernel knows it by our numbers
            reply = self._handle(parsed)
        except ScrubdError as error:
            reply = {"error": error.message, "hint": error.hint}
        except Exception as error:  # with no reply, the command would take the daemon for dead
            log_bug()
            reply = {"error": f"bug in scrubd: {error!r}", "hint": "see `journalctl -u scrubd`"}
        return json.dumps(reply).encode() + b"\n"


class ReadOnlyServer(ControlServer):
    _MODE = 0o666

    def _answer(self, client: socket.socket, request: bytes) -> bytes:
        return json.dumps(self._handle({})).encode() + b"\n"


def _bind(path: str, mode: int) -> socket.socket:
    listening = socket.socket(socket.AF_UNIX)
    try:
        os.makedirs(os.path.dirname(path), mode=0o755, exist_ok=True)
        _clear(path)
        listening.bind(path)
        os.chmod(path, mode)
        listening.listen(socket.SOMAXCONN)
    except OSError as error:
        listening.close()
        raise ScrubdError(
            f"cannot make the control socket {path}: {describe(error)}",
            "run as root, or set socket to a path that can be written",
        ) from None
    return listening


def _clear(path: str) -> None:
    """Remove the socket that a killed daemon left, and nothing else."""
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(os.lstat(path).st_mode):
        raise ScrubdError(f"{path} exists, and is no socket", "set socket to another path")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        try:
            probe.connect(path)
        except ConnectionRefusedError:
            os.unlink(path)
            return
    raise ScrubdError(
        f"another scrubd is listening on {path}", "stop that one, or set socket to another path"
    )
