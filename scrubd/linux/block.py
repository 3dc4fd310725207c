"""Block devices as sysfs and udev describe them, and how they are stacked."""

import os
import re
import stat
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

from scrubd.core.container import in_container
from scrubd.linux.sysfs import ancestors, list_dir, read_int, read_text, system_path, user_path

SECTOR_BYTES = 512  # the unit of sizes in sysfs, whatever the disk's own
_LINKS_MAX = 40  # as in the kernel
_USB_DEVICE = re.compile(r"[0-9]+-[0-9.]+")


@dataclass(frozen=True)
class UdevEntry:
    properties: dict[str, str]
    links: tuple[str, ...]  # relative to /dev


@dataclass(frozen=True)
class Block:
    """A disk, a partition or a stacked device. It remembers what it read, so keep none for long."""

    folder: str  # under /sys/devices, with no link in it

    @classmethod
    def at(cls, link: str) -> "Block":
        try:
            return cls(os.path.realpath(link))
        except OSError:  # the device went while its link was followed, so it has no attributes
            return cls(link)

    @property
    def name(self) -> str:
        return os.path.basename(self.folder)

    @property
    def node(self) -> str:
        """What to open. In a container, the kernel's name for it can be another device's node."""
        usual = system_path("/dev/" + self.name.replace("!", "/"))
        number = node_number(usual)
        if not self.number:
            return usual if number is None else ""  # it is gone, and its name is another's by now
        if number == self.number or self.is_at(usual):
            return usual
        if own := next((path for path in _nodes() if node_number(path) == self.number), None):
            return own
        # udev's link by number leads to this device, or to nothing.
        return usual if number is None else system_path(f"/dev/block/{self.number}")

    @property
    def host_path(self) -> str:
        """What the host calls it, whatever its node is called here."""
        mapped = self.text("dm/name")
        return f"/dev/mapper/{mapped}" if mapped else "/dev/" + self.name.replace("!", "/")

    def text(self, attribute: str) -> str:
        return read_text(f"{self.folder}/{attribute}") or ""

    def integer(self, attribute: str) -> int | None:
        return read_int(f"{self.folder}/{attribute}")

    @cached_property
    def number(self) -> str:
        """Major and minor, as in 8:16."""
        return self.text("dev")

    @cached_property
    def size_bytes(self) -> int:
        return (self.integer("size") or 0) * SECTOR_BYTES

    @cached_property
    def partition(self) -> int | None:
        return self.integer("partition")

    @cached_property
    def whole(self) -> "Block":
        return self if self.partition is None else Block(os.path.dirname(self.folder))

    @property
    def partitions(self) -> list["Block"]:
        names = [name for name in list_dir(self.folder) if name.startswith(self.name)]
        return [Block(f"{self.folder}/{name}") for name in names]

    @property
    def holders(self) -> list["Block"]:
        return blocks_in(f"{self.folder}/holders")

    @property
    def slaves(self) -> list["Block"]:
        return blocks_in(f"{self.folder}/slaves")

    @cached_property
    def is_multipath_map(self) -> bool:
        return self.text("dm/uuid").startswith("mpath-")

    @property
    def nvme_paths(self) -> list["Block"]:
        """The hidden devices under a namespace with native multipath: nvme0c1n2 for nvme0n2."""
        match = re.fullmatch(r"(nvme[0-9]+)(n[0-9]+)", self.name)
        if not match or "/nvme-subsystem/" not in self.folder:
            return []
        pattern = re.compile(f"{match[1]}c[0-9]+{match[2]}")
        top = system_path("/sys/block")
        return [Block.at(f"{top}/{name}") for name in list_dir(top) if pattern.fullmatch(name)]

    @cached_property
    def usb_dir(self) -> str | None:
        """The folder of the USB device that this hangs on, if any."""
        above = ancestors(self.folder)
        return next((f for f in above if _USB_DEVICE.fullmatch(os.path.basename(f))), None)

    @property
    def usb_id(self) -> str | None:
        """The vendor and product of the USB device that this hangs on, as lsusb shows them."""
        ids = (read_text(f"{self.usb_dir}/{name}") or "" for name in ("idVendor", "idProduct"))
        return ":".join(ids) if self.usb_dir else None

    @cached_property
    def backing_file(self) -> str | None:
        return self.text("loop/backing_file").removesuffix(" (deleted)") or None

    @property
    def udev_file(self) -> str:
        return system_path(f"/run/udev/data/b{self.number}")

    @cached_property
    def udev(self) -> UdevEntry | None:
        text = read_text(self.udev_file)
        if text is None:
            return None
        lines = text.split("\n")
        pairs = (line[2:].partition("=") for line in lines if line.startswith("E:"))
        links = tuple(line[2:] for line in lines if line.startswith("S:"))
        return UdevEntry({key: value for key, _, value in pairs}, links)

    def udev_value(self, key: str) -> str:
        return self.udev.properties.get(key, "").strip() if self.udev else ""

    def udev_text(self, key: str) -> str:
        """Return a value that udev keeps with its odd bytes written as \\xNN."""
        encoded = os.fsencode(self.udev_value(key))
        decoded = re.sub(rb"\\x([0-9a-f]{2})", lambda match: bytes([int(match[1], 16)]), encoded)
        return os.fsdecode(decoded)

    def awaits_udev(self) -> bool:
        """Say whether udev is at work on this host, and has yet to describe this attachment."""
        if self.udev is None:
            return os.path.exists(system_path("/run/udev/queue")) or any(
                name.startswith("b") for name in list_dir(system_path("/run/udev/data"))
            )
        # For a moment, the entry can still be that of the last disk with this number.
        links = [link for link in self.udev.links if link.startswith("disk/by-diskseq/")]
        return bool(links) and f"disk/by-diskseq/{self.text('diskseq')}" not in links

    def is_at(self, path: str) -> bool:
        """Say whether opening `path` gives this device. In a container, names can differ."""
        found = block_at(path)
        return found is not None and found.folder == self.folder


