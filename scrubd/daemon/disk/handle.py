"""A worker's hold on its disk: open within a burst, closed between, and retried after trouble."""

import errno
import time
from collections.abc import Iterator
from contextlib import contextmanager

from scrubd.core.ranges import Extent
from scrubd.core.reads import Outcome
from scrubd.errors import describe
from scrubd.linux.discovery.inventory import still_attached
from scrubd.linux.disk import Disk
from scrubd.linux.io.device import Device, DeviceError
from scrubd.policy.decisions import State
from scrubd.reader.traffic import TrafficWatch
from scrubd.units import HOUR_S

_RETRY_S_MIN, _RETRY_S_MAX = 10.0, HOUR_S


class DeviceHandle:
    def __init__(self, disk: Disk) -> None:
        self.watch = TrafficWatch(disk.stat_dirs)
        self.device: Device | None = None
        self.last_error: OSError | None = None
        self.must_open = True  # to learn its geometry, or that it cannot be opened
        self.waiting_since_s: float | None = None
        self._disk = disk
        self._backoff_s = _RETRY_S_MIN

    @property
    def error_name(self) -> str | None:
        return errno.errorcode.get(self.last_error.errno or 0) if self.last_error else None

    def open(self) -> tuple[State, str] | None:
        """Open the disk, which does not wake it. Returns the trouble, if there is any."""
        self.close()
        try:
            with self._waiting():
                self.device = Device(self._disk.path)
        except DeviceError as error:
            self.must_open = True
            return "missing" if error.gone else "unusable", error.one_line()
        self.must_open = not still_attached(self._disk)
        if self.must_open:
            self.close()
            return "missing", f"{self._disk.path} is another disk now"
        return None

    def read(self, extent: Extent) -> tuple[Outcome, float]:
        """Return how the read ended, and how long it took."""
        assert self.device
        self.waiting_since_s = began_s = time.monotonic()
        outcome = self.device.read(extent)
        duration_s = time.monotonic() - began_s
        self.waiting_since_s = None
        self.watch.note_own_read(extent.length)
        if outcome is Outcome.OK:
            self._backoff_s = _RETRY_S_MIN
            return outcome, duration_s
        self.last_error = self.device.last_error
        # Requests that were under way when a disk was pulled fail just as a bad sector does.
        return outcome if still_attached(self._disk) else Outcome.GONE, duration_s

    def explain(self, state: State) -> tuple[State, str]:
        if state == "missing":
            return state, "it no longer answers reads"
        cause = describe(self.last_error) if self.last_error else "no data"
        return state, f"every read fails ({cause}); see the kernel's log (dmesg)"

    def back_off(self, state: State) -> float:
        """Return how long to leave the disk alone."""
        self.close()
        wait_s = self._backoff_s
        if state != "missing":
            self._backoff_s = min(2 * wait_s, _RETRY_S_MAX)
        return wait_s

    def close(self) -> None:
        device, self.device = self.device, None
        if device:
            with self._waiting():
                device.close()

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        self.waiting_since_s = time.monotonic()
        try:
            yield
        finally:
            self.waiting_since_s = None
