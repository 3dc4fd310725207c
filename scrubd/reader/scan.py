"""Reads ranges of an open device from start to end, with no pace and no stored state."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field

from scrubd.config.settings import Policy
from scrubd.core.errors import ScrubdError, UsageError, describe_errno
from scrubd.core.ranges import Extent, RangeSet, round_down, round_up
from scrubd.core.reads import (
    HARD_DISK_SECTOR_BYTES,
    Geometry,
    Outcome,
    ReadResult,
    Way,
    by_way,
    way_of,
)
from scrubd.core.units import KIB, format_size
from scrubd.linux.block import block_at
from scrubd.linux.discovery.kinds import caches_under
from scrubd.linux.io.device import Device
from scrubd.linux.io.priority import IoPriority
from scrubd.policy.decisions import Trouble, Wait
from scrubd.policy.faults.scan import ScanPolicy
from scrubd.policy.idle import Gate
from scrubd.policy.schedule.order import layout_for
from scrubd.policy.smart.report import SmartReport
from scrubd.reader.loop import Observer, read_loop
from scrubd.reader.traffic import TrafficWatch

_RETURN_S_MAX, _REOPEN_EVERY_S = 20.0, 0.5
_TELL_AHEAD, _TELL_AGAIN_S = 4, 300.0
_PROBE_BYTES_MAX = 64 * KIB  # commands read so little only near damage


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
        extent = layout.extent_at(step)
        yield extent.shifted(window.start) if window.start else extent


def _unretried(extent: Extent) -> Extent:
    return by_way(extent, Way.ONCE) if way_of(extent) is Way.PLAIN else extent


class IdleWaiter:
    """Holds a scan back while others use the disk, by the daemon's own rule."""

    def __init__(self, policy: Policy) -> None:
        self._gate = Gate()
        self._policy = policy
        self.segment_bytes = policy.segment_bytes
        self._priority = IoPriority()

    def wait(self, watch: TrafficWatch) -> None:
        while True:
            self._gate.note_use(watch.look(), now_s := time.monotonic(), self._policy)
            if not (wait_s := self._gate.wait_s(now_s, self._policy, blind=watch.blind)):
                break
            time.sleep(wait_s)
        self._priority.follow(sharing=self._gate.sharing)

    def note_read(self, result: ReadResult) -> None:
        self._gate.note_read(result.duration_s, time.monotonic(), self._policy)


