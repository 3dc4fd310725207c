"""Receivers on loopback that are slow, have a home CA, or do not know the heartbeat's URL."""

import ssl
import time
from http.server import BaseHTTPRequestHandler

import pytest

from scrubd.daemon.notify.apprise_child import send
from scrubd.daemon.notify.ping_child import ping
from scrubd.daemon.notify.urls import ask_child
from tests.rigs.certificates import make_certificate
from tests.rigs.daemon import free_port
from tests.rigs.receivers import Receiver, WebHandler

MESSAGE = {"severity": "info", "title": "title", "body": "body"}


class Slow(WebHandler):
    def send_response(self, status):
        time.sleep(6)
        super().send_response(status)


def test_a_receiver_that_answers_after_6_s_has_taken_the_message(tmp_path):
    with Receiver(Slow, tmp_path) as server:
        assert send(f"json://127.0.0.1:{server.port}", MESSAGE) is None
        assert len(server.posts()) == 1


class WithTls(WebHandler):
    def setup(self):
        self.request = self.server.tls.wrap_socket(self.request, server_side=True)
        super().setup()

    def finish(self):
        super().finish()
        self.request.close()


@pytest.mark.parametrize(
    ("child", "scheme", "rest"),
    [("apprise_child", "jsons", {"message": MESSAGE}), ("ping_child", "https", {})],
)
def test_an_authority_counts_once_the_host_trusts_it(tmp_path, monkeypatch, child, scheme, rest):
    files, tls = make_certificate(tmp_path), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(files["cert"], files["key"])
    with Receiver(WithTls, tmp_path, tls=tls) as server:
        request = {"url": f"{scheme}://127.0.0.1:{server.port}/", **rest}
        assert "certificate is not trusted" in ask_child(child, request)
        monkeypatch.setenv("SSL_CERT_FILE", files["cert"])
        assert ask_child(child, request) is None


class Monitor(BaseHTTPRequestHandler):
    """The path's first part chooses the answer."""

    def do_GET(self):
        self.server.asked = self.path, self.headers["Authorization"]
        first = self.path.split("/")[1]
        if first == "noise":
            self.wfile.write(b"secret\r\n")
            return
        self.send_response(int(first) if first.isdigit() else 200)
        self.send_header("Location", "/login?secret")
        self.end_headers()
        self.wfile.write(b"OK (not found)" if first == "unknown" else b"OK")


def test_a_ping_keeps_its_query_and_sends_its_login(tmp_path):
    with Receiver(Monitor, tmp_path) as server:
        assert ping(f"http://me:p%40ss@127.0.0.1:{server.port}/é%20?status=up&ping=") is None
        assert server.asked == ("/%C3%A9%20?status=up&ping=", "Basic bWU6cEBzcw==")


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        ("{up}/404", "knows no such check"),
        ("{up}/unknown", "knows no such check"),
        ("{up}/401", "refused the login"),
        ("{up}/502", "has a fault (HTTP 502)"),
        ("{up}/302", "redirects to another page"),
        ("{up}/noise", "not understood"),
        ("{down}", "connection was refused"),
    ],
)
def test_a_ping_that_fails_names_its_cause_and_no_part_of_the_url(tmp_path, place, cause):
    with Receiver(Monitor, tmp_path) as server:
        problem = ping(f"http://127.0.0.1:{place.format(up=server.port, down=free_port())}/secret")
    assert cause in problem and "secret" not in problem
