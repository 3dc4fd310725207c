"""The control socket and the metrics port of a real daemon, with clients of every manner."""

import contextlib
import json
import socket
import struct
import tempfile
import threading
from pathlib import Path

import psutil
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from scrubd.daemon.serve.listener import AWAITED_MAX
from tests.rigs.daemon import FLAT_OUT, Daemon, free_port

KIB, MIB = 1 << 10, 1 << 20
GET = b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n"
REQUESTS = {"control": b'{"command": "status"}\n', "metrics": GET}
COMMANDS = ["status", "errors", "test-event", "pause", "resume", "now", "recheck", "ack", "forget"]
ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=4,
)
WRONG = [True, -1, 0, 1e308, 10**400, float("nan"), "", "2h", "\0\udcff", [], [1], {}]


@pytest.fixture(scope="module")
def running():
    with tempfile.TemporaryDirectory(prefix="scrubd-") as folder:
        Path(folder).chmod(0o755)
        image = Path(folder, "image")
        image.write_bytes(b"x" * 4 * MIB)
        steady = FLAT_OUT | {"rate": dict.fromkeys(FLAT_OUT["rate"], "20MB/s"), "idle_wait": "1ms"}
        with Daemon(folder, image, policy=steady, on_event="/bin/true") as scrubd:
            yield scrubd


@pytest.fixture
def scrubd(running):
    """One daemon, which reads all the time, serves all tests. None may make it log a bug."""
    yield running
    assert running.ask("resume")["results"][0]["done"]
    assert "Traceback" not in running.log()
    assert "bug in scrubd" not in running.log()


def connect(scrubd, which):
    family, address = {
        "control": (socket.AF_UNIX, str(scrubd.socket_path)),
        "metrics": (socket.AF_INET, ("127.0.0.1", scrubd.port)),
    }[which]
    client = socket.socket(family)
    client.connect(address)
    client.settimeout(60)
    return client


def exchange(scrubd, which, request):
    """Return all that the daemon says, which may be before it has heard the client out."""
    reply = b""
    with connect(scrubd, which) as client, contextlib.suppress(ConnectionError):
        with contextlib.suppress(OSError):
            client.sendall(request)
            client.shutdown(socket.SHUT_WR)
        while chunk := client.recv(MIB):
            reply += chunk
    return reply


def assert_nobody_is_held_up(scrubd):
    read_bytes = scrubd.disk()["read_bytes"]
    assert scrubd.metric("scrubd_disk_size_bytes") == 4 * MIB
    scrubd.wait(lambda: scrubd.disk()["read_bytes"] > read_bytes, "more reads")


def is_open(client):
    client.setblocking(False)
    try:
        return client.recv(1, socket.MSG_PEEK) != b""
    except BlockingIOError:
        return True


def test_an_unprivileged_user_cannot_pause_and_is_told_why(scrubd):
    result = scrubd.run("pause", user="nobody")
    assert result.returncode == 1
    assert "is open only to root" in " ".join(result.stderr.split())
    assert "use sudo" in result.stderr

    scrubd.socket_path.chmod(0o666)
    try:
        result = scrubd.run("pause", user="nobody")
    finally:
        scrubd.socket_path.chmod(0o600)
    assert (result.returncode, "only root may control the daemon" in result.stderr) == (1, True)
    assert scrubd.disk()["state"] != "paused"


@pytest.mark.parametrize("which", REQUESTS)
def test_silent_and_slow_clients_hold_up_nobody(scrubd, which):
    with contextlib.ExitStack() as stack:
        (other,) = REQUESTS.keys() - {which}
        witness = stack.enter_context(connect(scrubd, other))
        for _ in range(4 * AWAITED_MAX):
            stack.enter_context(connect(scrubd, which))
        slow = stack.enter_context(connect(scrubd, which))
        slow.sendall(REQUESTS[which][:-1])
        assert scrubd.disk() and scrubd.scrape()
        assert is_open(witness)  # so the answers did not wait for any client's time to run out
        assert psutil.Process(scrubd.process.pid).num_threads() < 3 * AWAITED_MAX
        slow.sendall(b"\n")
        assert b"size_bytes" in stack.enter_context(slow.makefile("rb")).read()
        assert_nobody_is_held_up(scrubd)


