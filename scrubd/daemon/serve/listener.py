"""Answers one request on each connection, in a thread of its own, so that none holds up another."""

import socket
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from scrubd.core.log import log_bug
from scrubd.core.units import KIB

REQUEST_BYTES_MAX = 64 * KIB
CLIENT_WAIT_S = 10.0  # to send the whole request, and again to take the whole reply
AWAITED_MAX = 64
_THREADS_MAX = 2 * AWAITED_MAX
_ACCEPT_AGAIN_S = 0.1

# Gets the client and its request, which may be cut short or past the limit, and returns the reply.
Answer = Callable[[socket.socket, bytes], bytes]


class Listener:
    """A request is complete once it holds one of `ends`.

    When too many clients keep it waiting, the oldest is dropped, so they cannot lock others out.
    """

    def __init__(
        self,
        listening: socket.socket,
        ends: tuple[bytes, ...],
        answer: Answer,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self.tls = tls  # for the clients to come
        self._socket, self._ends, self._answer = listening, ends, answer
        self._lock = threading.Lock()
        self._awaited: list[socket.socket] = []
        self._threads = threading.BoundedSemaphore(_THREADS_MAX)
        self._closed = False
        threading.Thread(target=self._accept, name="listener", daemon=True).start()

    def close(self) -> None:
        self._closed = True
        _hang_up(self._socket)
        self._socket.close()

    def _accept(self) -> None:
        while not self._closed:
            self._threads.acquire()
            try:
                client, _ = self._socket.accept()
                threading.Thread(
                    target=self._run, args=[client], name="client", daemon=True
                ).start()
            except (OSError, RuntimeError):  # closed, or out of descriptors or threads
                self._threads.release()
                time.sleep(_ACCEPT_AGAIN_S)

    def _run(self, client: socket.socket) -> None:
        try:
            if tls := self.tls:
                try:  # the handshake is then part of the first receive, and has its time limit
                    client = tls.wrap_socket(
                        client, server_side=True, do_handshake_on_connect=False
                    )
                except OSError:
                    return
            if request := self._receive(client):
                self._send(client, self._answer(client, request))
        except Exception:
            log_bug()
        finally:
            client.close()
            self._threads.release()

    def _receive(self, client: socket.socket) -> bytes | None:
        request, deadline_s = bytearray(), time.monotonic() + CLIENT_WAIT_S
        with self._awaiting(client):
            while len(request) <= REQUEST_BYTES_MAX and not any(e in request for e in self._ends):
                client.settimeout(max(deadline_s - time.monotonic(), 0))
                if not (chunk := client.recv(REQUEST_BYTES_MAX + 1 - len(request))):
                    break
                request += chunk
            return bytes(request)
        return None

    def _send(self, client: socket.socket, reply: bytes) -> None:
        with self._awaiting(client):
            client.settimeout(CLIENT_WAIT_S)
            client.sendall(reply)

    @contextmanager
    def _awaiting(self, client: socket.socket) -> Iterator[None]:
        """A client that leaves, or takes too long, just ends the block."""
        with self._lock:
            self._awaited.append(client)
            if len(self._awaited) > AWAITED_MAX:
                _hang_up(self._awaited.pop(0))
        try:
            with suppress(OSError):
                yield
        finally:
            with self._lock, suppress(ValueError):
                self._awaited.remove(client)


def _hang_up(connection: socket.socket) -> None:
    with suppress(OSError):
        # An SSLSocket's own method would have its thread go on without encryption.
        socket.socket.shutdown(connection, socket.SHUT_RDWR)
