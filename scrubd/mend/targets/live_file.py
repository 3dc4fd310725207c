"""Writes through a file of a mounted ext4 or XFS, which both put an overwrite in the same place."""

import fcntl
import os
import signal
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from scrubd.core.errors import describe
from scrubd.core.output import closing_descriptor
from scrubd.core.ranges import Extent
from scrubd.linux import fsmap
from scrubd.linux.fsmap import FileMap
from scrubd.linux.ioctls import native_request
from scrubd.linux.sysfs import read_text
from scrubd.mend.targets.target import Write, uninterrupted, write_direct
from scrubd.mend.writing.journal import MendJournal, Padding
from scrubd.stack.plan import RefusedError

_GET_FLAGS, _JOURNAL_DATA = native_request(0x80006601 | struct.calcsize("l") << 16), 0x4000
_CAPABILITIES = "security.capability"  # which the kernel removes at a write


class LiveFile(NamedTuple):
    path: str
    device: int
    inode: int

    @contextmanager
    def opened(self, flags: int) -> Iterator[int]:
        try:
            descriptor = os.open(self.path, flags | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOATIME)
        except OSError as error:
            raise RefusedError(
                f"cannot open {self.path}: {describe(error)}",
                "unmount its filesystem, and run this again",
            ) from None
        with closing_descriptor(descriptor):
            status = os.fstat(descriptor)
            if (status.st_dev, status.st_ino) != (self.device, self.inode):
                raise moved(self.path)
            yield descriptor

    def read_map(self) -> FileMap:
        with self.opened(os.O_RDONLY) as descriptor:
            return fsmap.file_map(descriptor)

    def journals_data(self, kernel_name: str) -> bool:
        with self.opened(os.O_RDONLY) as descriptor:
            (flags,) = struct.unpack_from("i", fcntl.ioctl(descriptor, _GET_FLAGS, bytes(8)))
        options = read_text(f"/proc/fs/ext4/{kernel_name}/options") or ""
        return bool(flags & _JOURNAL_DATA) or "data=journal" in options.split()

    @contextmanager
    def leased(self) -> Iterator[int]:
        """A lease is granted only if nobody else has the file open, and makes a newcomer wait."""
        with self.opened(os.O_RDWR | os.O_DIRECT) as descriptor:
            signal.signal(signal.SIGIO, signal.SIG_IGN)  # which tells of such a newcomer
            try:
                fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_WRLCK)
            except OSError:
                raise self._in_use() from None
            yield descriptor

    def _in_use(self) -> RefusedError:
        return RefusedError(
            f"another program has {self.path} open", "stop it (fuser names it), and run this again"
        )

    @contextmanager
    def writer(self, planned: FileMap, journal: MendJournal) -> Iterator[Write]:
        """The file keeps its size and its time of last change, as its contents are the same."""
        with self.leased() as descriptor:
            if fsmap.file_map(descriptor) != planned:
                raise moved(self.path)
            capabilities = None
            with suppress(OSError):
                capabilities = os.getxattr(descriptor, _CAPABILITIES)

            def write(start: int, data: bytes) -> None:
                if fcntl.fcntl(descriptor, fcntl.F_GETLEASE) != fcntl.F_WRLCK:
                    raise self._in_use()
                with uninterrupted(), journal.own_writes.keeping_times(descriptor):
                    try:
                        self._write(descriptor, planned, journal, start, data)
                    finally:
                        if capabilities:
                            os.setxattr(descriptor, _CAPABILITIES, capabilities)

            yield write

    def _write(
        self, descriptor: int, planned: FileMap, journal: MendJournal, start: int, data: bytes
    ) -> None:
        size_bytes = planned.size_bytes
        for part, offset_bytes in planned.parts(Extent(start, start + len(data))):
            piece = data[part.start - start : part.end - start]
            if (end_bytes := offset_bytes + len(piece)) <= size_bytes:
                write_direct(descriptor, offset_bytes, piece)
                continue
            # Only a whole block is written without being read first, and that lengthens the file.
            journal.note_padding(Padding(*self, size_bytes, end_bytes))
            try:
                piece = piece[: size_bytes - offset_bytes].ljust(len(piece), b"\0")
                write_direct(descriptor, offset_bytes, piece)
            finally:
                if os.fstat(descriptor).st_size == end_bytes:
                    os.ftruncate(descriptor, size_bytes)
                    os.fsync(descriptor)
                journal.drop_padding()


def moved(path: str) -> RefusedError:
    return RefusedError(f"{path} has moved or changed since it was located", "run this again")
