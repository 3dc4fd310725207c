"""A worker's hold on its disk: open within a burst, closed between, and retried after trouble."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from scrubd.core.errors import describe_errno
from scrubd.core.ranges import Extent
from scrubd.core.reads import Outcome, ReadResult
from scrubd.core.units import HOUR_S
from scrubd.linux.discovery.inventory import still_attached
from scrubd.linux.disk import Disk
from scrubd.linux.io.device import Device, DeviceError
from scrubd.policy.decisions import State
from scrubd.reader.traffic import TrafficWatch

_RETRY_S_MIN, _RETRY_S_MAX = 10.0, HOUR_S
_MISSING_RETRY_S = 2.0


class DeviceHandle:
    def __init__(self, disk: Disk) -> None:
        self.watch = TrafficWatch(disk.stat_dirs)
        self.device: Device | None = None
        self.must_open = True  # to learn its geometry, or that it cannot be opened
        self.waiting_since_s: float | None = None
        self._disk = disk
        self._errno: int | None = None
        self._backoff_s = _RETRY_S_MIN

    def open(self) -> tuple[State, str] | None:
        """Open the disk, which does not wake it. Returns the trouble, if there is any."""
        self.close()
        try:
            with self._waiting():
                self.device = Device(self._disk.path)
        except DeviceError as error:
            self.must_open = True
            return ("missing", "it has gone") if error.gone else ("unusable", error.one_line())
        self.must_open = not still_attached(self._disk)
        if self.must_open:
            self.close()
            return "missing", "another disk has taken its device name"
        return None

    def read(self, extent: Extent) -> ReadResult:
        assert self.device
        self.waiting_since_s = time.monotonic()
        result = self.watch.read(self.device, extent)
        self.waiting_since_s = None
        if (scsi := self.device.scsi) and scsi.verify_faked:
            result, scsi.verify_faked = result._replace(verify_faked=True), False
        if result.outcome is Outcome.OK:
            self._backoff_s = _RETRY_S_MIN
            return result
        self._errno = result.errno
        # Requests that were under way when a disk was pulled fail just as a bad sector does.
        return result if still_attached(self._disk) else result._replace(outcome=Outcome.GONE)

    def explain(self, state: State) -> tuple[State, str]:
        if state == "missing":
            return state, "it no longer answers reads"
        if state == "resting":
            return state, "the disk has stopped answering, as in a reset of its link"
        cause = describe_errno(self._errno)
        return state, f"every read fails ({cause}); see the kernel's log (dmesg)"

    def back_off(self, state: State) -> float:
        """Return how long to leave the disk alone. Looking for a missing one costs it nothing."""
        if state == "missing":
            return _MISSING_RETRY_S
        wait_s, self._backoff_s = self._backoff_s, min(2 * self._backoff_s, _RETRY_S_MAX)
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
