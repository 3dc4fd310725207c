"""The control socket's server, and the exporter's timers, with stand-ins for the daemon."""

import contextlib
import json
import socket
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from scrubd.core.errors import ScrubdError
from scrubd.daemon.serve import exporter, listener
from scrubd.daemon.serve.control import ControlServer
from scrubd.daemon.serve.metrics import Collector
from scrubd.daemon.serve.web import WebSite
from tests.rigs.wait import wait_until


@pytest.fixture
def path():
    with tempfile.TemporaryDirectory() as folder:  # short, for the socket's path
        yield f"{folder}/control.sock"


def serving(path, handle=dict):
    return contextlib.closing(ControlServer(path, handle))


def connect(path, request=b""):
    client = socket.socket(socket.AF_UNIX)
    client.connect(path)
    client.settimeout(30)
    client.sendall(request)
    return client


def reply_to(client):
    with client, client.makefile("rb") as stream:
        return json.loads(stream.read())


def test_a_client_that_drips_its_request_runs_out_of_time(path, monkeypatch):
    monkeypatch.setattr(listener, "CLIENT_WAIT_S", 0.2)
    with serving(path), connect(path) as client, pytest.raises(ConnectionError):
        wait_until(lambda: client.sendall(b" "), timeout_s=10)


def test_silent_clients_do_not_push_out_one_whose_answer_takes_long(path):
    began, may_end = threading.Event(), threading.Event()

    def slowly(request):
        began.set()
        return {"done": may_end.wait(30)}

    with serving(path, slowly), contextlib.ExitStack() as stack:
        patient = connect(path, b"{}\n")
        began.wait(30)
        silent = [stack.enter_context(connect(path)) for _ in range(2 * listener.AWAITED_MAX)]
        assert silent[0].recv(1) == b""
        may_end.set()
        assert reply_to(patient) == {"done": True}


def test_clients_that_never_take_a_large_reply_hold_up_nobody(path, monkeypatch):
    monkeypatch.setattr(listener, "CLIENT_WAIT_S", 3600)
    monkeypatch.setattr(listener, "AWAITED_MAX", 2)
    monkeypatch.setattr(listener, "_THREADS_MAX", 4)
    large = {"text": "x" * 2**20}
    with serving(path, lambda request: large), contextlib.ExitStack() as stack:
        for _ in range(10):
            assert stack.enter_context(connect(path, b"{}\n")).recv(1) == b"{"
        assert reply_to(connect(path, b"{}\n")) == large


def test_a_bug_in_a_command_is_told_to_the_client(path):
    with serving(path, lambda request: request["absent"]):
        assert reply_to(connect(path, b"{}\n"))["error"] == "bug in scrubd: KeyError('absent')"


def test_only_a_dead_daemons_socket_is_replaced(path):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(path)
    with serving(path):
        with pytest.raises(ScrubdError, match="another scrubd is listening"):
            ControlServer(path, dict)
        assert reply_to(connect(path, b'{"a": 1}\n')) == {"a": 1}
    Path(path).write_text("precious")
    with pytest.raises(ScrubdError, match="is no socket"):
        ControlServer(path, dict)
    assert Path(path).read_text() == "precious"


def test_scrapes_that_wait_together_share_a_page_but_none_gets_an_old_one():
    rounds = []

    def snapshots():
        rounds.append(time.sleep(0.2))
        return []

    site = WebSite(Collector(snapshots, dict), bytes, dict)

    def scrape(_=None):
        return site.answer(None, b"GET /metrics HTTP/1.1\r\n\r\n")

    with ThreadPoolExecutor(20) as pool:
        pages = list(pool.map(scrape, range(20)))
    assert len(rounds) < 10
    assert scrape() not in pages


def test_the_textfile_is_renewed_although_nothing_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(exporter, "_TEXTFILE_EVERY_S", 0.01)
    monkeypatch.setattr(exporter, "_TEXTFILE_APART_S", 0)
    textfile, writer = (
        tmp_path / "scrubd.prom",
        exporter.Exporter(Collector(list, dict), bytes, dict),
    )
    writer.write_to(str(textfile))
    wait_until(textfile.exists)
    seen = set()
    wait_until(lambda: seen.add(textfile.read_text()) or len(seen) > 3)
    writer.write_to(None)
    wait_until(lambda: not textfile.exists())
