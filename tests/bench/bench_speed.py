"""`scan` beside fio, badblocks and ddrescue, and the daemon beside fio, on a loop device.

One device holds data, and so is as fast as the disk under it. The other is all holes, and as fast
as memory, which shows what each program itself costs.
"""

import os
import subprocess
import tempfile
import time

from scrubd.core.units import GIB, MIB
from tests.bench.results import Targets, ratios, spread
from tests.rigs.command import SCRUBD
from tests.rigs.daemon import ONE_PASS, Daemon
from tests.rigs.loop import PlainLoop
from tests.rigs.needs import find_tool, need_tools

DATA_BYTES, HOLES_BYTES = 8 * GIB, 64 * GIB
SLOW_PEERS_SHARE = 8  # they read one part in so many
DATA_ROUNDS, HOLES_ROUNDS = 5, 3  # only a real disk's speed varies much


def bytes_read(loop):
    return int((loop.loop.sysfs / "stat").read_text().split()[2]) * 512


def steady_speed(loop, size_bytes):
    """Return the speed, by the kernel's counters, between 10% and 90% of what is being read."""
    start_bytes, marks = bytes_read(loop), []
    for share in (0.1, 0.9):
        while (done_bytes := bytes_read(loop) - start_bytes) < share * size_bytes:
            time.sleep(0.05)
        marks.append((done_bytes, time.monotonic()))
    return (marks[1][0] - marks[0][0]) / (marks[1][1] - marks[0][1])


def speeds(argv, loop, size_bytes):
    """Return a program's speed from its start to its exit, and its steady speed."""
    began_s = time.monotonic()
    with subprocess.Popen(list(map(str, argv)), stdout=subprocess.DEVNULL) as process:
        steady = steady_speed(loop, size_bytes)
    assert process.returncode == 0, argv
    return size_bytes / (time.monotonic() - began_s), steady


def one_round(loop):
    fio = f"--name=peer --filename={loop.path} --readonly --rw=read --direct=1 --bs=1M --iodepth=1"
    size_bytes, part_bytes = loop.size_bytes, loop.size_bytes // SLOW_PEERS_SHARE
    badblocks = [find_tool("badblocks"), loop.path, part_bytes // 1024 - 1]
    ddrescue = ["ddrescue", "-qf", "-s", part_bytes, loop.path, "/dev/null"]
    with tempfile.TemporaryDirectory(prefix="scrubd-") as folder:
        daemon = Daemon(folder, loop, policy=ONE_PASS)
        scan = [*SCRUBD, "scan", "-c", daemon.config_path, loop.path]
        found = {
            "fio": speeds(["fio", *fio.split()], loop, size_bytes),
            "scan": speeds(scan, loop, size_bytes),
            "badblocks": speeds(badblocks, loop, part_bytes),
            "ddrescue": speeds(ddrescue, loop, part_bytes),
        }
        try:
            daemon.start(wait=False)
            return found | {"daemon": (None, steady_speed(loop, size_bytes))}
        finally:
            daemon.end()


def fill(loop):
    chunk = os.urandom(16 * MIB)
    with open(loop.file, "r+b") as file:
        for _ in range(loop.size_bytes // len(chunk)):
            file.write(chunk)
        file.flush()
        os.fsync(file.fileno())


def judge(loop, targets, count, of_fio_min):
    """Judge `scan`, and return the daemon's speed beside fio's in each round."""
    rounds = [one_round(loop) for _ in range(count)]
    whole = {name: [each[name][0] for each in rounds] for name in rounds[0]}
    steady = {name: [each[name][1] for each in rounds] for name in rounds[0]}
    for name, values in steady.items():
        targets.note(f"{name}: {spread([value / MIB for value in values], 0)} MiB/s once under way")
    targets.within("scan / fio, start to exit", ratios(whole["scan"], whole["fio"]), low=of_fio_min)
    for peer in ("badblocks", "ddrescue"):
        targets.within(f"scan / {peer}, start to exit", ratios(whole["scan"], whole[peer]), low=1)
    return ratios(steady["daemon"], steady["fio"])


def main():
    need_tools("fio", "badblocks", "ddrescue")
    targets = Targets()
    targets.note("a loop device on a file of data")
    with PlainLoop(DATA_BYTES, direct_io=True) as loop:
        fill(loop)
        daemon = judge(loop, targets, DATA_ROUNDS, of_fio_min=0.9)
        targets.within("daemon / fio, under way", daemon, low=0.9)
    targets.note("a loop device on a file of holes")
    with PlainLoop(HOLES_BYTES, direct_io=True) as loop:
        daemon = judge(loop, targets, HOLES_ROUNDS, of_fio_min=0.6)
        targets.note(f"daemon / fio, under way: {spread(daemon)}")
    return targets.missed
