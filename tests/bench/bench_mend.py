"""How long `scrubd-mend --from FOLDER` takes to plan for many findings in many files."""

import tempfile
import time
from pathlib import Path

from scrubd.core.units import MIB
from tests.bench.results import Targets
from tests.rigs.disk import RigServer
from tests.rigs.photo_disk import PhotoDisk


def plan_s(server, files, findings):
    """Return all of its time, and that less the rig's, which tries each fault on every read."""
    with tempfile.TemporaryDirectory(prefix="scrubd-") as folder:
        photos = PhotoDisk(server.add(128 * MIB, seed=None), Path(folder), files)
        photos.verify()
        photos.lose(photos.scattered(findings))
        photos.disk.clear_log()
        began_s = time.monotonic()
        results = photos.results("--from", photos.tree, "--dry-run")
        took_s = time.monotonic() - began_s
        assert [result["status"] for result in results] == ["planned"] * findings
        return took_s, took_s - sum(read.end_s - read.start_s for read in photos.disk.log())


def main():
    targets = Targets()
    with RigServer() as server:
        (whole_s, few_s), (_, many_s) = plan_s(server, 300, 1000), plan_s(server, 3000, 9900)
    targets.worst("1,000 findings in 300 files, s", [whole_s], high=10)
    targets.worst("ten times as many, less the disk's time", [many_s / few_s], high=12, digits=1)
    return targets.missed
