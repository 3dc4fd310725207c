"""An image with a real filesystem, which is unplugged, changed elsewhere and plugged in again."""

import contextlib
import mmap
import os
import random
from functools import lru_cache

import pytest

from scrubd.core.units import MIB
from tests.rigs.filesystems import EXT4, run
from tests.rigs.loop import Loop
from tests.rigs.needs import need_loop

FILESYSTEMS = {
    "ext4": (64 * MIB, EXT4),
    "ext4-inodes": (128 * MIB, (*EXT4, "-N", "16384")),
    "ext4-slack": (64 * MIB + 8192, EXT4),  # it ends before its disk does
    "exfat": (64 * MIB, ("mkfs.exfat",)),
    "xfs": (300 * MIB, ("mkfs.xfs", "-qf")),
    "btrfs": (128 * MIB, ("mkfs.btrfs", "-qf")),
    "ntfs": (64 * MIB, ("mkfs.ntfs", "-qFf")),
}


@lru_cache(32)
def contents(name, size_bytes=5 * MIB):
    return random.Random(name).randbytes(size_bytes)


class ShelfDisk:
    """An image with some files, which is plugged in as a new loop device each time."""

    def __init__(self, folder, kind, names, file_bytes=5 * MIB):
        need_loop()
        self.image, self.point, self.loop = folder / "disk.img", folder / "mount", None
        size_bytes, mkfs = FILESYSTEMS[kind]
        run("truncate", "-s", size_bytes, self.image)
        run(*mkfs, self.image, *["64M"] * (kind == "ext4-slack"))
        with self.elsewhere() if names else contextlib.nullcontext() as top:
            for name in names:
                (top / name).write_bytes(contents(name)[:file_bytes])
                run("sync", top / name)

    def plug(self):
        self.loop = Loop.attach(self.image)
        return self.loop.path

    def unplug(self):
        if loop := self.loop:
            self.loop = None
            loop.detach()
            loop.remove()

    @contextlib.contextmanager
    def elsewhere(self):
        self.unplug()
        # Not a lazy unmount, so that all is on the image at the end.
        run("mount", "-m", "-o", "loop", self.image, self.point)
        try:
            yield self.point
        finally:
            run("umount", self.point)

    def flip(self, name, within_bytes=5 * MIB // 2):
        wanted = contents(name)[within_bytes : within_bytes + 64]
        with self.image.open("r+b") as file:
            with mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as image:
                at = image.find(wanted)
            assert at >= 0
            os.pwrite(file.fileno(), bytes([wanted[0] ^ 4]), at)


@pytest.fixture(name="shelf_disk")
def shelf_disk_fixture(tmp_path):
    made = []

    def make(kind="ext4", names=("one", "two", "three"), file_bytes=5 * MIB):
        made.append(ShelfDisk(tmp_path, kind, names, file_bytes))
        return made[-1]

    yield make
    for disk in made:
        disk.unplug()
