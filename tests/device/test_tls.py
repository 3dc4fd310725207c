"""`metrics.tls` on a real daemon. test_prometheus.py has Prometheus scrape it."""

import contextlib
import http.client
import json
import socket
import ssl
import struct
import subprocess

import pytest

from scrubd.daemon.serve.listener import AWAITED_MAX
from tests.rigs.certificates import make_certificate


def scrape(scrubd, trust):
    connection = http.client.HTTPSConnection("127.0.0.1", scrubd.port, context=trust, timeout=60)
    with contextlib.closing(connection):
        connection.request("GET", "/metrics")
        return connection.getresponse().read().decode()


def test_tls_outlasts_rude_clients_and_follows_reloads(daemon, tmp_path):
    scrubd, files = daemon(start=False), make_certificate(tmp_path)
    plain = scrubd.settings["metrics"]
    scrubd.configure(metrics=plain | {"tls": files})
    assert json.loads(scrubd.run("check-config --json").stdout)["metrics"]["tls"] == files
    scrubd.start()
    first = ssl.create_default_context(cafile=files["cert"])
    with contextlib.ExitStack() as stack:
        for number in range(4 * AWAITED_MAX):
            client = stack.enter_context(socket.create_connection(("127.0.0.1", scrubd.port)))
            client.sendall(b"\x16\x03\x01" * (number % 2))  # half a handshake, or silence
            if number % 5 == 0:
                client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                client.close()
        assert "scrubd_build_info" in scrape(scrubd, first)
    with pytest.raises((OSError, http.client.HTTPException)):
        scrubd.scrape()

    second = ssl.create_default_context(cafile=make_certificate(tmp_path)["cert"])
    scrubd.reload()
    assert "scrubd_build_info" in scrape(scrubd, second)
    with pytest.raises(ssl.SSLCertVerificationError):
        scrape(scrubd, first)

    locked = tmp_path / "locked.pem"
    encrypt = ["openssl", "pkey", "-aes128", "-passout", "pass:secret"]
    subprocess.run([*encrypt, "-in", files["key"], "-out", locked], check=True)
    for tls, cause in [
        (files | {"key": str(tmp_path / "none")}, "none is missing"),
        (files | {"key": str(locked)}, "the key without a passphrase"),
        ({"cert": files["cert"]}, "metrics.tls needs two paths"),
        ("on", "metrics.tls needs two paths"),
    ]:
        scrubd.reload(metrics=plain | {"tls": tls})
        assert cause in scrubd.log().splitlines()[-1]
        assert 'scrubd_fault{part="reload"} 1' in scrape(scrubd, second)

    scrubd.reload(metrics=plain)
    assert scrubd.metric("scrubd_fault", part="reload") == 0
    assert "Traceback" not in scrubd.log()
