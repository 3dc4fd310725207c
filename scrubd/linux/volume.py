"""A block device or an image as one storey of a stack, and the storeys above and below it."""

import os
import stat
from dataclasses import dataclass

from scrubd.errors import ScrubdError, describe
from scrubd.linux.sysfs import link_name, list_dir, read_int, read_text, system_path
from scrubd.policy.ranges import Extent

# sysfs, md and the device mapper count in these, whatever the disk's own sectors are.
SECTOR_BYTES = 512


@dataclass(frozen=True)
class Volume:
    path: str  # what to open
    label: str  # what a person calls it
    size_bytes: int
    name: str | None = None  # the kernel's; None for an image, or a partition that it does not know
    base_bytes: int = 0  # where such a partition starts in `path`

    @classmethod
    def named(cls, name: str) -> "Volume":
        path = system_path("/dev/" + name.replace("!", "/"))
        folder = _folder(name)
        mapped = read_text(f"{folder}/dm/name")
        size_bytes = (read_int(f"{folder}/size") or 0) * SECTOR_BYTES
        return cls(path, f"/dev/mapper/{mapped}" if mapped else path, size_bytes, name)

    @classmethod
    def at(cls, path: str) -> "Volume":
        try:
            status = os.stat(path)
        except OSError as error:
            raise ScrubdError(f"{path}: {describe(error)}", "check the name with lsblk") from None
        if name := kernel_name(path):
            return cls.named(name)
        if not stat.S_ISREG(status.st_mode):
            raise ScrubdError(f"{path} is neither a disk nor an image file", "see lsblk")
        return cls(os.path.realpath(path), path, status.st_size)

    @property
    def whole(self) -> Extent:
        return Extent(0, self.size_bytes)

    @property
    def number(self) -> str | None:
        """The device number, as major:minor."""
        return self.text("dev")

    def text(self, attribute: str) -> str | None:
        return read_text(self.attribute_path(attribute)) if self.name else None

    def integer(self, attribute: str) -> int | None:
        return read_int(self.attribute_path(attribute)) if self.name else None

    def entries(self, folder: str) -> list[str]:
        return list_dir(self.attribute_path(folder)) if self.name else []

    def attribute_path(self, attribute: str) -> str:
        assert self.name
        return f"{_folder(self.name)}/{attribute}"

    def holders(self) -> list["Volume"]:
        return [Volume.named(name) for name in self.entries("holders")]

    def partitions(self) -> list["Volume"]:
        return [Volume.named(name) for name in self.entries("") if self.text(f"{name}/partition")]

    def place(self) -> tuple["Volume", Extent] | None:
        """For a partition, return what it is a part of, and which part."""
        if not self.text("partition"):
            return None
        parent = os.path.basename(os.path.realpath(self.attribute_path("..")))
        start = (self.integer("start") or 0) * SECTOR_BYTES
        return Volume.named(parent), Extent(start, start + self.size_bytes)

    def loops(self) -> list["Volume"]:
        """Return the loop devices on top of this. They are no holders, so all are looked at."""
        if self.base_bytes:
            return []
        return [
            Volume.named(name)
            for name in list_dir(system_path("/sys/block"))
            if name.startswith("loop")
            and read_text(f"{_folder(name)}/loop/backing_file") == self.path
        ]

    def disks(self) -> set[str]:
        """Return the paths of the whole disks that this rests on."""
        if place := self.place():
            return place[0].disks()
        below = [Volume.named(name).disks() for name in self.entries("slaves")]
        return set().union(*below) or {self.path}


def kernel_name(path: str) -> str | None:
    """Return the kernel's name for the block device at `path`, or None if there is none."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    if not stat.S_ISBLK(status.st_mode):
        return None
    number = f"{os.major(status.st_rdev)}:{os.minor(status.st_rdev)}"
    return link_name(system_path(f"/sys/dev/block/{number}"))


def _folder(name: str) -> str:
    return system_path(f"/sys/class/block/{name}")
