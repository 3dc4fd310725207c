"""A receiver behind a proxy that redirects: the message arrives, or its sending fails."""

import subprocess
import sys
from http.server import BaseHTTPRequestHandler

import pytest

from scrubd.config.notify import Notify
from scrubd.daemon.notify.outbox import Outbox
from scrubd.daemon.notify.urls import url_receivers
from tests.rigs.needs import REPOSITORY
from tests.rigs.receivers import Receiver


class Proxy(BaseHTTPRequestHandler):
    """Sends all to /moved, which answers any request with 200, as ntfy's web app does."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"] or 0))
        moved = self.path.startswith("/moved")
        self.server.arrived += [body] if moved and body else []
        self.send_response(200 if moved else self.server.status)
        self.send_header("Location", "/moved?secret")
        self.end_headers()

    def do_GET(self):
        self.do_POST()


@pytest.fixture
def proxy(tmp_path):
    with Receiver(Proxy, tmp_path) as server:
        server.arrived = []
        yield server


def problems_of_a_test(*urls):
    outbox = Outbox({})
    outbox.configure(url_receivers(Notify(urls=urls)))
    return [problem for _, problem in outbox.test()]


@pytest.mark.parametrize(
    ("status", "form"),
    [(301, "ntfy://{}/topic?mode=private"), (302, "json://{}/"), (303, "form://{}/?method=get")],
)
def test_a_redirect_that_drops_the_message_is_a_failure(proxy, status, form):
    proxy.status = status
    [problem] = problems_of_a_test(form.format(f"127.0.0.1:{proxy.port}"))
    assert f"redirect (HTTP {status})" in problem and "secret" not in problem
    assert proxy.arrived == []


def test_a_redirect_that_keeps_the_message_is_followed(proxy):
    proxy.status = 308
    assert problems_of_a_test(f"ntfy://127.0.0.1:{proxy.port}/topic?mode=private") == [None]
    assert b"Test from scrubd" in proxy.arrived[0]


@pytest.mark.parametrize("status", [301, 302])
def test_the_webhook_fails_at_a_redirect(proxy, status):
    proxy.status = status
    hook = [
        sys.executable,
        REPOSITORY / "packaging/hooks/webhook",
        f"http://127.0.0.1:{proxy.port}",
    ]
    event = '{"event": "weak", "message": "text"}'
    done = subprocess.run(hook, input=event, capture_output=True, text=True)
    assert (done.returncode, f"redirect (HTTP {status})" in done.stderr) == (1, True)
