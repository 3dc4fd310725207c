"""What other I/O feels, on the modelled hard disk: alone, beside scrubd, and beside badblocks.

The same job runs on three like disks at the same time, so all three see the same machine. scrubd
has no limit on its rate, and its own share is taken from the disk's log.
"""

import mmap
import os
import random
import statistics
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from itertools import pairwise
from typing import NamedTuple

from scrubd.config.settings import Policy
from scrubd.core.units import KIB, MIB
from tests.bench.results import Targets, ratios, spread
from tests.rigs.daemon import FLAT_OUT, Daemon
from tests.rigs.disk import RigServer
from tests.rigs.needs import find_tool, need_tools

SIZE_BYTES = 2 * 10**12
ROUNDS = 3
NOISE = 0.02  # by which the throughput of two like runs differs
RIVALS = ("alone", "scrubd", "badblocks")


class Job(NamedTuple):
    length_bytes: int = 4 * KIB
    work_s: float = float("inf")  # 0: one request at a time
    rest_s: float = 0
    sequential: bool = False
    at_random: bool = False  # `rest_s` is then the mean
    writes: bool = False
    warm_up_s: float = 2
    measured_s: float = 20


JOBS = {
    "bursty": Job(work_s=1, rest_s=1),
    # These outlast the ten seconds after which scrubd starts to take its share.
    "steady": Job(warm_up_s=12),
    "sequential": Job(256 * KIB, sequential=True, warm_up_s=12),
    "sparse": Job(work_s=0, rest_s=0.3, measured_s=40),
    "sparse, every 0.1 s": Job(work_s=0, rest_s=0.1, warm_up_s=12, measured_s=80),
    "sparse, writes at random times": Job(
        work_s=0, rest_s=0.3, at_random=True, writes=True, warm_up_s=4, measured_s=40
    ),
}
CASES = [("bursty", "mq-deadline"), ("steady", "mq-deadline"), *((name, "none") for name in JOBS)]


def run_job(path, job, seed):
    """Return each request's start and end."""
    chance, buffer, requests = random.Random(seed), mmap.mmap(-1, job.length_bytes), []
    mode, transfer = (os.O_WRONLY, os.pwritev) if job.writes else (os.O_RDONLY, os.preadv)
    fd, offset = os.open(path, mode | os.O_DIRECT), SIZE_BYTES // 2
    from_s = (spell_s := time.monotonic()) + job.warm_up_s
    while (began_s := time.monotonic()) < from_s + job.measured_s:
        offset = offset + job.length_bytes if job.sequential else chance.randrange(SIZE_BYTES - MIB)
        transfer(fd, [buffer], offset - offset % job.length_bytes)
        requests.append((began_s, ended_s := time.monotonic()))
        if ended_s - spell_s >= job.work_s:
            time.sleep(job.rest_s * (chance.expovariate(1) if job.at_random else 1))
            spell_s = time.monotonic()
    os.close(fd)
    return [request for request in requests if request[0] >= from_s]


def own_service(disk, job):
    """Return when the head was at work for scrubd, as (start, end, segment number)."""
    log = sorted((request for request in disk.log() if request.end_s), key=lambda r: r.end_s)
    return [
        (max(request.start_s, before.end_s), request.end_s, request.offset // MIB)
        for before, request in pairwise(log)
        if request.length > job.length_bytes
    ]


def measure(rival, job, scheduler, seed):
    with ExitStack() as stack:
        disk = stack.enter_context(RigServer()).add(SIZE_BYTES, seed=None, hard_disk=True)
        disk.set_scheduler(scheduler)
        if rival == "scrubd":
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="scrubd-"))
            stack.enter_context(Daemon(folder, disk, policy=FLAT_OUT))
        elif rival == "badblocks":
            command = ["ionice", "-c3", find_tool("badblocks"), disk.path]
            stack.callback((process := subprocess.Popen(command)).wait)
            stack.callback(process.kill)
        requests = run_job(disk.path, job, seed)
        service = own_service(disk, job) if rival == "scrubd" else []
    latencies_s = [end_s - start_s for start_s, end_s in requests]
    from_s, until_s = requests[0][0], requests[-1][1]
    served_s = sum(end_s - start_s for start_s, end_s, _ in service if from_s < end_s < until_s)
    waited_for = [
        {segment for start_s, end_s, segment in service if start_s < done_s and end_s > asked_s}
        for asked_s, done_s in (requests if job.rest_s else ())
    ]
    return {
        "throughput": len(requests) / sum(latencies_s),
        "p99": statistics.quantiles(latencies_s, n=100, method="inclusive")[98],
        "share": served_s / (until_s - from_s),
        "idle share": served_s / (until_s - from_s - sum(latencies_s)),
        "segments waited for": max(map(len, waited_for), default=0),
        "met": sum(map(bool, waited_for)) / len(requests),
    }


def judge(targets, name, scheduler, rounds):
    def of(rival, key):
        return [each[rival][key] for each in rounds]

    def beside(rival, key):
        return ratios(of(rival, key), of("alone", key))

    label = f"{name}, scheduler {scheduler}"
    targets.within(f"{label}: throughput", beside("scrubd", "throughput"), low=0.95)
    to_badblocks = ratios(of("scrubd", "throughput"), of("badblocks", "throughput"))
    targets.within(f"{label}: throughput / that beside badblocks", to_badblocks, low=1 - NOISE)
    if is_sparse := name.startswith("sparse"):
        worst = max(of("scrubd", "segments waited for"))
        targets.check(f"{label}: a request waited for {worst} segment at most; 1", worst <= 1)
        met = [share / Policy().busy_share for share in of("scrubd", "met")]
        targets.within(f"{label}: requests that met a read / busy_share", met, high=1.5)
    if name in ("bursty", "sequential"):
        targets.within(f"{label}: p99", beside("scrubd", "p99"), high=1.2)
    else:
        targets.note(f"its p99 {spread(beside('scrubd', 'p99'))}")
    if name == "bursty":
        targets.within(f"{label}: idle time used", of("scrubd", "idle share"), low=0.75)
    else:
        shares = [share / Policy().busy_share for share in of("scrubd", "share")]
        low = 0.25 if is_sparse else 0.5  # of each pause that it takes, idle_wait is lost
        targets.within(f"{label}: scrubd's time / busy_share", shares, low=low, high=1.5)
    targets.note(
        f"beside ionice -c3 badblocks: throughput {spread(beside('badblocks', 'throughput'))}, "
        f"p99 {spread(beside('badblocks', 'p99'))}"
    )


def main():
    need_tools("badblocks", "ionice")
    targets = Targets()
    with ProcessPoolExecutor(len(RIVALS)) as pool:
        for name, scheduler in CASES:
            rounds = []
            for seed in range(ROUNDS):
                runs = {r: pool.submit(measure, r, JOBS[name], scheduler, seed) for r in RIVALS}
                rounds.append({rival: run.result() for rival, run in runs.items()})
            judge(targets, name, scheduler, rounds)
    return targets.missed
