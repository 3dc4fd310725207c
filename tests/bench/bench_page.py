"""The web page, with a hundred disks that have a year's history, and with 10,000 findings."""

import random
import tempfile
from pathlib import Path

from scrubd.core.surface import ZONES, Surface
from scrubd.core.units import MIB
from scrubd.policy.smart.summary import SmartSummary
from tests.bench.bench_fleet import DISKS, timed
from tests.bench.bench_memory import allowed_mib, resident_mib
from tests.bench.results import Targets
from tests.rigs.daemon import Daemon
from tests.rigs.past import add_past, images


def fill_charts(record):
    record.surface = Surface([random.randrange(4000, 9000) for _ in range(ZONES)], [1] * ZONES)
    counts = {"reallocated_sectors": 18, "pending_sectors": 0, "uncorrectable_errors": 0}
    record.smart.report = SmartSummary(**counts, temperature_celsius=35)


def measure(targets, label, disks, findings):
    with tempfile.TemporaryDirectory(prefix="scrubd-") as folder:
        paths = images(Path(folder), disks, 64 * MIB)
        with Daemon(folder, *paths, policy={"sleeps": "yes"}) as daemon:
            add_past(daemon, days=365, findings=findings, change=fill_charts)
            before_mib = resident_mib(daemon)
            times_s = timed(lambda: daemon.get("/disks"))
            targets.worst(f"{label}: page, s", times_s, high=0.5, digits=3)
            if not findings:
                name, high = f"{label}: MiB before the first page", allowed_mib(disks, 0)
                targets.within(name, [before_mib], high=high, digits=1)
            targets.note(f"{label}: the page adds {resident_mib(daemon) - before_mib:.1f} MiB")


def main():
    targets = Targets()
    measure(targets, "1 disk", 1, 0)
    measure(targets, f"{DISKS} disks", DISKS, 0)
    measure(targets, "10,000 findings", 1, 10_000)
    return targets.missed
