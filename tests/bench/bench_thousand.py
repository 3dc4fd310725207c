"""A thousand disks that all have reading to do, under the default `host_speed`.

They are loop devices on files of holes, since the FUSE server could not keep up with that speed.
"""

import re
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from scrubd.config.settings import Config
from scrubd.core.units import GIB
from tests.bench.bench_fleet import timed
from tests.bench.bench_speed import bytes_read
from tests.bench.results import Targets
from tests.rigs.daemon import FLAT_OUT, Daemon
from tests.rigs.loop import PlainLoop

DISKS = 1000
WARM_UP_S, WATCH_S = 10, 15


@contextmanager
def many_loops():
    loops = []
    try:
        for _ in range(DISKS):
            loops.append(PlainLoop(100 * GIB, direct_io=True))
        yield loops
    finally:
        # Removing a loop device is mostly waiting for the kernel.
        with ThreadPoolExecutor(32) as pool:
            list(pool.map(PlainLoop.close, loops))


def peak_mib(daemon):
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024


def judge(daemon, loops, targets):
    def status():
        assert daemon.run("status").returncode == 0

    time.sleep(WARM_UP_S)
    began_s, before = time.monotonic(), sum(map(bytes_read, loops))
    time.sleep(WATCH_S)
    speed = (sum(map(bytes_read, loops)) - before) / (time.monotonic() - began_s)
    # A daemon that read little would meet the other targets with ease.
    targets.within("speed / host_speed", [speed / Config().host_bytes_per_s], 0.5, 1.1)
    targets.check(f"all {DISKS} disks are known", len(daemon.disks()) == DISKS)
    targets.within("status, s", timed(status), high=2)
    targets.within("scrape, s", timed(daemon.scrape), high=2)
    targets.worst("MiB at the peak", [peak_mib(daemon)], high=300, digits=0)


def main():
    targets = Targets()
    with many_loops() as loops, tempfile.TemporaryDirectory(prefix="scrubd-") as folder:
        daemon = Daemon(folder, *loops, policy=FLAT_OUT)
        del daemon.settings["host_speed"]
        daemon.configure()
        try:
            began_s = time.monotonic()
            daemon.start()
            targets.note(f"ready after {time.monotonic() - began_s:.1f} s")
            judge(daemon, loops, targets)
        finally:
            daemon.end()
            daemon.process.wait()  # until then it holds the devices open
    return targets.missed
