"""The image under podman, as compose.yaml runs it. It is given no disk but the test's own."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import urllib.request
from pathlib import Path

import psutil
import pytest

from scrubd.core.units import MIB
from tests.image.podman import Container, build, flags, podman
from tests.rigs import receivers
from tests.rigs.daemon import ONE_PASS, free_port
from tests.rigs.filesystems import EXT4, first_byte, mounted, partition, run
from tests.rigs.needs import need_root, need_tools
from tests.rigs.wait import wait_until

pytestmark = pytest.mark.timeout(1200)  # the first build
_INBOX_PORT = 8080  # in the container's own network
_WAIT_S = 60


@pytest.fixture(scope="module", autouse=True)
def image():
    need_root()
    need_tools("podman", "runc", "mmdebstrap", "nsenter")
    build()


@pytest.fixture
def compose(tmp_path):
    """`compose(devices, data=FOLDER, state=..., **settings)` starts a container."""
    (tmp_path / "scrubd.d").mkdir(mode=0o700)
    os.chown(tmp_path / "scrubd.d", 1000, 1000)  # so that only DAC_OVERRIDE lets root read it
    (tmp_path / "state").mkdir(mode=0o700)

    def up(devices, *, data=None, state=tmp_path / "state", more=(), **settings):
        # Discovery leaves loop devices out, so they are named.
        config = {"discover": False, "disks": [{"match": "/dev/sda"}], "policy": ONE_PASS}
        (tmp_path / "scrubd.d/mine.yaml").write_text(json.dumps(config | settings))
        sources = {"state": state, "./scrubd.d": tmp_path / "scrubd.d", "/mnt/data": data}
        port = free_port()
        container = Container([*flags(devices, sources, port), *more])
        container.url = f"http://127.0.0.1:{port}"
        stack.callback(container.remove)
        container.start()
        wait_until(lambda: "is scrubbing" in container.log(), _WAIT_S, "the daemon")
        return container

    with contextlib.ExitStack() as stack:
        yield up


@pytest.fixture
def photos(rig, tmp_path):
    """A partitioned disk with a bad sector in a photo, in a folder that only its owner may list."""
    disk = rig(32 * MIB, seed=None)
    part = partition(disk, "label: gpt\nstart=2048\n")[1]
    run(*EXT4, part)
    photo = tmp_path / "data/anna/photo.jpg"
    with mounted(part, tmp_path / "data"):
        photo.parent.mkdir(mode=0o700)
        photo.write_bytes(os.urandom(16384))
        os.chown(photo.parent, 1000, 1000)
        disk.fail(MIB + first_byte(photo), 512)
    with mounted(part, tmp_path / "data"):
        yield disk, part, photo


@contextlib.contextmanager
def inbox(container, folder):
    network = f"--net=/proc/{container.inspect()['State']['Pid']}/ns/net"
    argv = ["nsenter", network, sys.executable, receivers.__file__, folder, str(_INBOX_PORT)]
    with subprocess.Popen(argv, stderr=subprocess.DEVNULL) as server:
        try:
            yield Path(folder, "posts")
        finally:
            server.kill()


def _said(done):
    return " ".join((done.stdout + done.stderr).split())


def test_it_finds_names_tells_and_serves_and_writes_nothing(photos, compose, plain_loop, tmp_path):
    disk, _, photo = photos
    data, notify = tmp_path / "data", [f"json://127.0.0.1:{_INBOX_PORT}/"]
    scrubd = compose({"/dev/sda": disk.path}, data=data, notify=notify)
    with inbox(scrubd, tmp_path) as posts:
        wait_until(lambda: posts.exists() and "docker exec" in posts.read_text(), _WAIT_S)
        wait_until(lambda: str(photo) in posts.read_text(), _WAIT_S, "the file's name")
    assert "on nas" in posts.read_text() and "scrubd-mend" not in posts.read_text()
    [error] = scrubd.json("errors")["errors"]
    [place] = error["locations"]
    assert place["command"] == f"cp -p --backup=numbered BACKUP_FILE {photo}"
    assert scrubd.json("status")["warnings"] == []

    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"{scrubd.url}/disks"
    ) as page:
        assert "unreadable" in page.read().decode()
    assert scrubd.is_healthy()  # a bad sector is no fault of the container

    for path, cause in (("/dev/sda", "not permitted"), (photo, "Read-only"), ("/x", "Read-only")):
        assert cause in scrubd.run("python3", "-c", f"open('{path}', 'ab')").stderr
    refused = scrubd.run("scrubd-mend", "/dev/sda", "--zero", "--lose-data", "--yes")
    assert refused.returncode == 1 and f"scrubd-mend {disk.path}" in _said(refused)

    podman("stop", scrubd.name)
    assert scrubd.inspect()["State"]["ExitCode"] == 0 and "stopped" in scrubd.log()
    scrubd.remove()
    name = plain_loop(8 * MIB).path  # which in /sys is another disk's
    again = compose({name: disk.path}, data=data, discover=True, disks=[{"match": name}])
    [kept] = again.json("errors")["errors"]
    assert (kept["disk"], kept["found_at"]) == (error["disk"], error["found_at"])
    status = again.json("status")
    assert [(one["device"], one["size_bytes"]) for one in status["disks"]] == [(name, 32 * MIB)]
    assert status["warnings"] == []

    init = psutil.Process(again.inspect()["State"]["Pid"])
    [daemon] = init.children()
    daemon.send_signal(signal.SIGSTOP)
    assert not again.is_healthy()
    daemon.send_signal(signal.SIGCONT)
    assert again.is_healthy()

    def processes():
        return [one.name() for one in init.children() if one != daemon]

    again.run("sh", "-c", "sleep 600 >/dev/null 2>&1 &")
    wait_until(lambda: processes() == ["sleep"], _WAIT_S, "an orphan")
    next(one for one in init.children() if one != daemon).kill()
    wait_until(lambda: len(init.children()) == 1, _WAIT_S, "the orphan to be reaped")
    daemon.kill()
    wait_until(lambda: again.inspect()["State"]["ExitCode"] == 128 + signal.SIGKILL, _WAIT_S)


def test_without_the_mount_it_names_the_flag_and_vouches_for_nothing(photos, compose):
    disk, part, _ = photos
    scrubd = compose({"/dev/sda": disk.path})
    verified = _said(scrubd.run("scrubd", "verify", "/dev/sda"))
    assert "Do not unplug it" in verified and "may be unplugged" not in verified
    located = _said(scrubd.run("scrubd", "locate", "/dev/sda"))
    assert (
        f"on {part}" in located
        and "file /anna/photo.jpg" in located
        and "--volume MOUNT_POINT" in located
    )
    [free] = scrubd.json("locate", "/dev/sda", str(28 * MIB))["locations"]
    assert (free["kind"], free["command"]) == ("unknown", None) and "--volume" in free["advice"]


def test_with_no_disk_and_no_volume_it_names_the_flags_and_is_unhealthy(compose):
    scrubd = compose({}, state=None)
    said = _said(scrubd.run("scrubd", "status"))
    assert "--device DISK:/dev/sda:r" in said and "--volume scrubd-state:/var/lib/scrubd" in said
    assert not scrubd.is_healthy()


def test_a_disk_that_is_given_as_a_volume_is_denied_and_that_is_unhealthy(plain_loop, compose):
    scrubd = compose({}, more=[f"--volume={plain_loop(8 * MIB).path}:/dev/sda:ro,dev"])
    wait_until(lambda: "--device DISK:/dev/sda:r" in scrubd.log(), _WAIT_S, "the hint")
    assert not scrubd.is_healthy()
