"""A rig disk with folders of photos, and a tree that rsync has made of them."""

import json
import os
import random
import time

from scrubd.config.load import load_config
from scrubd.core.findings import Finding
from scrubd.core.ranges import Extent
from scrubd.host.access import open_host
from scrubd.linux.fsmap import file_map
from scrubd.mend.main import main
from tests.rigs.daemon import Daemon
from tests.rigs.filesystems import EXT4, mounted, run
from tests.rigs.mending import BLOCK, MIB, Mender
from tests.rigs.needs import need_tools
from tests.rigs.parity import run_main

_PER_FOLDER = 100


def _start_of(path):
    """A run of filefrag for each of thousands would take too long."""
    with open(path, "rb") as file:
        (only,) = file_map(file.fileno()).runs
    return only.extent.start


class PhotoDisk(Mender):
    """No daemon runs. `starts` has where each photo lies on the disk, by its path from the top."""

    def __init__(self, disk, folder, count, *, blocks=4, mkfs=EXT4, policy=None):
        need_tools("rsync")
        super().__init__(disk, Daemon(folder / "scrubd", disk, policy=policy))
        self.point, self.tree = folder / "m", folder / "tree"
        self.photos = {
            f"photos/{2000 + n // _PER_FOLDER}/IMG {n % _PER_FOLDER:02}.jpg": (
                random.Random(n).randbytes(blocks * BLOCK - 100)
            )
            for n in range(count)
        }
        run(*mkfs, disk.path)
        with self.mounted():
            for name, data in self.photos.items():
                (self.point / name).parent.mkdir(parents=True, exist_ok=True)
                (self.point / name).write_bytes(data)
            (self.point / "gone").write_bytes(random.Random(-1).randbytes(MIB // 4))
            run("sync", "-f", self.point)
            self.starts = {name: _start_of(self.point / name) for name in self.photos}
            self.free = _start_of(self.point / "gone")
            (self.point / "gone").unlink()
            run("rsync", "-a", f"{self.point}/", self.tree)

    def mounted(self):
        return mounted(self.disk.path, self.point, "-o", "noatime")

    def folder_block(self, folder):
        """Return where the first block of a folder of an ext4 lies."""
        return BLOCK * int(run("debugfs", "-R", f"bmap /{folder} 0", self.disk.path))

    def verify(self):
        return self.scrubd.run("verify", self.disk.path)

    def lose(self, sectors):
        """Make them bad, and put them on the disk's record without a search."""
        for sector in sectors:
            self.disk.fail(sector, 512)
        found = [
            Finding(Extent(s, s + 512), True, "unreadable", "read", time.time()) for s in sectors
        ]
        with open_host(load_config(str(self.scrubd.config_path))) as host:
            host.disk(self.disk.path).report(found)

    def scattered(self, count):
        """Return so many sectors, spread over all photos, each in a block of its own."""
        starts = list(self.starts.values())
        return [starts[n % len(starts)] + n // len(starts) * BLOCK + 512 for n in range(count)]

    def plan(self, *words):
        """Run it in this process, and return its exit code and what it has printed."""
        config = self.scrubd.config_path
        return run_main(main, "scrubd-mend", self.disk.path, *words, "-c", config)

    def results(self, *words):
        return json.loads(self.plan(*words, "--json").out)["mends"]

    def open_findings(self):
        return [at for at, status in self.listed() if status != "healed"]

    def assert_whole(self):
        with self.mounted():
            found = {
                os.path.relpath(path, self.point): path.read_bytes()
                for path in self.point.rglob("*")
                if path.is_file()
            }
        assert found.keys() == self.photos.keys()
        assert [name for name in found if found[name] != self.photos[name]] == []
