"""The staggered order beside the sequential one, by segment size, on the modelled hard disk;
and a sitting, which is staggered only in its first round."""

import tempfile

from scrubd.core.units import MIB
from tests.bench.results import Targets, ratios, spread
from tests.rigs.daemon import Daemon
from tests.rigs.disk import RigServer
from tests.rigs.medium import HardDisk

SIZE_BYTES = 4 * 128 * MIB
ROUNDS = 2  # the modelled disk gives nearly the same speed each time
SITTING_ROUNDS = 5
SEGMENTS_KIB = (256, 1024, 4096, 16384)
MODEL = HardDisk(stroke_bytes=4 * 10**12)  # a narrow band of a 4 TB drive


def speed(disk, segment_kib, order, command="scan"):
    with tempfile.TemporaryDirectory(prefix="scrubd-") as folder:
        policy = {"segment": f"{segment_kib}KiB", "order": order}
        disk.clear_log()
        assert Daemon(folder, policy=policy).run(command, disk.path).returncode == 0
    log = disk.log()
    return disk.size_bytes / (log[-1].end_s - log[0].start_s)


def main():
    targets = Targets()
    with RigServer() as server:
        disk = server.add(SIZE_BYTES, seed=None, hard_disk=MODEL)
        for kib in SEGMENTS_KIB:
            staggered, sequential = (
                [speed(disk, kib, order) for _ in range(ROUNDS)]
                for order in ("staggered", "sequential")
            )
            Targets.note(
                f"{kib:>6} KiB: staggered {spread([value / 1e6 for value in staggered], 0)} MB/s, "
                f"{spread(ratios(staggered, sequential))} of sequential; "
                f"{kib * 1024e3 / max(staggered):.0f} ms a read"
            )
        pairs = [
            (speed(disk, 1024, "staggered", "verify"), speed(disk, 1024, "sequential"))
            for _ in range(SITTING_ROUNDS)
        ]
        shares = [sitting / sequential for sitting, sequential in pairs]
        targets.within("a sitting's speed, of a sequential scan's", shares, low=0.93)
    return targets.missed
