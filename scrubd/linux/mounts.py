"""The table of mounts, and where a path within a filesystem shows in the tree."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from scrubd.linux.sysfs import read_text, system_path


class Mount(NamedTuple):
    id: str
    parent_id: str
    number: str  # of the filesystem's device, as major:minor; btrfs makes one up
    root: str  # the folder of the filesystem that shows here
    point: str
    options: str
    type: str
    source: str
    filesystem_options: str

    @property
    def writable(self) -> bool:
        """The filesystem's options count: in the unit's sandbox every mount is read-only."""
        return "ro" not in self.filesystem_options.split(",")


def unescape(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def all_mounts() -> list[Mount]:
    mounts = []
    for line in (read_text(system_path("/proc/self/mountinfo")) or "").split("\n"):
        own, shared = (half.split(" ") for half in line.partition(" - ")[::2])
        if len(own) >= 6 and len(shared) >= 3:
            mounts.append(Mount._make(map(unescape, own[:6] + shared[:3])))
    return mounts


def read_mounts() -> list[Mount]:
    """Return the mounts that no other one covers, those that show the most first."""
    mounts = all_mounts()
    # A mount is covered by one that sits on its very root.
    covered = {(mount.parent_id, mount.point) for mount in mounts if mount.parent_id != mount.id}
    by_point = {mount.point: mount for mount in mounts if (mount.id, mount.point) not in covered}
    return sorted(by_point.values(), key=lambda mount: (len(mount.root), len(mount.point)))


class Mounted:
    """One filesystem, and every place where all or a part of it is mounted."""

    def __init__(self, number: str, mounts: list[Mount]) -> None:
        self.points = {"/", *(mount.point for mount in mounts)}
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
