"""The one loop that reads disks, for the daemon and for the commands."""

from collections.abc import Callable, Sequence
from typing import Protocol

from scrubd.core.ranges import Extent
from scrubd.core.reads import ReadResult


class Scheduler(Protocol):
    """Decides what is read and when, and takes the consequences."""

    def next_read(self) -> Extent | None:
        """Wait until a read is due, and return its extent. None ends the loop."""

    def record(self, result: ReadResult) -> None: ...


class Observer(Protocol):
    def observe(self, result: ReadResult) -> None:
        """See a read, good or failed. The next read waits for this, so it must not block.

        Leave any I/O to another thread, and keep no hold on `result.data`.
        """


def read_loop(
    read: Callable[[Extent], ReadResult], scheduler: Scheduler, observers: Sequence[Observer]
) -> None:
    while extent := scheduler.next_read():
        result = read(extent)
        for observer in observers:
            observer.observe(result)
        scheduler.record(result)
        del result  # or its buffer would stay in memory through the wait for the next read
