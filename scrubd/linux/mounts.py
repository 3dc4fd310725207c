"""The table of mounts, and where a path within a filesystem shows in the tree."""

import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple

from scrubd.core.output import closing_descriptor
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
    """Return the mounts that a path still leads to, those that show the most first."""
    mounts = all_mounts()
    ids = {mount.id for mount in mounts}
    children: dict[str, dict[str, Mount]] = {}
    waiting = []
    for mount in mounts:
        if mount.parent_id == mount.id or mount.parent_id not in ids:
            waiting.append(mount)
        elif mount.point != "/":  # a process keeps its root, whatever is mounted over that
            children.setdefault(mount.parent_id, {})[mount.point] = mount
    shown = []
    while waiting:
        mount = waiting.pop()
        inside = children.get(mount.id, {})
        if mount.point not in inside:
            shown.append(mount)
        # A later mount on a folder hides the earlier ones under that folder.
        waiting += [one for one in inside.values() if inside.keys().isdisjoint(_above(one.point))]
    return sorted(shown, key=lambda mount: (len(mount.root), len(mount.point), mount.point))


def mount_of(path: str, mounts: list[Mount]) -> Mount | None:
    """Return the mount that a path with no link in it lies on. This asks no filesystem."""
    above = [mount for mount in mounts if f"{path}/".startswith(mount.point.rstrip("/") + "/")]
    return max(reversed(above), key=lambda mount: len(mount.point), default=None)


def swap_paths() -> list[str]:
    lines = (read_text(system_path("/proc/swaps")) or "").split("\n")[1:]
    return [unescape(line.partition(" ")[0]) for line in lines]


def _above(path: str) -> Iterator[str]:
    """Yield the folders that a path lies in, nearest first."""
    while path != (path := os.path.dirname(path)):
        yield path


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
            path = "/" + path.lstrip("/")
            if next(one for one in (path, *_above(path)) if one in self.points) == mount.point:
                return path
        return None

    def inner_path(self, path: str) -> str | None:
        """Return a path that has no link in it as one from the filesystem's top."""
        if not (mount := mount_of(path, self.mounts)):
            return None
        return os.path.normpath(os.path.join(mount.root, os.path.relpath(path, mount.point)))

    def folders(self) -> list[Mount]:
        """Leave out the mounts of single files."""
        return [mount for mount in self.mounts if os.path.isdir(mount.point)]

    def opened(self) -> AbstractContextManager[int]:
        """Give a descriptor of a folder in the filesystem, for its ioctls."""
        # A btrfs scrub needs a mount that is writable.
        best = min(self.folders() or self.mounts, key=lambda mount: mount.options.startswith("ro"))
        return closing_descriptor(os.open(best.point, os.O_RDONLY | os.O_DIRECTORY))
