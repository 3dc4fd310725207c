"""What the daemon's parity costs: the speed of a pass, other I/O, memory and room."""

import mmap
import os
import random
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import psutil

from scrubd.core.units import GIB, MIB
from tests.bench.results import Targets, ratios
from tests.rigs.daemon import FLAT_OUT, ONE_PASS, Daemon
from tests.rigs.disk import RigServer
from tests.rigs.filesystems import EXT4, mounted, run
from tests.rigs.medium import HardDisk

ROUNDS = 3
MODEL = HardDisk(stroke_bytes=4 * 10**12)
JOB_S = 10


def wait_for_reads(daemon, size_bytes):
    """Asking the daemon in a tight loop would slow it down."""
    while (daemon.metric("scrubd_disk_read_bytes_total") or 0) < size_bytes:
        time.sleep(1)


def first_pass_speed(disk, folder, policy):
    disk.clear_log()
    with Daemon(tempfile.mkdtemp(dir=folder), disk, policy=ONE_PASS | policy) as daemon:
        wait_for_reads(daemon, disk.size_bytes)
        reads = disk.reads()
    return sum(read.length for read in reads) / (reads[-1].end_s - reads[0].start_s)


def speeds(server, folder, targets):
    disk = server.add(384 * MIB, hard_disk=MODEL)
    for order in ("staggered", "sequential"):
        policies = [{"order": order, "parity": parity} for parity in ("off", "on")]
        rounds = [[first_pass_speed(disk, folder, p) for p in policies] for _ in range(ROUNDS)]
        without, with_parity = zip(*rounds, strict=True)
        name = f"first {order} pass with parity / one without"
        targets.within(name, ratios(with_parity, without), low=0.95)


def bursty_throughput(path, size_bytes):
    """Return the requests a second of a job that reads at random for a second, and then rests."""
    chance, buffer, requests = random.Random(0), mmap.mmap(-1, 4096), 0
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECT)
    for _ in range(JOB_S // 2):
        time.sleep(1)
        until_s = time.monotonic() + 1
        while time.monotonic() < until_s:
            os.preadv(descriptor, [buffer], chance.randrange(size_bytes // 4096) * 4096)
            requests += 1
    os.close(descriptor)
    return requests / (JOB_S // 2)


def impact(server, folder, targets):
    """The job runs on the protected disk, and then on the disk that holds its parity."""
    disk, holder = server.add(8 * GIB, seed=None), server.add(512 * MIB, seed=None)
    run(*EXT4, holder.path)
    with mounted(holder.path, Path(folder, "holder")) as point:
        disk.set_hard_disk(MODEL), holder.set_hard_disk(MODEL)
        for name, used in (("the protected disk", disk), ("the parity's disk", holder)):
            found = {}
            for parity in ("off", point):
                policy = FLAT_OUT | {"parity": parity, "order": "sequential"}
                with Daemon(tempfile.mkdtemp(dir=folder), disk, policy=policy):
                    found[parity] = bursty_throughput(used.path, used.size_bytes)
                for store in Path(point).glob("*.columns"):
                    store.unlink()
            ratio = found[point] / found["off"]
            targets.within(f"a bursty job on {name}, with parity / without", [ratio], low=0.95)


def each_others(server, folder, targets):
    disks = [server.add(512 * MIB, seed=None) for _ in range(2)]
    with ExitStack() as stack:
        points = []
        for disk in disks:
            run(*EXT4, disk.path)
            points.append(stack.enter_context(mounted(disk.path, Path(folder, disk.name))))
            disk.set_hard_disk(MODEL)

        def took_s(parities):
            entries = [{"match": d, "parity": p} for d, p in zip(disks, parities, strict=True)]
            with Daemon(tempfile.mkdtemp(dir=folder), *entries, policy=ONE_PASS) as daemon:
                began_s = time.monotonic()
                while not all(disk["passes"] for disk in daemon.disks()):
                    time.sleep(0.1)
                return time.monotonic() - began_s

        ratio = took_s(["off", "off"]) / took_s(points[::-1])
        targets.within("two disks that keep each other's parity / without", [ratio], low=0.8)


def costs(server, folder, size_bytes):
    """The store needs its room, so it lies in a filesystem on a sparse file."""
    disk, image = server.add(size_bytes, seed=None), Path(folder, "sparse.img")
    run("truncate", "-s", size_bytes // 50, image)
    run("mkfs.xfs", "-qf", "-l", "size=64m", image)
    with mounted(image, Path(folder, "sparse"), "-o", "loop") as point:
        policy = FLAT_OUT | {"parity": point}
        with Daemon(tempfile.mkdtemp(dir=folder), disk, policy=policy) as daemon:
            process, peak_bytes = psutil.Process(daemon.process.pid), 0
            while (daemon.metric("scrubd_disk_read_bytes_total") or 0) < 3 * GIB:
                time.sleep(0.2)
                peak_bytes = max(peak_bytes, process.memory_info().rss)
            assert daemon.disk()["protection"]["parity_share"]
            files = [*Path(point).iterdir(), *daemon.state_dir.glob("*/*")]
            room_bytes = sum(file.stat().st_size for file in files)
    image.unlink()
    return peak_bytes / MIB, 100 * room_bytes / size_bytes


def sizes(server, folder, targets):
    (small, _), (large, percent) = (costs(server, folder, n * 10**12) for n in (2, 20))
    targets.check(
        f"the daemon: {small:.1f} MiB at 2 TB, {large:.1f} at 20 TB; the same, and at most 50",
        large - small < 1.5 and large <= 50,
    )
    targets.check(f"parity, index and table: {percent:.3f}% of the disk; at most 1", percent <= 1)


def main():
    targets = Targets()
    with RigServer() as server, tempfile.TemporaryDirectory(prefix="scrubd-") as folder:
        for measure in (speeds, impact, each_others, sizes):
            measure(server, folder, targets)
    return targets.missed
