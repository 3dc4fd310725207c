"""Goes through all files of a mounted filesystem, and asks the kernel where each one lies.

It stays on the filesystem, follows no link, and leaves the times of last access as they are.
"""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.output import closing_descriptor
from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux import fsmap
from scrubd.linux.mounts import Mounted
from scrubd.stack.queries import TimeLimit

# FIBMAP tells of one block at a time. A fuller filesystem is asked about evenly spread ones.
_QUESTIONS_MAX = 2_000_000
_OPEN = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
_NO_SUCH_CALL = (errno.EOPNOTSUPP, errno.ENOTTY, errno.EINVAL)


class PlacedFile(NamedTuple):
    path: str  # from the top of the filesystem
    runs: list[Extent]
    has_other_names: bool = False
    born_s: float = 0.0  # where the mount may not tell


class TreeWalk:
    """`gap` tells of the first part of the tree that could not be looked at."""

    def __init__(self, mounted: Mounted, deadline: TimeLimit) -> None:
        self._mount, self._points = mounted.folders()[0], mounted.points
        self._deadline = deadline
        self.gap = None if self._mount.root == "/" else "only a part of it is mounted"
        options = set(self._mount.options.split(","))
        self._keeps_times = "noatime" in options or not self._mount.writable
        # Nor does the kernel store any through a read-only mount. O_NOATIME takes CAP_FOWNER.
        self._keeps_times |= "ro" in options and not self._mount.type.startswith("fuse")
        self._listing = _OPEN | os.O_DIRECTORY | (0 if self._keeps_times else os.O_NOATIME)
        self._device = os.stat(self._mount.point).st_dev

    def files(self, wanted: RangeSet) -> Iterator[PlacedFile]:
        """Yield the files that have blocks in the wanted places."""
        if self._mount.type.startswith("fuse") and not self._keeps_times:  # it ignores O_NOATIME
            raise ScrubdError(
                "its driver may store a time of last access for each folder that is listed",
                "mount it read-only or with noatime, and ask again",
            )
        sizes = os.statvfs(self._mount.point)
        stride = (sizes.f_blocks - sizes.f_bfree) // _QUESTIONS_MAX + 1
        for folder, entry, path in self._entries():
            if not entry.is_file(follow_symlinks=False):
                continue
            with self._noting_gap(path), self._opened(entry.name, _OPEN, folder) as file:
                status = os.fstat(file)
                if not (stat.S_ISREG(status.st_mode) and status.st_size):
                    continue
                runs = self._runs(file, sizes.f_frsize, stride)
                if stride > 1 and any(map(wanted.within, runs)):
                    runs = self._runs(file, sizes.f_frsize, 1)
                if any(map(wanted.within, runs)):
                    inner = os.path.join(self._mount.root, os.path.relpath(path, self._mount.point))
                    yield PlacedFile(inner, runs, status.st_nlink > 1)

    def stamps_s(self) -> Iterator[float]:
        """Yield when each file and folder was last modified, and last read."""
        for _, entry, path in self._entries():
            with self._noting_gap(path):
                status = entry.stat(follow_symlinks=False)
                yield from (status.st_mtime, status.st_atime)

    def _runs(self, file: int, cluster_bytes: int, stride: int) -> list[Extent]:
        try:
            return [use.extent for use in fsmap.file_uses(file, 0)]
        except OSError as error:
            if error.errno not in _NO_SUCH_CALL:
                raise
        try:
            runs = fsmap.cluster_runs(file, cluster_bytes, stride, self._deadline.check)
        except OSError as error:
            if error.errno not in _NO_SUCH_CALL:
                raise
            raise ScrubdError(
                "its driver does not tell where files lie",
                "reading every file shows which one fails",
            ) from None
        # FUSE answers for a driver that cannot, as if the file were one hole.
        if not runs and os.fstat(file).st_blocks:
            self.gap = self.gap or "its driver does not tell where some files lie"
        return runs

    def _entries(self) -> Iterator[tuple[int, os.DirEntry[str], str]]:
        """Yield all that lies below the top: each with its open folder, and its path."""
        waiting = [self._mount.point]
        while waiting:
            above = waiting.pop()
            with (
                self._noting_gap(above),
                self._opened(above, self._listing) as folder,
                os.scandir(folder) as entries,
            ):
                for entry in entries:
                    self._deadline.check()
                    if (path := os.path.join(above, entry.name)) in self._points:
                        self.gap = self.gap or f"another mount hides what lies under {path}"
                        continue
                    if entry.is_dir(follow_symlinks=False):
                        waiting.append(path)
                    yield folder, entry, path

    @contextmanager
    def _opened(self, name: str, flags: int, folder: int | None = None) -> Iterator[int]:
        with closing_descriptor(os.open(name, flags, dir_fd=folder)) as descriptor:
            if os.fstat(descriptor).st_dev != self._device:  # the tree has changed meanwhile
                raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))
            yield descriptor

    @contextmanager
    def _noting_gap(self, path: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = describe(error)
            if error.errno == errno.ERANGE:
                cause = "the kernel cannot tell of a block that lies so far in"
            self.gap = self.gap or f"{path} could not be looked at: {cause}"