def node_number(path: str | int) -> str | None:
    """Return the major and minor of the block device behind a path or a descriptor."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return major_minor(status.st_rdev) if stat.S_ISBLK(status.st_mode) else None


def major_minor(device: int) -> str:
    return f"{os.major(device)}:{os.minor(device)}"


def _nodes() -> list[str]:
    folders = system_path("/dev"), system_path("/dev/mapper")
    paths = (f"{folder}/{name}" for folder in folders for name in list_dir(folder))
    return [path for path in paths if not os.path.islink(path)]


def blocks_in(folder: str) -> list[Block]:
    """Return the devices that a folder of links points at."""
    return [Block.at(f"{folder}/{name}") for name in list_dir(folder)]


def whole_blocks() -> list[Block]:
    return blocks_in(system_path("/sys/block"))


def _existing(link: str) -> Block | None:
    return Block.at(link) if os.path.isdir(link) else None


def _find(is_meant: Callable[[Block], bool], top: str) -> Block | None:
    return next(filter(is_meant, blocks_in(f"{top}/class/block")), None)


def block_numbered(number: str, top: str | None = None) -> Block | None:
    """`top` is where sysfs lies. podman hides its list by number, but not that by name."""
    top = top or system_path("/sys")
    if (block := _existing(f"{top}/dev/block/{number}")) or number.startswith("0:"):
        return block
    return None if list_dir(f"{top}/dev/block") else _find(lambda one: one.number == number, top)


def host_block(path: str) -> Block | None:
    """Return the device at a path that the host has given, as in the kernel's table of mounts."""
    if not in_container():
        return block_at(user_path(path))
    # Seen from here, a path to the host's /dev may have lost its folder.
    paths = path, f"/dev{path}"
    return _find(
        lambda one: one.host_path in paths or f"/dev/{one.name}" in paths, system_path("/sys")
    )


def block_at(path: str) -> Block | None:
    """Return the device that a node or a link to one stands for; None for any other file."""
    dev = os.path.realpath(system_path("/dev"))
    try:
        for _ in range(_LINKS_MAX):
            status = os.lstat(path)
            if stat.S_ISBLK(status.st_mode):
                return block_numbered(major_minor(status.st_rdev))
            folder, name = os.path.split(path)
            folder = os.path.realpath(folder)
            # A fixture's /dev has links and files where a host has nodes, so the name counts.
            is_fixture = folder == dev != "/dev"
            if is_fixture and (named := _existing(system_path(f"/sys/class/block/{name}"))):
                return named
            if not stat.S_ISLNK(status.st_mode):
                break
            path = os.path.join(folder, os.readlink(path))
    except (OSError, ValueError):
        return None
    return None


def reach(start: Iterable[Block], step: Callable[[Block], Iterable[Block]]) -> list[Block]:
    """Return `start` and all that repeated steps lead to, each once."""
    found = list(dict.fromkeys(start))
    seen = set(found)
    for block in found:  # grows as it goes
        fresh = [other for other in dict.fromkeys(step(block)) if other not in seen]
        seen.update(fresh)
        found += fresh
    return found


def kernel_order(name: str) -> list[tuple[int, str]]:
    """A sort key that puts sdz before sdaa, and loop9 before loop10."""
    parts = re.split(r"([0-9]+|(?<=d)[a-z]+(?=[0-9]*$))", name)
    return [(len(part) if index % 2 else 0, part) for index, part in enumerate(parts)]
