"""Hands the metrics out: over HTTP, and as a file for node_exporter."""

import errno
import logging
import os
import re
import socket
import threading
import time
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path

from scrubd.config.values import Address
from scrubd.daemon.serve.listener import REQUEST_BYTES_MAX, Listener
from scrubd.daemon.serve.metrics import Collector
from scrubd.errors import ScrubdError, describe
from scrubd.units import MINUTE_S

log = logging.getLogger(__name__)

# http.server would keep megabytes of headers for each client, and wait for them without end.
_REQUEST_ENDS = (b"\n\r\n", b"\n\n")
_REQUEST_LINE = re.compile(rb"(?P<method>[A-Z]+) (?P<path>[^ ?]+)(\?\S*)? HTTP/1\.[01]\r?\n")
_TEXTFILE_EVERY_S = MINUTE_S
_TEXTFILE_APART_S = 1.0
_TEXTFILE_START = b"# HELP scrubd_"


class Exporter:
    def __init__(self, collector: Collector) -> None:
        self.textfile_problem: str | None = None
        self._collector = collector
        self._address: Address | None = None
        self._listener: Listener | None = None
        self._textfile: str | None = None
        self._stale = threading.Event()
        self._writer: threading.Thread | None = None

    def listen(self, address: Address | None) -> None:
        """Serve at another address, or none. If that fails, go on at the old one."""
        if address == self._address:
            return
        before = self._address
        self.close()  # first, since the new address may be the same port on more interfaces
        try:
            self._listen(address)
        except ScrubdError:
            self._listen(before)
            raise

    def _listen(self, address: Address | None) -> None:
        if address:
            self._listener = Listener(_bind(address), _REQUEST_ENDS, self._answer)
        self._address = address

    def _answer(self, client: socket.socket, request: bytes) -> bytes:
        status = _judge(request)
        body = self._collector.page() if status is HTTPStatus.OK else b"scrubd: GET /metrics\n"
        head = (
            f"HTTP/1.1 {status.value} {status.phrase}\r\n"
            "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
            f"Content-Length: {len(body)}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n"
        )
        return head.encode() + (b"" if request.startswith(b"HEAD ") else body)

    def close(self) -> None:
        if self._listener:
            self._listener.close()
        self._listener = self._address = None

    def write_to(self, textfile: str | None) -> None:
        self._textfile = textfile
        if textfile and not self._writer:
            self._writer = threading.Thread(target=self._run, name="textfile", daemon=True)
            self._writer.start()
        self.note_change()

    def note_change(self) -> None:
        self._stale.set()

    def _run(self) -> None:
        written = None
        while True:
            self._stale.wait(_TEXTFILE_EVERY_S)
            self._stale.clear()
            path, problem = self._textfile, None
            if written and written != path:  # or node_exporter would serve it for ever
                with suppress(OSError):
                    os.unlink(written)
                written = None
            try:
                if path:
                    _replace(Path(path), self._collector.page())
                    written = path
            except ScrubdError as error:
                problem = f"cannot write the metrics to {path}: {error.one_line()}"
            if problem and problem != self.textfile_problem:
                log.error("%s", problem)
            self.textfile_problem = problem
            time.sleep(_TEXTFILE_APART_S)


def _judge(request: bytes) -> HTTPStatus:
    if len(request) > REQUEST_BYTES_MAX:
        return HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE
    if not (line := _REQUEST_LINE.match(request)):
        return HTTPStatus.BAD_REQUEST
    if line["method"] not in (b"GET", b"HEAD"):
        return HTTPStatus.METHOD_NOT_ALLOWED
    return HTTPStatus.OK if line["path"] in (b"/metrics", b"/") else HTTPStatus.NOT_FOUND


def _replace(path: Path, page: bytes) -> None:
    """A reader sees the old page or the new. There is no fsync, since the next will come soon."""
    temporary = Path(f"{path}.part")
    try:
        if not _is_replaceable(path):
            raise ScrubdError("something else has that name", "set metrics.textfile to another")
        temporary.unlink(missing_ok=True)
        with temporary.open("xb") as file:
            os.fchmod(file.fileno(), 0o644)  # node_exporter is another user
            file.write(page)
        temporary.replace(path)
    except OSError as error:
        with suppress(OSError):
            temporary.unlink()
        raise ScrubdError(
            describe(error),
            "check that its folder exists, and that the unit's ReadWritePaths has it",
        ) from None


def _is_replaceable(path: Path) -> bool:
    """A slip in the config must not cost a device node, an image or another program's metrics."""
    if not path.is_file():
        return not path.exists()
    with path.open("rb") as file:
        return file.read(len(_TEXTFILE_START)) in (_TEXTFILE_START, b"")


def _bind(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        listening = socket.socket(family)
        try:
            listening.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listening.bind((address.host, address.port))
            listening.listen(socket.SOMAXCONN)
        except BaseException:
            listening.close()
            raise
    except (OSError, TypeError, ValueError) as error:
        cause = describe(error) if isinstance(error, OSError) else "that is no host name"
        in_use = isinstance(error, OSError) and error.errno == errno.EADDRINUSE
        raise ScrubdError(
            f"cannot serve metrics on {address}: {cause}",
            f"{'stop what listens there, or ' if in_use else ''}change metrics.listen",
        ) from None
    return listening
