"""Serves a listening socket with a thread for each client, so that none holds up another."""

import logging
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

log = logging.getLogger(__name__)

CLIENT_WAIT_S = 10.0
_CLIENTS_MAX = 64


class Listener:
    """With too many clients the oldest is dropped, so idle ones cannot lock others out."""

    def __init__(self, listening: socket.socket, serve: Callable[[socket.socket], object]) -> None:
        self._socket, self._serve = listening, serve
        self._lock = threading.Lock()
        self._clients: list[socket.socket] = []
        self._closed = False
        threading.Thread(target=self._accept, name="listener", daemon=True).start()

    def close(self) -> None:
        self._closed = True
        _hang_up(self._socket)
        self._socket.close()

    def _accept(self) -> None:
        while not self._closed:
            try:
                client, _ = self._socket.accept()
            except OSError:
                time.sleep(0.1)  # closed, or out of descriptors
                continue
            with self._lock:
                self._clients.append(client)
                if len(self._clients) > _CLIENTS_MAX:
                    _hang_up(self._clients.pop(0))
            threading.Thread(target=self._run, args=(client,), name="client", daemon=True).start()

    def _run(self, client: socket.socket) -> None:
        try:
            client.settimeout(CLIENT_WAIT_S)
            with suppress(OSError):  # the client left, or said nothing
                self._serve(client)
        except Exception:
            log.exception("bug in scrubd, please report it")
        finally:
            with self._lock, suppress(ValueError):
                self._clients.remove(client)
            client.close()


def _hang_up(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
