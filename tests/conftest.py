"""Fixtures that hand out the rigs, and take them down again whatever the test did."""

import contextlib
import fcntl
import gc
import os
import signal
import tempfile
from dataclasses import replace
from unittest import mock

import hypothesis
import pytest

from scrubd.config.load import folder_of
from scrubd.config.settings import DEFAULT_PATH, Config
from scrubd.host.access import OpenHost
from tests.rigs import forks
from tests.rigs.daemon import Daemon
from tests.rigs.disk import RigServer
from tests.rigs.loop import PlainLoop
from tests.rigs.smartctl import FakeSmartctl

SOAK = os.environ.get("SCRUBD_SOAK") == "1"
soak_only = pytest.mark.skipif(not SOAK, reason="it is slow, so only `make soak` runs it")

# A run in the background starts with SIGINT ignored, which the commands under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)

hypothesis.settings.register_profile(
    "scrubd",
    derandomize=not SOAK,
    deadline=None,
    database=None,
    print_blob=True,
    max_examples=5000 if SOAK else 30,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("scrubd")


gc.set_threshold(20_000)  # by default, it would run thousands of times while the tests load
forks.enabled = os.environ.get("SCRUBD_FORKS") != "0"


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """One worker compiles each file, and the others wait for that rather than do the same."""
    if not isinstance(collector, pytest.Module):
        return (yield)
    with open(collector.path) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        return (yield)


def pytest_collection_finish():
    gc.freeze()  # or the simulations' every full collection would walk through all the tests


@pytest.fixture(scope="session", autouse=True)
def no_real_service():
    """A command that runs with the default config must not reach the machine's own scrubd."""
    defaults, begin = Config(), OpenHost.__init__
    own = DEFAULT_PATH, folder_of(DEFAULT_PATH), defaults.socket, defaults.state_dir
    if found := list(filter(os.path.lexists, own)):
        pytest.exit(
            f"{found[0]} belongs to an installed scrubd; run the tests in a container or VM"
        )

    def begin_elsewhere(host, config, *arguments, **keywords):
        keys = [k for k in ("socket", "state_dir") if getattr(config, k) == getattr(defaults, k)]
        config = replace(config, **dict.fromkeys(keys, f"{os.devnull}/nothing"))
        begin(host, config, *arguments, **keywords)

    with mock.patch.object(OpenHost, "__init__", begin_elsewhere):
        yield


@pytest.fixture
def real_processes(monkeypatch):
    """Each scrubd that the test starts is a new Python, which does its own imports."""
    monkeypatch.setattr(forks, "enabled", False)


@pytest.fixture(scope="session")
def rig_server():
    with RigServer() as server:
        yield server


@pytest.fixture
def rig(rig_server):
    """`rig(size_bytes, sector_bytes=512, ...)` makes an attached RigDisk."""
    yield rig_server.add
    rig_server.close_disks()


@pytest.fixture
def plain_loop():
    """`plain_loop(size_bytes, sector_bytes=512, partitions=False)` makes a PlainLoop."""
    with contextlib.ExitStack() as stack:
        yield lambda *args, **options: stack.enter_context(PlainLoop(*args, **options))


@pytest.fixture
def fake_smartctl(monkeypatch):
    """A FakeSmartctl, first on the PATH of this process and of those it starts."""
    with FakeSmartctl() as fake:
        monkeypatch.setenv("PATH", fake.env["PATH"])
        yield fake


@pytest.fixture
def daemon():
    """`daemon(*disks, policy={...}, start=True, **settings)` runs a real scrubd."""
    made = []

    def make(*disks, start=True, **options):
        made.append(Daemon(f"{folder}/{len(made)}", *disks, **options))
        return made[-1].start() if start else made[-1]

    # Short, for the socket's path. A hook that outlives its daemon may still write there.
    with tempfile.TemporaryDirectory(prefix="scrubd-", ignore_cleanup_errors=True) as folder:
        yield make
        for each in made:
            each.end()
