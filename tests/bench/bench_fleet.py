"""A hundred disks: resting, asleep, and sharing `host_speed`."""

import os
import tempfile
import time
from contextlib import contextmanager

import psutil

from tests.bench.bench_memory import allowed_mib, resident_mib
from tests.bench.results import Targets
from tests.rigs.daemon import FLAT_OUT, Daemon
from tests.rigs.disk import RigServer

DISKS = 100
ROUNDS = 7
WATCH_S = 60  # no shorter, since some of the daemon's work comes once a minute
HOST_BYTES_PER_S = 200e6
# A burst of one segment at the start, and the next in an hour.
RESTING = {"rate": {"normal": "1MiB/h"}, "first_pass": "off"}


def seconds_of(work):
    began_s = time.monotonic()
    work()
    return time.monotonic() - began_s


def timed(work):
    return [seconds_of(work) for _ in range(ROUNDS)]


@contextmanager
def running(disks, policy, **settings):
    with tempfile.TemporaryDirectory(prefix="scrubd-") as folder:
        daemon = Daemon(folder, *disks, policy=policy, **settings)
        began_s = time.monotonic()
        with daemon:
            yield daemon, time.monotonic() - began_s


def cpu_s(daemon):
    threads = f"/proc/{daemon.process.pid}/task"
    with_children = psutil.Process(daemon.process.pid).cpu_times()
    nanoseconds = 0
    for thread in os.listdir(threads):
        with open(f"{threads}/{thread}/schedstat") as file:
            nanoseconds += int(file.read().split()[0])
    return nanoseconds / 1e9 + with_children.children_user + with_children.children_system


def cpu_percents(daemon, windows):
    """Return the share of a core in each window. One starts in the middle of the one before."""
    marks_s = [cpu_s(daemon)]
    for _ in range(windows + 1):
        time.sleep(WATCH_S / 2)
        marks_s.append(cpu_s(daemon))
    return [(marks_s[n + 2] - marks_s[n]) / WATCH_S * 100 for n in range(windows)]


def at_rest(disks, state, policy, targets, percent_max, windows=1):
    with running(disks, policy) as (daemon, ready_s):
        daemon.wait(lambda: all(disk["state"] == state for disk in daemon.disks()))
        time.sleep(8)  # for the save that follows the start
        state_file = daemon.state_dir / "state.db"
        written_ns = state_file.stat().st_mtime_ns
        label = f"{len(disks)} {state}"
        targets.worst(f"{label}: % of a core", cpu_percents(daemon, windows), high=percent_max)
        targets.check(
            f"{label}: no write to the state", state_file.stat().st_mtime_ns == written_ns
        )
        targets.within(f"{label}: ready, s", [ready_s], high=5)
        targets.within(f"{label}: scrape, s", timed(daemon.scrape), high=0.25, digits=3)
        targets.within(f"{label}: status, s", timed(lambda: daemon.run("status")), high=0.6)
        targets.within(
            f"{label}: MiB", [resident_mib(daemon)], high=allowed_mib(DISKS, 0), digits=1
        )


def reading(disks, targets):
    def read_so_far():
        stats = [(disk.loop.sysfs / "stat").read_text() for disk in disks]
        return time.monotonic(), [int(stat.split()[2]) * 512 for stat in stats]

    with running(disks, FLAT_OUT, host_speed=f"{HOST_BYTES_PER_S:.0f}B/s") as (daemon, _):
        time.sleep(5)
        began_s, before = read_so_far()
        time.sleep(WATCH_S / 2)
        ended_s, after = read_so_far()
        targets.within(
            "100 reading: MiB", [resident_mib(daemon)], high=allowed_mib(DISKS, DISKS), digits=1
        )
    amounts = [b - a for a, b in zip(before, after, strict=True)]
    speed = sum(amounts) / (ended_s - began_s)
    targets.within(
        "100 reading: speed / host_speed", [speed / HOST_BYTES_PER_S], 0.9, 1.1, digits=3
    )
    targets.within("100 reading: least share / greatest", [min(amounts) / max(amounts)], low=0.9)


def main():
    targets = Targets()
    with RigServer() as server:
        disks = [server.add(20 * 10**12, seed=None) for _ in range(DISKS)]
        with running(disks[:1], {"sleeps": "yes"}) as (daemon, _):
            targets.within("1 disk: status, s", timed(lambda: daemon.run("status")), high=0.4)
        at_rest(disks, "asleep", {"sleeps": "yes"}, targets, percent_max=0.5, windows=3)
        reading(disks, targets)
        for disk in disks:
            disk.resize(500 << 20)  # so that the first burst is over at once
        at_rest(disks, "resting", RESTING, targets, percent_max=0.7)
    return targets.missed
