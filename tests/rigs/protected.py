"""A mounted rig disk with old files, whose parity a daemon keeps."""

import json
import os
import random
import shlex
import time
from pathlib import Path

import pytest

from tests.life.filesystems import FILESYSTEMS
from tests.rigs import forks
from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import run
from tests.rigs.mending import Mender
from tests.rigs.wait import wait_until

KIB, MIB, BLOCK = 1 << 10, 1 << 20, 4096
POLICY = ONE_PASS | {"parity": True, "idle_wait": "10ms", "give_up_after": 100_000}
_A_MONTH_S = 30 * 86400


def noise(name, size_bytes):
    return random.Random(name).randbytes(size_bytes)


class Protected(Mender):
    """`files` is what each should hold, by its path from the top."""

    def __init__(self, disk, folder, kind, files, options="noatime"):
        super().__init__(disk, None)
        self.kind, self.files, self.options = kind, dict(files), options
        self.top, self.copies = folder / "mnt", folder / "copies"
        self.top.mkdir()
        if kind == "btrfs":
            run("mkfs.btrfs", "-qfKM", "-m", "single", "-d", "single", disk.path)
        else:
            FILESYSTEMS[kind].make(disk.path, disk.size_bytes)
        self.mount()
        for name, data in files.items():
            self.write(name, data)
        self.unmount()

    def protect(self, make_daemon, *, mounted=True, **policy):
        """Files that cannot be dated back are signed while unmounted, which settles them too."""
        if age := self.kind in FILESYSTEMS and FILESYSTEMS[self.kind].age:
            age(self.disk.path, list(self.files), int(time.time()) - _A_MONTH_S)
        if age and mounted:
            self.mount()
        self.scrubd = make_daemon(self.disk, policy=POLICY | policy)
        self.scrubd.wait_for(passes=1)
        self.scrubd.wait(lambda: self.scrubd.disk()["protection"]["parity_share"], "some parity")
        self.verify()
        if mounted and not age:
            self.mount()
        return self

    def mount(self):
        kind = FILESYSTEMS[self.kind].mount_type if self.kind in FILESYSTEMS else self.kind
        run("mount", "-t", kind, "-o", self.options, self.disk.path, self.top)

    def unmount(self):
        def is_free():
            run("umount", self.top, check=False)
            try:
                os.close(os.open(self.disk.path, os.O_RDONLY | os.O_EXCL))
            except OSError:
                return False
            return True

        wait_until(is_free, what="the disk to be let go")

    def write(self, name, data):
        (self.top / name).parent.mkdir(parents=True, exist_ok=True)
        (self.top / name).write_bytes(data)
        self.files[name] = data

    def delete(self, name):
        (self.top / name).unlink()
        del self.files[name]

    def flush(self):
        """Put all on the disk and forget it, so that later reads meet the disk's faults."""
        run("sync", "-f", self.top)
        for name in self.files:
            with open(self.top / name, "rb") as file:
                os.fsync(file.fileno())
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def runs(self, name):
        return FILESYSTEMS[self.kind].runs(self.top / name)

    def place(self, name, at=0):
        """Return where a byte of a file lies on the disk."""
        if self.kind not in FILESYSTEMS:
            return self.contents().index(self.files[name][at : at + 64])
        (run,) = (r for r in self.runs(name) if 0 <= at - r.in_file_bytes < r.length_bytes)
        return run.offset_bytes + at - run.in_file_bytes

    def amid(self, name):
        """Return a byte of a file that lies in the middle of a segment which it has to itself."""
        if self.kind not in FILESYSTEMS:
            return MIB
        run = max(self.runs(name), key=lambda run: run.length_bytes)
        assert -run.offset_bytes % MIB + MIB <= run.length_bytes
        return run.in_file_bytes + -run.offset_bytes % MIB + MIB // 2

    def middle(self, name):
        return self.place(name, self.amid(name))

    def lose(self, offset, length=BLOCK):
        for sector in range(offset, offset + length, self.disk.sector_bytes):
            self.disk.corrupt(sector)
        self.disk.fail(offset, length)
        return offset

    def verify(self):
        return self.scrubd.run("verify", self.disk.path, "--json", timeout_s=900)

    def open_findings(self):
        return [e for e in self.scrubd.ask("errors")["errors"] if e["status"] != "healed"]

    def places(self):
        return [place for finding in self.open_findings() for place in finding["locations"]]

    def named(self):
        paths = (path for place in self.places() for path in place["paths"])
        return {os.path.relpath(path, self.top) for path in paths}

    def commands(self):
        """Return the next step for each damaged file, without the program and the disk."""
        return {
            os.path.relpath(place["paths"][0], self.top): place["command"]
            and shlex.split(place["command"])[2:]
            for place in self.places()
            if place["paths"]
        }

    def mends(self, *words):
        """Return the exit code, and the results by their offsets."""
        done = forks.run(self.argv(*words, "--yes", "--json"), timeout_s=900)
        assert done.stdout, done.stderr
        results = json.loads(done.stdout)["mends"]
        return done.returncode, {result["offset_bytes"]: result for result in results}

    def kept(self):
        return list(self.scrubd.state_dir.glob("rebuilt/*/*-*"))

    def stamps(self):
        stats = {name: (self.top / name).stat() for name in self.files}
        return {name: (one.st_mtime_ns, one.st_ctime_ns) for name, one in stats.items()}

    def wrong_files(self):
        """Return those that do not read as they should from the disk itself."""
        self.unmount()
        self.mount()
        return {name for name, data in self.files.items() if _read(self.top / name) != data}


def _read(path):
    try:
        return Path(path).read_bytes()
    except OSError:
        return None


@pytest.fixture(name="lone_disk")
def lone_disk_fixture(rig, tmp_path):
    """`lone_disk(kind, files)` makes a Protected that is unmounted, and has no daemon yet."""
    made = []

    def make(kind, files, size_bytes=32 * MIB, sector_bytes=512, **options):
        disk = rig(size_bytes, sector_bytes, seed=None)
        made.append(Protected(disk, tmp_path, kind, files, **options))
        return made[-1]

    yield make
    for each in made:
        run("umount", "--lazy", each.top, check=False)
