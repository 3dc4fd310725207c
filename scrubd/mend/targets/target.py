"""A way to write to some places of a volume, while nothing else can."""

import mmap
import os
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import NamedTuple

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.output import closing_descriptor
from scrubd.core.ranges import Extent
from scrubd.linux.volume import Volume
from scrubd.stack.climb import Trail

_STOPS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGTSTP}

# Takes an offset on the volume and whole units of data, and returns when they are on the disk.
Write = Callable[[int, bytes], None]


class Target(NamedTuple):
    volume: Volume
    unit_bytes: int  # every write is a multiple of this
    way: str  # "through the mounted filesystem"
    # Shuts others out, makes sure that all is still as it was planned, and yields the writer.
    opened: Callable[[], AbstractContextManager[Write]]


class Place(NamedTuple):
    extent: Extent  # on the disk
    shift_bytes: int  # added to that, gives the offset on the target's volume
    trail: Trail | None = None  # what lies there, if that has been looked up

    @property
    def on_volume(self) -> Extent:
        return self.extent.shifted(self.shift_bytes)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Keep Ctrl-C and its like waiting until the block is done."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def drop_cached(paths: Iterable[str]) -> None:
    """A filesystem sees no write beneath it, and may still have these files' wrong bytes."""
    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOATIME
    for path in paths:
        with suppress(OSError), closing_descriptor(os.open(path, flags)) as descriptor:
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def write_direct(descriptor: int, offset_bytes: int, data: bytes) -> None:
    """Write to a descriptor with O_DIRECT, and have the drive empty its cache."""
    with mmap.mmap(-1, len(data)) as aligned:
        aligned.write(data)
        try:
            count = os.pwrite(descriptor, aligned, offset_bytes)
            os.fdatasync(descriptor)
        except OSError as error:
            raise ScrubdError(
                f"the write failed: {describe(error)}",
                "see the kernel's log (dmesg); if the drive refused it, replace the disk",
            ) from None
    if count < len(data):
        raise ScrubdError("the write was cut short", "see the kernel's log (dmesg)")
