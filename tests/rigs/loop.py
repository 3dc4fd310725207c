"""Loop devices that are made for one test and removed after it.

Each gets a new, random number. So its counters start at zero, and a name that a test still
holds after a detach never leads to the disk of a test that runs beside it.
"""

import contextlib
import errno
import fcntl
import os
import random
import shutil
import stat
import subprocess
import tempfile
import time
from pathlib import Path

from tests.rigs.needs import find_tool, need_loop

LOOP_CLR_FD = 0x4C01
LOOP_SET_CAPACITY = 0x4C07
LOOP_CTL_ADD = 0x4C80
LOOP_CTL_REMOVE = 0x4C81
NUMBERS = range(1_000, 30_000)
ATTACH_TRIES_MAX = 20
REMOVE_WAIT_S = 2


def _ioctl(path, request, argument=0):
    descriptor = os.open(path, os.O_RDONLY)
    try:
        fcntl.ioctl(descriptor, request, argument)
    finally:
        os.close(descriptor)


class Loop:
    """One loop device, by its number."""

    def __init__(self, number):
        self.number = number
        self.name = f"loop{number}"
        self.path = f"/dev/{self.name}"
        self.sysfs = Path("/sys/block", self.name)
        self._queue_before = {}

    @classmethod
    def attach(cls, file, *losetup_options):
        complaint = "no free loop number"
        for _ in range(ATTACH_TRIES_MAX):
            loop = cls(random.SystemRandom().choice(NUMBERS))
            try:
                _ioctl("/dev/loop-control", LOOP_CTL_ADD, loop.number)
            except FileExistsError:
                continue
            loop.make_nodes()
            command = [find_tool("losetup"), *losetup_options, loop.path, file]
            result = subprocess.run(command, capture_output=True, text=True)
            if result.returncode == 0:
                loop.make_nodes()
                return loop
            # Someone's `losetup -f` may have taken the new device first.
            complaint = result.stderr
            loop.remove(wait_s=0)
        raise RuntimeError(f"cannot attach {file}: {complaint}")

    @classmethod
    def backed_by(cls, folder):
        """Return the loop devices whose files are in `folder`."""
        loops = []
        for backing in Path("/sys/block").glob("loop*/loop/backing_file"):
            with contextlib.suppress(OSError):
                if backing.read_text().startswith(f"{folder}/"):
                    loops.append(cls(int(backing.parts[3].removeprefix("loop"))))
        return loops

    def make_nodes(self):
        """Make the nodes of the device and its partitions, which a container's /dev lacks."""
        for folder in (self.sysfs, *self.sysfs.glob(f"{self.name}p*")):
            device = os.makedev(*map(int, (folder / "dev").read_text().split(":")))
            with contextlib.suppress(FileExistsError):
                os.mknod(f"/dev/{folder.name}", stat.S_IFBLK | 0o600, device)

    def set_queue(self, name, value):
        file = self.sysfs / "queue" / name
        # The scheduler file lists the choices, with the current one in brackets.
        before = file.read_text().split("[")[-1].split("]")[0]
        file.write_text(str(value))
        self._queue_before.setdefault(file, before)

    def restore_queue(self):
        """Undo `set_queue`. Like it, this waits for every request in flight."""
        for file, before in self._queue_before.items():
            with contextlib.suppress(OSError):
                file.write_text(before)

    def refresh_size(self):
        _ioctl(self.path, LOOP_SET_CAPACITY)

    def detach(self):
        """Let go of the file. While someone has the device open, the kernel puts that off."""
        with contextlib.suppress(OSError):
            _ioctl(self.path, LOOP_CLR_FD)

    def remove(self, wait_s=REMOVE_WAIT_S):
        """Delete the detached device, and say whether that worked: it may still be open."""
        deadline_s = time.monotonic() + wait_s
        while True:
            try:
                _ioctl("/dev/loop-control", LOOP_CTL_REMOVE, self.number)
                break
            except OSError as error:
                if error.errno != errno.EBUSY:
                    break
                if time.monotonic() >= deadline_s:
                    return False
                time.sleep(0.01)
        for node in (Path(self.path), *Path("/dev").glob(f"{self.name}p*")):
            node.unlink(missing_ok=True)
        return True


class PlainLoop:
    """A loop device on a sparse file: as fast as the machine, with no faults and no log."""

    def __init__(self, size_bytes, sector_bytes=512, partitions=False, direct_io=False):
        need_loop()
        self.size_bytes = size_bytes
        self._folder = tempfile.mkdtemp(prefix="scrubd-loop-")
        self.file = f"{self._folder}/disk"
        options = [f"--sector-size={sector_bytes}"]
        options += ["--partscan"] * partitions + ["--direct-io=on"] * direct_io
        try:
            with open(self.file, "wb") as image:
                image.truncate(size_bytes)
            self.loop = Loop.attach(self.file, *options)
        except BaseException:
            shutil.rmtree(self._folder)
            raise
        self.path, self.name = self.loop.path, self.loop.name

    def close(self):
        self.loop.detach()
        if not self.loop.remove():
            self.loop.restore_queue()
        shutil.rmtree(self._folder, ignore_errors=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
