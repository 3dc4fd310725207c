"""Which of a disk's damaged places a run is about."""

import os
import pwd
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from scrubd.core.ranges import Extent, RangeSet
from scrubd.stack.climb import Trail

NOT_CHOSEN = "it is not one of the places that you named"
_DESKTOP_MOUNT = re.compile(r"(/run)?/media/(?P<user>[^/]+)/[^/]+")


@dataclass(frozen=True)
class Choice:
    """What `--file` and `--at` say. With both, a place must meet both."""

    file: str | None = None  # a path as `scrubd locate` gives it, or any that leads to that file
    offsets_bytes: tuple[int, ...] = ()  # on the disk
    taken: RangeSet = field(default_factory=RangeSet)  # by another way of the same plan

    @property
    def is_limited(self) -> bool:
        return self.file is not None or bool(self.offsets_bytes)

    def takes(self, trail: Trail) -> bool:
        start, end = trail.extent
        if not self.taken.gaps(trail.extent):
            return False
        if self.offsets_bytes and not any(start <= at < end for at in self.offsets_bytes):
            return False
        if self.file is None:
            return True
        return any(map(self._names_mounted, trail.answer.paths)) or any(
            map(self.names_unmounted, trail.answer.unmounted_paths)
        )

    def names_unmounted(self, inner_path: str) -> bool:
        """The path may have been printed while the file was mounted."""
        if self.file is None:
            return False
        real = os.path.realpath(self.file)
        if inner_path in (self.file, real):
            return True
        return real.endswith(inner_path) and _was_mount_point(real.removesuffix(inner_path))

    def _names_mounted(self, path: str) -> bool:
        """The path may have been printed while it was not, and so count from its top."""
        assert self.file is not None
        if path in (self.file, os.path.realpath(self.file)):
            return True
        is_inner = self.file.startswith("/") and not os.path.lexists(self.file)
        is_end = is_inner and path.endswith(self.file)
        return is_end and os.path.ismount(path.removesuffix(self.file))


def naming(extents: Iterable[Extent]) -> str:
    """Return the options that choose these places."""
    return " ".join(f"--at {extent.start}" for extent in extents)


def _was_mount_point(path: str) -> bool:
    """Any other missing folder may be one within the filesystem, with another file of that name."""
    if desktop := _DESKTOP_MOUNT.fullmatch(path):  # which is removed with its mount
        with suppress(KeyError):
            pwd.getpwnam(desktop["user"])
            return not os.path.lexists(path) or _is_empty_folder(path)
    return _is_empty_folder(path)


def _is_empty_folder(path: str) -> bool:
    try:
        return not os.listdir(path)
    except OSError:
        return False