@dataclass
class Scan:
    """Schedules the reads of a command.

    `on_progress` gets each number of bytes done with. `reopen` opens a disk that was gone, or
    raises a ScrubdError. `ask_smart` gives the drive's report, if it has one. `on_failures` gets
    each number of reads that have failed or are about to, as those of a `suspect` place are.
    `open_drive` gives a scan of the drive of a partition that starts there at `start_bytes`.
    """

    device: Device
    give_up_after: int | None
    watch: TrafficWatch = field(default_factory=lambda: TrafficWatch(()))
    idle: IdleWaiter | None = None
    on_progress: Callable[[int], None] = lambda length_bytes: None
    reopen: Callable[[], tuple[Device, TrafficWatch]] | None = None
    ask_smart: Callable[[], SmartReport | None] | None = None
    suspect: RangeSet = field(default_factory=RangeSet)
    on_failures: Callable[[int], None] = lambda count: None
    open_drive: Callable[[], AbstractContextManager["Scan"]] | None = None
    start_bytes: int = 0

    def __post_init__(self) -> None:
        device = self.device
        may_hide_sectors = device.scsi and device.geometry.physical_bytes < HARD_DISK_SECTOR_BYTES
        if may_hide_sectors and self.ask_smart and (report := self.ask_smart()):
            device.geometry = device.geometry.with_sectors_of(report.physical_sector_bytes)
        self.policy = ScanPolicy(self.device.geometry, self.give_up_after)
        self.complete = False  # every byte was read, or is in a finding
        self.policy.triage.drive_is_clean = True if self.ask_smart else None  # until it is asked
        self.cache, block = self.policy.triage.cache, block_at(device.path) or device.block
        if block:
            self.cache.drives = caches_under(block)
            self.cache.is_part = bool(block.partition or block.slaves)
        self._stopped_by: Trouble | None = None
        self._errno: int | None = None
        self._down_since_s: float | None = None  # every read has failed since then
        self._failures_told, self._told_s = 0, -_TELL_AGAIN_S  # ahead of their time

    def run(self, pieces: Iterable[Extent], observers: Sequence[Observer] = ()) -> None:
        self._read_all(pieces, observers)
        self.complete = self.problem is None

    def run_window(self, window: Extent, policy: Policy) -> None:
        """A known bad place may just have been written, so the drive's cache must not answer."""
        if known := self.suspect.within(window):
            self.cache.demand(known)
            self.empty_cache()
        self.run(pieces_of(window, policy, self.device.geometry))

    def empty_cache(self) -> None:
        """Do so if it has been demanded. `cache.check` then says for a place whether it worked."""
        if not self.cache.is_demanded:
            return
        places, at = self.cache.demanded, self.start_bytes
        self._read_all((), ())
        self.cache.drop_demand()
        if not self.open_drive or all(self.cache.check(place).holds for place in places):
            return
        with suppress(ScrubdError), self.open_drive() as drive:  # the partition is too small
            for place in (*self.suspect, *self.policy.findings.unreadable):
                drive.suspect.add(place.shifted(at))
            drive.cache.demand(place.shifted(at) for place in places)
            drive.empty_cache()
            self.cache.take_from_drive(drive.cache, at)

    def _read_all(self, pieces: Iterable[Extent], observers: Sequence[Observer]) -> None:
        self.policy.triage.suspect = self.suspect
        if self.idle:
            self.cache.piece_bytes = self.idle.segment_bytes
        self.policy.begin(pieces)
        read_loop(self._read_disk, self, observers)

    def read(self, extent: Extent, through: Device | None = None) -> ReadResult:
        """Read once, and draw no conclusion. `through` is a device that lies on this disk."""
        if through is None and self.policy.findings.has_trap(extent):
            raise ScrubdError("a trap lies there, and reading it resets the drive")
        if self.used_share >= 1:
            raise ScrubdError(
                f"so many reads of {self.device.path} have failed that more could harm it",
                "copy the data off. Then run this again to go on, or raise give_up_after",
            )
        if extent.length <= _PROBE_BYTES_MAX:
            extent = _unretried(extent)
        if through:
            self._stay_ahead(bool(self.suspect))
        result = self._counted(through.read(extent)) if through else self._read_disk(extent)
        if result.outcome is Outcome.BAD:
            self.policy.triage.budget.hold(result.duration_s)
            self.policy.triage.budget.settle(time.monotonic(), counts=True)
        return result

    @property
    def used_share(self) -> float:
        """How much of `give_up_after` is gone."""
        limit, budget = self.give_up_after, self.policy.triage.budget
        return budget.used_share(limit, time.monotonic()) if limit else 0.0

    def _read_disk(self, extent: Extent) -> ReadResult:
        self._stay_ahead(may_fail := bool(self.suspect and self.suspect.within(extent)))
        wanted = _unretried(extent) if may_fail else extent
        return self._counted(self.watch.read(self.device, wanted))

    def _counted(self, result: ReadResult) -> ReadResult:
        if result.outcome is Outcome.BAD:
            self._stay_ahead(True)
            self._failures_told -= 1
            if retries := result.failed_commands - 1:
                self.on_failures(retries)
        return result

    def expect_failures(self, count: int) -> None:
        """Tell of many at once. With the daemon down, each telling stores all of the state."""
        if (more := count - self._failures_told) > _TELL_AHEAD:
            self._failures_told, self._told_s = count, time.monotonic()
            self.on_failures(more)

    def _stay_ahead(self, may_fail: bool) -> None:
        """The daemon may ask the drive for its count of failed reads while one is under way."""
        if may_fail and (
            self._failures_told < 2 or time.monotonic() > self._told_s + _TELL_AGAIN_S
        ):
            self._failures_told, self._told_s = _TELL_AHEAD, time.monotonic()
            self.on_failures(_TELL_AHEAD)

    def next_read(self) -> Extent | None:
        triage = self.policy.triage
        while not self._stopped_by:
            if triage.report_wanted_s is not None and self.ask_smart:
                clean = report.knows_no_bad_sector if (report := self.ask_smart()) else None
                triage.note_report(time.monotonic(), clean=clean, new_error=clean is False)
            if not isinstance(wanted := self.policy.next(time.monotonic()), Wait):
                if wanted and self.idle:
                    self.idle.wait(self.watch)
                return wanted
            time.sleep(wanted.wait_s)
        return None

    def record(self, result: ReadResult) -> None:
        if self.idle:
            self.idle.note_read(result)
        before_bytes, now_s = self.policy.done_bytes, time.monotonic()
        self._down_since_s = None if result.ok else self._down_since_s or now_s
        self._errno = result.errno or self._errno
        trouble = self.policy.record(result, now_s, time.time())
        self.on_progress(self.policy.done_bytes - before_bytes)
        if trouble and not self._wait_out(trouble):
            self._stopped_by = trouble

    def _wait_out(self, trouble: Trouble) -> bool:
        """Say whether the disk is worth another try."""
        while time.monotonic() < (self._down_since_s or 0) + _RETURN_S_MAX:
            if trouble.state != "missing":
                time.sleep(trouble.retry_in_s or 0)
                return trouble.retry_in_s is not None
            if not self.reopen:
                break
            self.device.close()  # or the kernel could not give the disk its name again
            time.sleep(_REOPEN_EVERY_S)
            with suppress(ScrubdError):
                device, self.watch = self.reopen()
                if not device.geometry.has_shape_of(self.device.geometry):
                    break
                device.geometry, self.device = self.device.geometry, device
                return True
        return False

    @property
    def problem(self) -> str | None:
        """Why the scan is not complete, and the way out."""
        policy, path, cause = self.policy, self.device.path, describe_errno(self._errno)
        if self._stopped_by and self._stopped_by.state == "missing":
            return f"{path} vanished or shrank while it was read; check its cable and power"
        if self._stopped_by:
            return f"every read of {path} fails ({cause}); see the kernel's log (dmesg)"
        if policy.gave_up:
            return f"{path} is failing, and more reads would harm it; copy the data off now"
        if policy.locked_bytes:
            return (
                f"{format_size(policy.locked_bytes)} of {path} seems to be locked: reads of it "
                "fail at once, and the drive knows of no damage; unlock it, and scan again"
            )
        if policy.skipped:
            return (
                f"{path} could not be read at byte {policy.skipped.start} ({cause}), which is no "
                "fault of the medium; see the kernel's log (dmesg)"
            )
        return None