@pytest.mark.parametrize("which", REQUESTS)
def test_a_flood_of_clients_that_never_listen_holds_up_nobody(scrubd, which):
    done, sent = threading.Event(), []

    def flood(request):
        while not done.is_set():
            with connect(scrubd, which) as client, contextlib.suppress(ConnectionError):
                client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                client.sendall(request)
            sent.append(len(request))
            done.wait(0.002)

    manners = [REQUESTS[which], REQUESTS[which][:9], b"\xff" * MIB]
    threads = [threading.Thread(target=flood, args=[request]) for request in manners]
    for thread in threads:
        thread.start()
    try:
        while len(sent) < 500:
            assert_nobody_is_held_up(scrubd)
    finally:
        done.set()
        for thread in threads:
            thread.join()


def test_a_request_may_have_64_kib_and_no_more(scrubd):
    request = b'{"command": "status"}'.ljust(64 * KIB)
    assert "disks" in json.loads(exchange(scrubd, "control", request + b"\n"))
    for excess in (b" \n", b" " * 8 * MIB):
        assert "64 KiB" in json.loads(exchange(scrubd, "control", request + excess))["error"]
    headers = GET[:-2] + b"Cookie: ".ljust(64 * KIB + 3 - len(GET), b"x")
    assert exchange(scrubd, "metrics", headers).startswith(b"HTTP/1.1 431 ")


def test_the_port_speaks_http(scrubd):
    for line, status in {
        b"GET /metrics?x=1 HTTP/1.0": 200,
        b"GET / HTTP/1.1": 200,
        b"GET /favicon.ico HTTP/1.1": 404,
        b"POST /metrics HTTP/1.1": 405,
        b"\x16\x03\x01 a TLS hello": 400,
    }.items():
        head, _, body = exchange(scrubd, "metrics", line + b"\r\n\r\n").partition(b"\r\n\r\n")
        assert head.startswith(b"HTTP/1.1 %d " % status)
        assert b"Content-Length: %d\r\n" % len(body) in head
        assert (b"scrubd_disk_info" in body) == (status == 200)
    assert exchange(scrubd, "metrics", GET.replace(b"GET", b"HEAD")).endswith(b"\r\n\r\n")


def assert_answered(scrubd, request):
    reply = json.loads(exchange(scrubd, "control", request + b"\n"))
    assert "bug in scrubd" not in str(reply)
    return reply


def test_a_value_of_the_wrong_type_is_refused_for_every_argument(scrubd):
    for value in WRONG:
        assert "error" in scrubd.ask(value)
        for command in set(COMMANDS) - {"status", "test-event"}:
            assert "no disk has the id" in scrubd.ask(command, disk=value)["error"]
        (result,) = scrubd.ask("pause", for_s=value)["results"]
        assert not result["done"], value


def test_nesting_of_any_depth_is_refused(scrubd):
    for depth in [*range(960, 1010), 30_000]:
        nested = b"[" * depth + b"]" * depth
        for request in (b'{"command": %b}', b'{"command": "now", "disk": %b}'):
            assert "error" in assert_answered(scrubd, request % nested)


def test_any_request_gets_an_answer_and_no_traceback(scrubd):
    arguments = {"disk": st.just(scrubd.disk()["id"]) | ANY_JSON, "for_s": ANY_JSON, "x": ANY_JSON}
    requests = st.fixed_dictionaries({"command": st.sampled_from(COMMANDS)}, optional=arguments)

    @given((requests | ANY_JSON).map(lambda value: json.dumps(value).encode()))
    def documents(request):
        assert_answered(scrubd, request)

    @given(st.binary(), st.integers(0, len(GET)))
    @example(b"//[", 4)
    def garbage(noise, at):
        assert_answered(scrubd, noise)
        assert exchange(scrubd, "metrics", GET[:at] + noise + GET[at:]).startswith(b"HTTP/1.1 ")

    documents()
    garbage()


def test_a_port_in_use_gets_one_clear_line(scrubd, daemon):
    second = daemon(metrics=scrubd.settings["metrics"], start=False)
    result = second.run("run")
    assert result.returncode == 1
    assert result.stderr.splitlines() == [
        f"error: cannot serve metrics on 127.0.0.1:{scrubd.port}: address already in use; "
        "stop what listens there, or change metrics.listen"
    ]
    assert not second.socket_path.exists()


def test_a_reload_moves_the_port_unless_the_new_one_is_taken(scrubd, daemon):
    mover = daemon()
    mover.reload(metrics=scrubd.settings["metrics"])
    assert "address already in use" in mover.log()
    assert mover.metric("scrubd_fault", part="reload") == 1

    old_port, mover.port = mover.port, free_port()
    mover.reload(metrics={"listen": f"127.0.0.1:{mover.port}"})
    assert mover.metric("scrubd_fault", part="reload") == 0
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", old_port))
