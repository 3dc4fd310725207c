"""The daemon's resident memory: by disk size, and over many passes with errors and scrapes."""

import tempfile
import time
from statistics import median

import psutil

from scrubd.core.units import GIB, MIB
from tests.bench.results import Targets
from tests.rigs.daemon import FLAT_OUT, Daemon
from tests.rigs.disk import RigServer
from tests.rigs.smartctl import FakeSmartctl

SOAK_S, SOAK_MIB_MAX = 360, 42


def resident_mib(daemon):
    return psutil.Process(daemon.process.pid).memory_info().rss / MIB


def allowed_mib(disks, reading):
    return 40 + 0.2 * disks + reading


def reading_mib(server, folder, size_bytes):
    """With all that a real disk brings in: SMART, a finding, a scrape and an event."""
    disk = server.add(size_bytes, seed=None)
    disk.fail(0, 512)
    with FakeSmartctl() as fake:
        fake.add(disk.path)
        policy = FLAT_OUT | {"smart_type": "sat"}
        with Daemon(tempfile.mkdtemp(dir=folder), disk, policy=policy, env=fake.env) as daemon:
            while daemon.metric("scrubd_disk_read_bytes_total") < 4 * GIB:
                time.sleep(1)
            assert daemon.disk()["smart"] and daemon.events("unreadable")
            return resident_mib(daemon)


def soak(server, folder, targets):
    disk, samples = server.add(16 * MIB, seed=None), []
    policy = FLAT_OUT | {"give_up_after": 10**6}
    with Daemon(tempfile.mkdtemp(dir=folder), disk, policy=policy) as daemon:
        for second in range(SOAK_S):
            (disk.heal if second % 2 else disk.fail)(5 * MIB, 512)
            daemon.scrape()
            if second % 10 == 0:
                daemon.reload()
            disk.clear_log()
            time.sleep(1)
            samples.append((daemon.disk()["passes"], resident_mib(daemon)))
    # Single samples lie up to 1 MiB apart, as the allocator takes memory and gives it back.
    third = SOAK_S // 3
    middle, last = (median(mib for _, mib in samples[n * third :][:third]) for n in (1, 2))
    targets.check(
        f"soak of {samples[-1][0]} passes: {middle:.1f} MiB in its second third, "
        f"{last:.1f} in its last; flat, and at most {SOAK_MIB_MAX}",
        last - middle < 0.5 and last <= SOAK_MIB_MAX,
    )


def main():
    targets = Targets()
    with RigServer() as server, tempfile.TemporaryDirectory(prefix="scrubd-") as folder:
        small, large = (reading_mib(server, folder, size * 10**12) for size in (2, 20))
        targets.check(
            f"one disk being read: {small:.1f} MiB at 2 TB, {large:.1f} at 20 TB; "
            f"the same, and at most {allowed_mib(1, 1)}",
            abs(large - small) < 0.5 and large <= allowed_mib(1, 1),
        )
        soak(server, folder, targets)
    return targets.missed
