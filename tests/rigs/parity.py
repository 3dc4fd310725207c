"""What the tests of parity share: the command in this process, and a disk made of bytes."""

import contextlib
import io
import os
import random
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from scrubd.cli.main import main
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.reads import Geometry
from scrubd.core.units import KIB
from scrubd.mend.main import main as mend_main
from scrubd.protect.parity.file.check import check_disk
from scrubd.protect.parity.file.fileformat import ParityFile, ParityHeader
from scrubd.protect.parity.file.make import written_segments
from scrubd.protect.parity.file.source import Contents
from tests.rigs.filesystems import EXT4, first_byte, mounted, run
from tests.rigs.needs import REPOSITORY
from tests.rigs.signatures import Result

FIXTURES = REPOSITORY / "tests/fixtures/parity"


def config_in(folder, policy="{}"):
    path = Path(folder, "scrubd.yaml")
    path.write_text(
        f"{{discover: false, state_dir: {folder}/state, socket: {folder}/sock, policy: {policy}}}"
    )
    return path


def run_main(main, *words):
    with (
        mock.patch("sys.argv", list(map(str, words))),
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        try:
            main()
        except SystemExit as ending:
            return Result(ending.code, out.getvalue(), err.getvalue())


def parity(config_path, *words):
    return run_main(main, "scrubd", "parity", *words, "-c", config_path)


def damaged(result):
    keys = ("offset_bytes", "length_bytes", "cause", "rebuildable")
    return [tuple(place[key] for key in keys) for place in result.json()["damaged"]]


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def noise(length, seed=0):
    return random.Random(seed).randbytes(length)


class MemoryDisk:
    """Stands in for a Source, where a test needs thousands of disks."""

    def __init__(self, data, sector_bytes=512):
        self.data, self.bad = bytearray(data), RangeSet()
        self.geometry = Geometry(len(data), sector_bytes, sector_bytes)
        self.scan = SimpleNamespace(device=SimpleNamespace(path="disk"))

    def lose(self, offset, length=512):
        self.bad.add(Extent(offset, offset + length).clipped(Extent(0, len(self.data))))

    def write(self, offset, data):
        data = data[: len(self.data) - offset]
        self.data[offset : offset + len(data)] = data

    def read(self, extent):
        data, unread = self.data[extent.start : extent.end], self.bad.within(extent)
        for start, end in unread:
            data[start - extent.start : end - extent.start] = bytes(end - start)
        return Contents(data if any(data) else None, unread)

    def parity(self, layout, start=None):
        header = ParityHeader(b"0123456789abcdef", 0, layout, "disk", start=start)
        with _memory_file(b"") as file:
            for _ in written_segments(file.fileno(), self, header):
                pass
            return file.read()

    def check(self, packed, disk_id="disk", missing=None):
        """Return the report, the rebuilt bytes by extent, and the file."""
        rebuilt = {}

        def keep(extent, data, found):
            rebuilt[extent] = data

        with _memory_file(packed) as opened:
            file = ParityFile(opened.fileno(), "disk.parity")
            return check_disk(file, self, disk_id, missing, keep=keep), rebuilt, file


def _memory_file(contents):
    descriptor = os.open("/dev/shm", os.O_TMPFILE | os.O_RDWR, 0o600)
    os.pwrite(descriptor, contents, 0)
    return open(descriptor, "rb")


class Shelf:
    """A rig disk with a few files, and a parity file that was made just after they were written."""

    SIZES = (("photo", 600 * KIB), ("table", 40 * KIB), ("note", 9000), ("tiny", 4096))

    def __init__(self, disk, folder, mkfs=EXT4):
        self.disk, self.folder = disk, folder
        self.config, self.file = config_in(folder), folder / "disk.parity"
        self.contents = {name: noise(size_bytes, seed=name) for name, size_bytes in self.SIZES}
        run(*mkfs, disk.path)
        with self.mounted() as top:
            for name, data in self.contents.items():
                (top / name).write_bytes(data)
            run("sync", "-f", top)
            self.starts = {name: first_byte(top / name) for name in self.contents}
        self.disk_id = self.make("--json").json()["disk"]

    @contextlib.contextmanager
    def mounted(self):
        with mounted(self.disk.path, self.folder / "mnt") as top:
            yield Path(top)

    def make(self, *words):
        """There is so much parity that a few writes spoil few of its columns."""
        return parity(self.config, "make", self.disk.path, "-o", self.file, "--size=8MiB", *words)

    def mend(self, *words):
        words = (self.disk.path, "--parity", self.file, "-c", self.config, *words)
        return run_main(mend_main, "scrubd-mend", *words)

    def lose(self, offset, length=4096):
        """Make sectors fail and spoil their bytes. Return the bytes that they had."""
        data = self.disk.peek(offset, length)
        self.disk.corrupt(offset)
        self.disk.fail(offset, length)
        self.disk.clear_log()
        return data

    def check(self, *words):
        return parity(self.config, "check", self.disk.path, self.file, *words)
