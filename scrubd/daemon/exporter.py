"""Hands the metrics out: over HTTP, and as a file for node_exporter."""

import errno
import logging
import socket
import threading
import time
from typing import Any, cast

from prometheus_client import CollectorRegistry, MetricsHandler, write_to_textfile

from scrubd.config.values import Address
from scrubd.daemon.listener import CLIENT_WAIT_S, Listener
from scrubd.daemon.metrics import Collector
from scrubd.errors import ScrubdError, describe
from scrubd.units import MINUTE_S

log = logging.getLogger(__name__)

_TEXTFILE_EVERY_S = MINUTE_S
_TEXTFILE_APART_S = 1.0


class _Handler(MetricsHandler):
    timeout = CLIENT_WAIT_S


class Exporter:
    def __init__(self, collector: Collector) -> None:
        self.textfile_problem: str | None = None
        self._registry = CollectorRegistry(auto_describe=False)
        self._registry.register(cast(Any, collector))
        self._handler = _Handler.factory(self._registry)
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
        self.close()
        try:
            self._listen(address)
        except ScrubdError:
            self._listen(before)
            raise

    def _listen(self, address: Address | None) -> None:
        if address:
            self._listener = Listener(_bind(address), self._serve)
        self._address = address

    def _serve(self, client: socket.socket) -> None:
        try:
            self._handler(client, ("", 0), None)
        except ValueError:
            return  # a request line that is no URL

    def write_to(self, textfile: str | None) -> None:
        self._textfile, self.textfile_problem = textfile, None
        if textfile and not self._writer:
            self._writer = threading.Thread(target=self._write, name="textfile", daemon=True)
            self._writer.start()
        self.note_change()

    def note_change(self) -> None:
        self._stale.set()

    def close(self) -> None:
        if self._listener:
            self._listener.close()
        self._listener = self._address = None

    def _write(self) -> None:
        while True:
            self._stale.wait(_TEXTFILE_EVERY_S)
            self._stale.clear()
            if not (path := self._textfile):
                continue
            try:
                write_to_textfile(path, self._registry)
                self.textfile_problem = None
            except OSError as error:
                problem = (
                    f"cannot write the metrics to {path}: {describe(error)}; check that its "
                    "folder exists, and that the unit's ReadWritePaths has it"
                )
                if problem != self.textfile_problem:
                    log.error("%s", problem)
                self.textfile_problem = problem
            time.sleep(_TEXTFILE_APART_S)


def _bind(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        listening = socket.socket(family)
        try:
            listening.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listening.bind((address.host, address.port))
            listening.listen(128)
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
