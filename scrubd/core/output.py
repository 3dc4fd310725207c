"""Opens a file, or puts one in place whole or not at all. It never takes a disk for a file."""

import fcntl
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO, NamedTuple

from scrubd.core.errors import ScrubdError, describe


def refuse_device(path: str) -> None:
    """Call this before opening `path` for writing. Any other trouble is left to the open."""
    try:
        mode = os.stat(path).st_mode
    except OSError:
        return
    if stat.S_ISBLK(mode) or stat.S_ISCHR(mode):
        raise ScrubdError(
            f"will not open {path}: it is a device, or a link to one",
            "remove it, and scrubd makes a file there",
        )


def open_regular(path: str, refusal: ScrubdError) -> BinaryIO:
    """Open a file for reading. A disk or a FIFO, named by mistake, is not even opened."""
    try:
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise refusal
        return open(path, "rb")
    except OSError as error:
        hint = "check its name, and that its disk is mounted"
        raise ScrubdError(f"cannot read {path}: {describe(error)}", hint) from None


class FileKind(NamedTuple):
    name: str
    start: bytes  # what every such file begins with
    example: str


def checked_target(path: str, kind: FileKind, source: str = "") -> str:
    """Return the file that `path` leads to, which must be new, empty or of this kind."""
    another_name = f"give -o the name of a new file, such as {kind.example}"
    target = os.path.realpath(path)
    try:
        status = os.stat(path if os.path.exists(path) else target)
    except FileNotFoundError:
        if os.path.dirname(target) == "/dev" or not os.path.basename(path):
            raise ScrubdError(f"will not write to '{path}'", another_name) from None
        return target
    if not stat.S_ISREG(status.st_mode):
        what = "a block device" if stat.S_ISBLK(status.st_mode) else "not a regular file"
        raise ScrubdError(f"will not write to {path}: it is {what}", another_name)
    if os.path.exists(source) and os.path.samestat(status, os.stat(source)):
        raise ScrubdError(f"will not write to {path}: it is the disk being read", another_name)
    # An image can lie under a disk in more ways than can be traced, so spare every other file.
    with open(target, "rb") as file:
        if file.read(len(kind.start)) not in (kind.start, b""):
            raise ScrubdError(f"will not replace {path}: it is not {kind.name}", another_name)
    return target


@contextmanager
def replacing(path: str, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yield a new file that takes the place of `path` once it is complete and on the disk."""
    folder = os.path.dirname(path)
    temporary = os.path.join(folder, f".scrubd-{os.urandom(6).hex()}.part")
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(temporary)
        raise
    sync_folder(folder)


def sync_folder(folder: str | os.PathLike[str]) -> None:
    """Make the names in a folder last through a power cut."""
    with closing_descriptor(os.open(folder, os.O_RDONLY | os.O_DIRECTORY)) as descriptor:
        os.fsync(descriptor)


@contextmanager
def closing_descriptor(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def try_lock(descriptor: int) -> bool:
    """Lock a file until it is closed. Say whether that worked, or another process has the lock."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
