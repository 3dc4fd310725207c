"""The table of mounts, and where a path within a filesystem shows in the tree."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from scrubd.linux.sysfs import read_bytes, system_path


class Mount(NamedTuple):
    number: str  # of the filesystem's device, as major:minor; btrfs makes one up
    root: str  # the folder of the filesystem that shows here
    point: str
    options: str
    type: str


def read_mounts() -> list[Mount]:
    """Return the mounts that no other one covers, those that show the most first."""
    by_point: dict[str, Mount] = {}
    parents: dict[bytes, tuple[bytes, str]] = {}
    rows = []
    for line in (read_bytes(system_path("/proc/self/mountinfo")) or b"").split(b"\n"):
        own, _, of_filesystem = line.partition(b" - ")
        if of_filesystem:
            mount_id, parent_id, *fields = own.split(b" ")[:6]
            mount = Mount(*map(_unescape, (*fields, of_filesystem.split(b" ")[0])))
            rows.append((mount_id, mount))
            parents[mount_id] = (parent_id, mount.point)
    # A mount is covered by one that sits on its very root.
    covered = {
        parent_id
        for mount_id, (parent_id, point) in parents.items()
        if parent_id != mount_id and parents.get(parent_id, (b"", ""))[1] == point
    }
    for mount_id, mount in rows:
        if mount_id not in covered:
            by_point[mount.point] = mount
    return sorted(by_point.values(), key=lambda mount: (len(mount.root), len(mount.point)))


def _unescape(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-3][0-7]{2})", lambda m: bytes([int(m[1], 8)]), field))


class Mounted:
    """One filesystem, and every place where all or a part of it is mounted."""

    def __init__(self, number: str, mounts: list[Mount]) -> None:
        self.points = {mount.point for mount in mounts}
        self.mounts = [mount for mount in mounts if mount.number == number]

    def shown_at(self, inner_path: str) -> str | None:
        """Return the path that leads to `inner_path` of the filesystem, if any does."""
        for mount in self.mounts:
            if os.path.commonpath((mount.root, inner_path)) != mount.root:
                continue
            path = os.path.normpath(f"{mount.point}/./{os.path.relpath(inner_path, mount.root)}")
            above = path = "/" + path.lstrip("/")
            while above not in self.points:
                above = os.path.dirname(above)
            if above == mount.point:
                return path
        return None

    @contextmanager
    def opened(self) -> Iterator[int]:
        """Yield a descriptor of a folder in the filesystem, for its ioctls."""
        # A mount can also be of a single file; and a btrfs scrub needs one that is writable.
        folders = [mount for mount in self.mounts if os.path.isdir(mount.point)] or self.mounts
        best = min(folders, key=lambda mount: mount.options.startswith("ro"))
        descriptor = os.open(best.point, os.O_RDONLY | os.O_DIRECTORY)
        try:
            yield descriptor
        finally:
            os.close(descriptor)
