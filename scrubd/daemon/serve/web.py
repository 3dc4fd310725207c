"""Answers one HTTP request: with the page, the status, or by prometheus-client's application."""

import io
import json
import math
import socket
import threading
import time
from collections.abc import Callable, Iterable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple, cast

from prometheus_client import make_wsgi_app

from scrubd.daemon.serve.listener import REQUEST_BYTES_MAX
from scrubd.daemon.serve.metrics import Collector

REQUEST_ENDS = (b"\n\r\n", b"\n\n")
_REFUSAL_HEADERS = [("Content-Type", "text/plain; charset=utf-8"), ("Allow", "GET, HEAD")]

Headers = list[tuple[str, str]]
Start = Callable[[str, Headers], None]
Application = Callable[[dict[str, str], Start], Iterable[bytes]]


class _Reply(NamedTuple):
    status: str
    headers: Headers
    body: bytes


class _Route:
    """Runs a WSGI application for one request at a time. Those that wait alike share a reply."""

    def __init__(self, application: Application) -> None:
        self._application, self._lock = application, threading.Lock()
        self._last: tuple[dict[str, str], _Reply] | None = None
        self._begun_s = -math.inf

    def __call__(self, environ: dict[str, str]) -> _Reply:
        asked_s = time.monotonic()
        with self._lock:
            if not (self._last and self._last[0] == environ and self._begun_s > asked_s):
                begun_s, heads = time.monotonic(), []
                body = b"".join(self._application(environ, lambda *head: heads.append(head)))
                ((status, headers),) = heads
                self._last, self._begun_s = (environ, _Reply(status, headers, body)), begun_s
            return self._last[1]


class _HttpRequest(BaseHTTPRequestHandler):
    """The standard library's parser, on bytes that the listener has received."""

    def __init__(self, data: bytes) -> None:
        self.rfile = io.BytesIO(data)
        self.raw_requestline = self.rfile.readline()
        self.fault = HTTPStatus.BAD_REQUEST

    def send_error(self, code: int, *words: object, **more: object) -> None:
        self.fault = HTTPStatus(code)


def _serving(content_type: str, body: Callable[[], bytes]) -> _Route:
    def application(environ: dict[str, str], start: Start) -> list[bytes]:
        start("200 OK", [("Content-Type", content_type), ("Cache-Control", "no-store")])
        return [body()]

    return _Route(application)


class WebSite:
    def __init__(
        self, collector: Collector, page: Callable[[], bytes], status: Callable[[], object]
    ) -> None:
        self._page = _serving("text/html; charset=utf-8", page)
        self._status = _serving("application/json", lambda: json.dumps(status()).encode())
        self._metrics = _Route(make_wsgi_app(cast(Any, collector)))

    def answer(self, client: socket.socket, request: bytes) -> bytes:
        status, headers, body = self._reply(request)
        headers = [*headers, ("Content-Length", str(len(body))), ("Connection", "close")]
        head = "".join(f"{name}: {value}\r\n" for name, value in headers)
        body = b"" if request.startswith(b"HEAD ") else body
        return f"HTTP/1.1 {status}\r\n{head}\r\n".encode() + body

    def _reply(self, data: bytes) -> _Reply:
        if len(data) > REQUEST_BYTES_MAX:
            return _refusal(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE)
        if not (request := _HttpRequest(data)).parse_request():
            return _refusal(request.fault)
        if request.command not in ("GET", "HEAD"):
            return _refusal(HTTPStatus.METHOD_NOT_ALLOWED)
        path, headers = request.path.partition("?")[0], request.headers
        environ = {
            "REQUEST_METHOD": "GET",
            "PATH_INFO": "/",
            "HTTP_ACCEPT": str(headers.get("Accept", "")),
            "HTTP_ACCEPT_ENCODING": str(headers.get("Accept-Encoding", "")),
        }
        name = path.rstrip("/").rpartition("/")[2]  # a proxy may leave its own prefix in front
        if name == "status.json":
            return self._status({})
        if name == "disks" or (name != "metrics" and "text/html" in environ["HTTP_ACCEPT"]):
            return self._page({})
        if name in ("metrics", ""):
            return self._metrics(environ)
        return _refusal(HTTPStatus.NOT_FOUND)


def _refusal(status: HTTPStatus) -> _Reply:
    hint = b"scrubd: GET /disks, /status.json or /metrics\n"
    return _Reply(f"{status.value} {status.phrase}", _REFUSAL_HEADERS, hint)
