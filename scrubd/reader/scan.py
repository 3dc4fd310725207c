"""Reads ranges of an open device from start to end, with no pace and no stored state."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

from scrubd.config.settings import Policy
from scrubd.core.ranges import Extent, round_down, round_up
from scrubd.core.reads import Geometry, ReadResult
from scrubd.errors import UsageError, describe_errno
from scrubd.linux.io.device import Device
from scrubd.linux.io.priority import IoPriority
from scrubd.policy.faults.narrowing import Ending
from scrubd.policy.faults.scan import ScanPolicy
from scrubd.policy.idle import Gate
from scrubd.policy.schedule.order import layout_for
from scrubd.reader.loop import Observer, read_loop
from scrubd.reader.traffic import TrafficWatch


def window_of(device: Device, start_bytes: int | None, end_bytes: int | None) -> Extent:
    """Return the whole sectors between two offsets that a user gave."""
    size_bytes, sector_bytes, _ = device.geometry
    start = start_bytes or 0
    end = size_bytes if end_bytes is None else min(end_bytes, size_bytes)
    if start >= end:
        raise UsageError(
            f"nothing to read from byte {start} to byte {end} of {device.path}",
            f"give a --start below --end and below its size of {size_bytes} bytes",
        )
    return Extent(round_down(start, sector_bytes), min(round_up(end, sector_bytes), size_bytes))


def pieces_of(window: Extent, policy: Policy, geometry: Geometry) -> Iterator[Extent]:
    """Yield a window's segments in the policy's order."""
    layout = layout_for(policy, geometry._replace(size_bytes=window.length))
    for step in range(layout.steps):
        start, end = extent = layout.extent_at(step)
        yield Extent(window.start + start, window.start + end) if window.start else extent


class IdleWaiter:
    """Holds a scan back while others use the disk, by the daemon's own rule."""

    def __init__(self, watch: TrafficWatch, policy: Policy) -> None:
        self._watch = watch
        self._gate = Gate()
        self._policy = policy
        self._priority = IoPriority()

    def wait(self) -> None:
        while True:
            self._gate.note_use(self._watch.look(), now_s := time.monotonic())
            if not (wait_s := self._gate.wait_s(now_s, self._policy, blind=self._watch.blind)):
                break
            time.sleep(wait_s)
        self._priority.follow(sharing=self._gate.sharing)

    def note_read(self, result: ReadResult) -> None:
        self._gate.note_read(result.duration_s, time.monotonic(), self._policy)


class Scan:
    """Schedules the reads of a command. `on_progress` gets each number of bytes done with."""

    def __init__(
        self,
        device: Device,
        give_up_after: int | None,
        idle: IdleWaiter | None = None,
        on_progress: Callable[[int], None] = lambda length_bytes: None,
        watch: TrafficWatch | None = None,
    ) -> None:
        self.device = device
        self._read = partial(watch.read, device) if watch else device.read
        self.policy = ScanPolicy(device.geometry, give_up_after)
        self.complete = False  # every byte was read, or is in a finding
        self._idle, self._on_progress = idle, on_progress

    def run(self, pieces: Iterable[Extent], observers: Sequence[Observer] = ()) -> None:
        self.policy.begin(pieces)
        read_loop(self._read, self, observers)
        self.complete = self.policy.failure is None

    def next_read(self) -> Extent | None:
        if (extent := self.policy.next()) and self._idle:
            self._idle.wait()
        return extent

    def record(self, result: ReadResult) -> None:
        if self._idle:
            self._idle.note_read(result)
        before_bytes = self.policy.done_bytes
        self.policy.record(result, time.monotonic())
        self._on_progress(self.policy.done_bytes - before_bytes)

    @property
    def problem(self) -> str | None:
        """Why the scan is not complete, and the way out."""
        if not (failure := self.policy.failure):
            return None
        path, cause = self.device.path, describe_errno(self.policy.errno)
        match failure.ending:
            case Ending.GONE:
                return f"{path} vanished or shrank while it was read; check its cable and power"
            case Ending.DEAD:
                return f"every read of {path} fails ({cause}); see the kernel's log (dmesg)"
            case Ending.SPENT:
                return f"{path} is failing, and more reads would harm it; copy the data off now"
        return (
            f"{path} could not be read at byte {failure.piece.start} ({cause}), which is no "
            "fault of the medium; see the kernel's log (dmesg)"
        )
