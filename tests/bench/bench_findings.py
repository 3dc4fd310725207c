"""A burst of 2,000 separate bad sectors: what it writes and logs, and how `status` keeps up."""

import tempfile
import time

import psutil

from scrubd.core.units import MIB
from tests.bench.bench_fleet import seconds_of, timed
from tests.bench.results import Targets
from tests.rigs.daemon import ONE_PASS, Daemon
from tests.rigs.disk import RigServer
from tests.rigs.filesystems import EXT4, mounted, run
from tests.rigs.loop import PlainLoop

FINDINGS = 2000
APART_BYTES = 2 * MIB
POLICY = ONE_PASS | {"give_up_after": 10**6}
BURST_S_MAX = 600
QUIET_S, AFTERMATH_S_MAX = 15, 120


def written_bytes(daemon):
    """Return what the kernel has counted. The log and the hook's file add a little to it."""
    return psutil.Process(daemon.process.pid).io_counters().write_bytes


def status(daemon):
    assert daemon.run("status").returncode in (0, 3)


def await_quiet(daemon):
    """Wait for the saves that follow the burst, as scrubd learns what lies at each finding."""
    for _ in range(AFTERMATH_S_MAX // QUIET_S):
        before = written_bytes(daemon)
        time.sleep(QUIET_S)
        if written_bytes(daemon) == before:
            return


def judge(daemon, targets):
    began_s, during = time.monotonic(), []
    while not daemon.disk()["passes"] and time.monotonic() < began_s + BURST_S_MAX:
        during.append(seconds_of(lambda: status(daemon)))
        time.sleep(1)
    targets.note(f"the burst took {time.monotonic() - began_s:.0f} s")
    after = timed(lambda: status(daemon))
    await_quiet(daemon)
    found = len(daemon.errors("unreadable"))
    told = bool(daemon.events("unreadable"))
    targets.check(f"{found} of {FINDINGS} found, and on_event has run", found == FINDINGS and told)
    targets.worst("MiB written to the state", [written_bytes(daemon) / MIB], high=25, digits=1)
    targets.worst("status during the burst, s", during, high=1)
    targets.worst("status after the burst, s", after, high=1)
    targets.worst("lines in the log", [daemon.log().count("\n")], high=100, digits=0)


def main():
    targets = Targets()
    with (
        RigServer() as server,
        PlainLoop(256 * MIB) as state_disk,
        tempfile.TemporaryDirectory(prefix="scrubd-") as folder,
    ):
        disk = server.add(FINDINGS * APART_BYTES, seed=None)
        for number in range(FINDINGS):
            disk.fail(number * APART_BYTES + MIB + 4096, 512)
        # The temporary folder may be a tmpfs, to which the kernel counts no writes.
        run(*EXT4, state_disk.path)
        with (
            mounted(state_disk.path, f"{folder}/state"),
            Daemon(folder, disk, policy=POLICY) as daemon,
        ):
            judge(daemon, targets)
    return targets.missed
