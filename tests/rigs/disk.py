"""Real block devices with scripted faults: loop devices on the files of a FUSE server.

    with RigServer() as server:
        disk = server.add(64 << 20)
        disk.fail(4096, 512)
        ...                      # something reads disk.path
        disk.reads()

Offsets and lengths are bytes. A length of None reaches to the end of the disk.
"""

import contextlib
import dataclasses
import errno as errnos
import json
import os
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.rigs.loop import Loop
from tests.rigs.medium import HardDisk
from tests.rigs.needs import REPOSITORY, SYSTEM_PYTHON, find_tool, lacking, need_fuse, need_loop
from tests.rigs.request_log import PIECE_BYTES, Request, as_issued, covered

MIB = 1 << 20
BEYOND_ANY_DISK = 1 << 62
FUSE_BACKGROUND_MAX = 1000
BUS_POLL_S = 0.02


class RigServer:
    """One FUSE process, which serves any number of disks."""

    def __init__(self):
        need_fuse()
        self.folder = Path(tempfile.mkdtemp(prefix="scrubd-rig-")).resolve()
        self.folder.chmod(0o755)
        self.mount = self.folder / "files"
        self.mount.mkdir()
        self._disks = []
        self._added = 0
        self._lock = threading.Lock()
        # Its own session keeps Ctrl-C from killing it while a loop device still needs it.
        self._process = subprocess.Popen(
            [SYSTEM_PYTHON, "-BEs", "-m", "tests.rigs.fuse_server", self.mount],
            cwd=REPOSITORY,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        if self._process.stdout.readline() != "ready\n":
            self._process.communicate()
            self.mount.rmdir()
            self.folder.rmdir()
            lacking("needs permission to mount FUSE")
        self._allow_many_requests()

    def add(self, size_bytes, sector_bytes=512, *, name=None, attach=True, **options):
        """Make a disk. For the options, see RigDisk."""
        self._added += 1
        disk = RigDisk(self, name or f"disk{self._added}", size_bytes, sector_bytes, **options)
        self._disks.append(disk)
        if attach:
            disk.attach()
        return disk

    def call(self, inode, name, *arguments):
        with self._lock:
            print(json.dumps([inode, name, arguments]), file=self._process.stdin, flush=True)
            return json.loads(self._process.stdout.readline())

    def close_disks(self):
        """Remove every disk, and stay ready for new ones."""
        disks, self._disks = self._disks, []
        # Removing a loop device is mostly waiting for the kernel.
        with ThreadPoolExecutor(32) as pool:
            list(pool.map(RigDisk.close, disks))

    def close(self):
        try:
            self.close_disks()
        finally:
            self._process.communicate("\n")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _allow_many_requests(self):
        """By default FUSE has 12 requests in flight, so a few hung disks would stall the rest."""
        control = self.folder / "fusectl"
        control.mkdir()
        if subprocess.run(["mount", "-t", "fusectl", "none", control]).returncode == 0:
            try:
                connection = control / str(os.minor(self.mount.stat().st_dev))
                for limit in ("max_background", "congestion_threshold"):
                    (connection / limit).write_text(str(FUSE_BACKGROUND_MAX))
            finally:
                subprocess.run(["umount", "--lazy", control], check=True)


class Planted:
    """A fault on a RigDisk."""

    def __init__(self, ask, down_s=None):
        self._ask = ask
        self._down_s = down_s
        self.replugged_s = []

    @property
    def sprung_s(self):
        """When it struck, by time.monotonic()."""
        return self._ask()

    @property
    def count(self):
        return len(self.sprung_s)

    @property
    def returns_s(self):
        """When the disk answered again after each time, or will."""
        if self._down_s is None:
            return list(self.replugged_s)
        return [at_s + self._down_s for at_s in self.sprung_s]


class RigDisk:
    """One disk. `path` is its loop device, `link` a lasting name for that, `file` its FUSE file.

    Disks with one `seed` hold the same bytes, and those with None hold zeros. `hard_disk` is
    True or a HardDisk. `partitions` has the kernel look for a partition table.
    """

    def __init__(
        self, server, name, size_bytes, sector_bytes, *, seed=0, hard_disk=None, partitions=False
    ):
        self.size_bytes = size_bytes
        self.sector_bytes = sector_bytes
        self.file = str(server.mount / name)
        self.link = str(server.folder / name)
        self.loop = self.path = self.name = None
        self._server = server
        self._partitions = partitions
        self._left_open = []
        self._closing = threading.Event()
        self._bus = None
        self._inode = server.call(None, "add", name, size_bytes, seed)
        self.set_hard_disk(hard_disk)

    def fail(
        self, offset=0, length=None, errno=errnos.EIO, delay_s=0, times=None, after=0, every=1
    ):
        """Fail the reads that touch the range, until it is written or `times` have failed.

        The first `after` of them still succeed. From then on, one in `every` fails.
        """
        return self._plant("fail", *_span(offset, length), errno, delay_s, times, after, every)

    def trap(self, offset, length=512, down_s=2):
        """A read of the range resets the link: it fails, and so does every read for `down_s`."""
        return self._plant("trap", *_span(offset, length), down_s, down_s=down_s)

    def drop(self, offset, length=512, away_s=1):
        """A read of the range knocks the disk off its bus. A disk can have one such range.

        Every read fails, and the names go a moment later. After `away_s` it has a new one.
        """
        assert self._bus is None
        planted = self._plant("trap", *_span(offset, length), None)
        self._bus = threading.Thread(target=self._play_bus, args=(planted, away_s), daemon=True)
        self._bus.start()
        return planted

    def outage(self, at_read, for_s=2):
        """Fail every read for a time, starting with a read from now on; the next one is 1."""
        return self._plant("outage", at_read, for_s, down_s=for_s)

    def fail_at_random(self, share, seed=0):
        """Fail this share of all reads, as a bad cable does. A share of 0 ends that."""
        return self._plant("fail_at_random", share, seed)

    def slow(self, offset=0, length=None, delay_s=0.1):
        self._call("slow", *_span(offset, length), delay_s)

    def heal(self, offset=0, length=None):
        """Undo `fail`, `trap`, `drop` and `slow`."""
        self._call("heal", *_span(offset, length))

    def hang(self, offset=0, length=None):
        self._call("hang", *_span(offset, length))

    def release(self):
        self._call("release")

    def corrupt(self, offset, bit=0):
        """Flip a bit, unseen by the kernel and the log."""
        self._call("corrupt", offset, bit)

    def peek(self, offset, length):
        """Return the contents, unseen by the kernel and the log."""
        with tempfile.NamedTemporaryFile(dir=self._server.folder) as file:
            self._call("peek", offset, length, file.name)
            return file.read()

    def checksums(self, spans):
        """Return the CRC-32 of each (offset, length), which is far quicker than `peek`."""
        return self._call("checksums", spans)

    def failing(self):
        """Return the ranges that can still fail a read, as (offset, length, fails every time)."""
        return [tuple(fault) for fault in self._call("failing")]

    def link_is_up(self):
        return self._call("link_is_up")

    def end_outages(self):
        """Call off those that have not begun."""
        self._call("end_outages")

    def set_hard_disk(self, model):
        model = HardDisk() if model is True else model
        self._call("set_model", dataclasses.asdict(model) if model else None)

    def set_scheduler(self, name):
        self.loop.set_queue("scheduler", name)

    def resize(self, size_bytes):
        self.size_bytes = size_bytes
        self._show_size(size_bytes)

    def attach(self):
        """Appear, under a new loop name each time, and return that path."""
        need_loop()
        self._show_size(self.size_bytes)
        # With direct I/O the server's errno gets through, and other reads pass a hung one.
        options = ["--direct-io=on", f"--sector-size={self.sector_bytes}"]
        logged_before = bool(self.log())
        self.loop = Loop.attach(self.file, *options, *["--partscan"] * self._partitions)
        self.path, self.name = self.loop.path, self.loop.name
        self.loop.set_queue("max_sectors_kb", PIECE_BYTES >> 10)
        if os.path.exists("/run/udev/control"):
            # udev reads every new device to see what it holds.
            subprocess.run([find_tool("udevadm"), "settle"])
        if not logged_before:
            self.clear_log()
        os.symlink(self.path, self.link)
        return self.path

    def detach(self):
        """Vanish as a pulled disk does: the names go, and open descriptors read nothing."""
        if self.loop is None:
            return
        os.unlink(self.link)
        self._show_size(0)
        loop, self.loop = self.loop, None
        loop.detach()
        if not loop.remove(wait_s=0):
            self._left_open.append(loop)
            os.unlink(loop.path)

    def close(self):
        self._closing.set()
        if self._bus:
            self._bus.join()
        self.release()
        self.heal()
        with contextlib.suppress(FileNotFoundError):
            self.detach()
        while self._left_open:
            if not (loop := self._left_open.pop()).remove():
                loop.restore_queue()

    def log(self):
        """Return every request in the order of arrival, in the kernel's pieces."""
        return [Request(*entry) for entry in self._call("log")]

    def clear_log(self):
        self._call("clear_log")

    def reads(self, segment_bytes=MIB):
        """Return the reads as they were issued, by a reader that never crosses a segment."""
        return as_issued([r for r in self.log() if r.kind == "read"], segment_bytes)

    def failed_reads(self, segment_bytes=MIB):
        return [read for read in self.reads(segment_bytes) if read.errno]

    def read_ranges(self, segment_bytes=MIB):
        """Return all that the reader was given, as sorted and merged (offset, length)."""
        return covered(read for read in self.reads(segment_bytes) if read.ok)

    def writes(self):
        return [request for request in self.log() if request.kind == "write"]

    def in_flight(self):
        return [request for request in self.log() if request.end_s is None]

    def _plant(self, name, *arguments, down_s=None):
        number = self._call(name, *arguments)
        return Planted(lambda: self._call("sprung", number), down_s)

    def _play_bus(self, planted, away_s):
        while not self._closing.wait(BUS_POLL_S):
            if self._call("is_off_its_bus"):
                self.detach()
                if not self._closing.wait(away_s):
                    self._call("replug")
                    self.attach()
                    planted.replugged_s.append(time.monotonic())

    def _show_size(self, size_bytes):
        self._call("resize", size_bytes)
        # The kernel learns a FUSE file's size only when someone asks.
        os.stat(self.file)
        if self.loop:
            self.loop.refresh_size()

    def _call(self, name, *arguments):
        return self._server.call(self._inode, name, *arguments)


def _span(offset, length):
    return offset, BEYOND_ANY_DISK if length is None else offset + length
