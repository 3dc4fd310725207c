"""One block device of a made-up host. `tests.rigs.sysfs.Host` makes them."""

import os
import shutil
from pathlib import Path


def write(path, value):
    """Write an attribute in place, so that an open descriptor sees the change, as in sysfs."""
    path.parent.mkdir(parents=True, exist_ok=True)
    assert not path.is_symlink(), f"{path} belongs to a real device"
    data = value if isinstance(value, bytes) else os.fsencode(f"{value}\n")
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o644), "wb", buffering=0) as file:
        file.write(data)
        file.truncate()


def link(path, target):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    path.symlink_to(os.path.relpath(target, path.parent))


class FakeBlock:
    def __init__(
        self, host, name, parent, device_dir=None, device=None, udev=None, links=(), *,
        size_bytes=4 * 10**12, backing=None, logical_bytes=512, rotational=True, described=True,
        hidden=False, attributes=None, whole=None,
    ):  # fmt: skip
        self.host, self.name, self.whole = host, name, whole
        self.folder = host.root / "sys/devices" / parent / name
        self.device_dir = device_dir and host.root / "sys/devices" / device_dir
        self.path = str(host.root / "dev" / name)
        self.number = host.free_number(name)
        self.udev, self.links = dict(udev or {}), list(links)
        self.bridge = None
        self.partitions = []
        self._hidden = hidden
        self._counters = [0] * 17
        host.blocks[name] = self

        own = {"dev": self.number, "ro": 0} | (attributes or {})
        if whole is None:
            diskseq = host.next_number()
            self.links.append(f"disk/by-diskseq/{diskseq}")
            own |= {"diskseq": diskseq, "hidden": int(hidden), "queue/iostats": 1}
            own |= {"queue/rotational": int(rotational), "queue/logical_block_size": logical_bytes}
        for attribute, value in own.items():
            write(self.folder / attribute, value)
        (self.folder / "holders").mkdir()
        if device_dir:
            for attribute, value in device.items():
                write(self.device_dir / attribute, value)
            link(self.folder / "device", self.device_dir)
        self._back(backing and Path(backing), size_bytes)
        self._plug_in(described)

    def _back(self, backing, size_bytes):
        if backing and backing.is_block_device():
            real = Path("/sys/class/block") / backing.resolve().name
            for attribute in ("stat", "inflight", "size", "queue/logical_block_size"):
                if (real / attribute).exists() and (self.folder / attribute).parent.exists():
                    (self.folder / attribute).unlink(missing_ok=True)
                    (self.folder / attribute).symlink_to(real / attribute)
        else:
            write(self.folder / "size", (backing.stat().st_size if backing else size_bytes) // 512)
            write(self.folder / "inflight", "       0        0")
            self.count_io()
        if backing and not self._hidden:
            os.symlink(backing, self.path)
        elif not self._hidden:
            Path(self.path).touch()

    def _listings(self):
        listings = [] if self._hidden else [f"sys/dev/block/{self.number}"]
        listings.append(f"sys/class/block/{self.name}")
        listings += [] if self.whole else [f"sys/block/{self.name}"]
        return [self.host.root / listing for listing in listings]

    def _plug_in(self, described):
        for listing in self._listings():
            link(listing, self.folder)
        self.host.event()
        if described and not self._hidden:
            self.describe()

    def describe(self, **properties):
        """Do what udev does after an event: make the links, then write the entry."""
        self.udev |= properties
        if not self.host.has_udev:
            return self
        for name in self.links:
            link(self.host.root / "dev" / name, self.path)
        lines = [f"S:{name}" for name in self.links]
        lines += [f"E:{key}={value}" for key, value in self.udev.items() if value]
        write(self.host.root / "run/udev/data/.new", "\n".join([*lines, "G:systemd", "V:1"]))
        (self.host.root / "run/udev/data/.new").rename(self._udev_file())
        return self

    def _udev_file(self):
        return self.host.root / f"run/udev/data/b{self.number}"

    def set(self, attribute, value):
        """Write a file of sysfs, such as md/sync_action, md/degraded or device/state."""
        write(self.folder / attribute, value)
        return self

    def count_io(self, *, read_bytes=0, written_bytes=0):
        """Move the counters of a disk that has no loop device behind it."""
        for first, size_bytes in ((0, read_bytes), (4, written_bytes)):
            self._counters[first] += bool(size_bytes)
            self._counters[first + 2] += size_bytes // 512
        self.set("stat", " ".join(f"{number:8}" for number in self._counters))

    def runtime_status(self, status):
        self.set("device/power/runtime_status", status)

    def temperature(self, celsius):
        sensor = "hwmon1" if self.name.startswith("nvme") else "hwmon/hwmon1"
        self.set(f"device/{sensor}/temp1_input", round(celsius * 1000))

    def partition(self, number=1, *, start_bytes=1 << 20, size_bytes=10**9, **options):
        name = f"{self.name}{'p' if self.name[-1].isdigit() else ''}{number}"
        links = [f"{name}-part{number}" for name in self.links]
        attributes = {"partition": number, "start": start_bytes // 512}
        part = FakeBlock(
            self.host, name, self.folder, udev=self.udev, links=links, size_bytes=size_bytes,
            attributes=attributes, whole=self, **options,
        )  # fmt: skip
        self.partitions.append(part)
        return part

    def stack_on(self, lower):
        for block in lower:
            link(self.folder / "slaves" / block.name, block.folder)
            link(block.folder / "holders" / self.name, self.folder)
        self.host.event()
        return self

    def remove(self):
        """Unplug. To rename a disk, add it again with the same serial and backing."""
        for part in self.partitions:
            part.remove()
        for path in (*self._listings(), self._udev_file(), Path(self.path)):
            path.unlink(missing_ok=True)
        for path in (self.host.root / "dev" / name for name in self.links):
            if path.is_symlink() and os.path.basename(os.readlink(path)) == self.name:
                path.unlink()
        del self.host.blocks[self.name]
        for other in self.host.blocks.values():
            for side in ("holders", "slaves"):
                (other.folder / side / self.name).unlink(missing_ok=True)
        shutil.rmtree(self.folder)
        self.host.event()
