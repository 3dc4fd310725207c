"""Time, memory and scaling of `simulate` and `tune`, and their agreement with the real policy.

Run as `python -m tests.bench.bench_models`. It takes a few minutes, and exits 1 on a missed target.
"""

import os
import subprocess
import sys
import time
from dataclasses import replace
from typing import NamedTuple

from scrubd.config.settings import Policy
from scrubd.core.units import GIB, MIB
from scrubd.models.fleet.sector_errors import ErrorModel
from tests.rigs.command import SCRUBD
from tests.unit.models.replay import cross_check

# A disk's size, its segment, the days simulated, and how many such disks.
REPLAYS = ((4 * GIB, MIB, 100, 15), (64 * GIB, 64 * MIB, 240, 40))


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mib: float  # of the largest process


def cost_of(arguments):
    began_s = time.monotonic()
    command = [*SCRUBD, *arguments.split(), "-c", os.devnull]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0, f"scrubd {arguments} failed"
    cost = Cost(time.monotonic() - began_s, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
    print(f"{arguments:42}{cost.wall_s:7.1f}{cost.cpu_s:7.1f}{cost.peak_mib:7.0f}", flush=True)
    return cost


def speed_targets():
    print(f"{'scrubd':42} wall s  CPU s    MiB")
    targets = {}
    for wear in ("none", "high"):
        small = cost_of(f"simulate --wear {wear}")
        large = cost_of(f"simulate --wear {wear} --disks 1000000")
        growth = large.cpu_s / small.cpu_s
        targets |= {
            f"wear {wear}: 100,000 disks in 10 s": small.wall_s <= 10,
            f"wear {wear}: under 1 GiB": max(small.peak_mib, large.peak_mib) < 1024,
            f"wear {wear}: ten times the disks take {growth:.1f} times as long": growth <= 11,
        }
    for arguments in ("tune", "tune --wear high", "tune --size 20TB"):
        targets[f"{arguments} in two minutes"] = cost_of(arguments).wall_s < 120
    return targets


def agreement_targets():
    targets = {}
    for size_bytes, segment_bytes, days, disks in REPLAYS:
        policy = replace(Policy(), first_pass_s=None, segment_bytes=segment_bytes)
        model = ErrorModel(size_bytes=size_bytes, horizon_h=days * 24)
        fast, real = cross_check(model, policy, disks, seed=1)
        for measure in fast:
            ratio = fast[measure] / real[measure]
            name = f"{size_bytes // GIB} GiB disks: {measure} is {ratio:.3f} of the real policy's"
            targets[name] = abs(ratio - 1) <= 0.1
    return targets


def main():
    targets = speed_targets() | agreement_targets()
    for name, met in targets.items():
        print(f"{'met' if met else 'MISSED':8}{name}")
    return 0 if all(targets.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
