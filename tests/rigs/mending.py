"""A rig disk with a filesystem and bad sectors that a daemon has found, for `scrubd-mend`."""

import contextlib
import json
import os
import random
import re
import shlex
import subprocess
from pathlib import Path

import pytest

from tests.rigs import forks
from tests.rigs.command import MEND
from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import EXT4, run
from tests.rigs.needs import find_tool

MIB = 1 << 20
BLOCK = 4096
SIZE_BYTES = 32 * MIB
SIZES = {"large": 3 * MIB + 1000, "small": 900, "twin": 900}
# With these set, mkfs.xfs makes a filesystem smaller than 300 MB.
TINY_XFS = ("env", "TEST_DIR=1", "TEST_DEV=1", "QA_CHECK_FS=1")


class Mender:
    """Runs `scrubd-mend` on a disk, with a daemon's config."""

    def __init__(self, disk, scrubd):
        self.disk, self.scrubd = disk, scrubd

    def argv(self, *words):
        return [*MEND, self.disk.path, *map(str, words), "-c", str(self.scrubd.config_path)]

    def mend(self, *words, answer=""):
        return forks.run(self.argv(*words), answer)

    @contextlib.contextmanager
    def asking(self, *words):
        """Yield the process once it has made its plan, and waits for an answer."""
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with forks.start(self.argv(*words), **pipes) as process:
            asked = b""
            while b"[y/N]" not in asked:
                more = process.stderr.read1()
                assert more, asked + process.stdout.read()
                asked += more
            yield process

    def listed(self):
        errors = json.loads(self.scrubd.run("errors", "--json").stdout)["errors"]
        return [(error["offset_bytes"], error["status"]) for error in errors]

    def contents(self):
        """Return every byte of the disk, those of bad sectors too."""
        return self.disk.peek(0, self.disk.size_bytes)

    def written(self):
        return sorted({(write.offset, write.length) for write in self.disk.writes()})


class Sick(Mender):
    def __init__(self, disk, make_daemon, folder, kind):
        super().__init__(disk, None)
        self._make_daemon = make_daemon
        self.mount, self.backups = folder / "m", folder / "backup"
        self.mount.mkdir()
        self.backups.mkdir()
        make = {"ext4": EXT4, "xfs": (*TINY_XFS, find_tool("mkfs.xfs"), "-qfK")}
        run(*make.get(kind, ("mkfs.btrfs", "-qfKM")), disk.path)
        run("mount", disk.path, self.mount)
        for name, size_bytes in SIZES.items():
            for parent in (self.mount, self.backups):
                (parent / name).write_bytes(random.Random(name).randbytes(size_bytes))
        self.remount()

    def unmount(self):
        run("umount", self.mount, check=False)

    def remount(self):
        self.unmount()
        run("mount", "-o", "noatime", self.disk.path, self.mount)

    def sector_of(self, name, offset):
        """Return where a byte of a file lies on the disk, rounded down to its sector."""
        listing = run("filefrag", "-v", "-b512", self.mount / name)
        for first, last, start in re.findall(r"(?m)^ +\d+: +(\d+)\.\. *(\d+): +(\d+)", listing):
            if int(first) <= offset // 512 <= int(last):
                return (int(start) + offset // 512 - int(first)) * 512
        raise AssertionError(listing)

    def free_sector(self):
        """Return a sector of a file that has been deleted, so that its block holds old data."""
        (self.mount / "gone").write_bytes(random.Random(0).randbytes(MIB))
        run("sync", "-f", self.mount)
        sector = self.sector_of("gone", MIB // 2 + 1024)
        (self.mount / "gone").unlink()
        self.remount()
        return sector

    def find(self, *sectors, length=512, weak=0):
        """Make these sectors bad, and start a daemon that finds and locates them."""
        for sector in sectors:
            self.disk.fail(sector, length)
        self.scrubd = self._make_daemon(self.disk, policy=ONE_PASS)

        def is_located():
            places = self.scrubd.ask("errors")
            located = [p for p in places["errors"] + places["weak"] if p["locations"]]
            return len(located) == len(sectors) + weak

        self.scrubd.wait(is_located, "the findings to be located")
        self.disk.clear_log()

    def restore(self, name, *words):
        return self.mend("--from", self.backups / name, "--yes", *words)

    def paste(self, command, name=None):
        """Run a `scrubd-mend` that scrubd has printed, and agree to its plan."""
        program, *words = shlex.split(command.replace("BACKUP_FILE", str(self.backups / str(name))))
        assert program == "scrubd-mend"
        argv = [*MEND, *words, "-c", self.scrubd.config_path]
        return forks.run(argv, "y\n")

    def printed(self, command="status"):
        return re.findall(r"scrubd-mend .*", self.scrubd.run(command).stdout)

    def assert_files_are_whole(self):
        self.remount()
        assert sorted(set(os.listdir(self.mount)) - {"lost+found"}) == sorted(SIZES)
        for name in SIZES:
            assert Path(self.mount, name).read_bytes() == Path(self.backups, name).read_bytes()


@pytest.fixture(name="sick")
def sick_fixture(rig, daemon, tmp_path):
    """`sick(kind)` makes a Sick with a mounted "ext4", "xfs" or "btrfs"."""
    made = []

    def make(kind="ext4"):
        made.append(Sick(rig(SIZE_BYTES, seed=None), daemon, tmp_path, kind))
        return made[-1]

    yield make
    for each in made:
        run("umount", "--lazy", each.mount, check=False)
