"""Watches who else uses a disk, and keeps account of scrubd's own reads of each drive."""

import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from scrubd.core.ranges import Extent
from scrubd.core.reads import ReadResult, Way, way_of
from scrubd.linux.io.counters import CounterFiles, counters_are_off
from scrubd.linux.io.device import Device
from scrubd.policy.idle import UNUSED, Counters, Ledger, Traffic, Use, is_disturbed

_COMPLETION_LAG_S = 0.0002
_SLOW_READ_S = 0.25
_COUNTERS_FRESH_S = 0.02
_FILE_IO_WAIT_S_MAX = 0.25
OWN_WRITES_S = 35.0  # by then the kernel has written back all that a write of scrubd's left


@dataclass
class _SharedTraffic:
    """What all watches of one drive share, whichever of its partitions they are for."""

    ledger: Ledger = field(default_factory=Ledger)
    lock: threading.Lock = field(default_factory=threading.Lock)
    readers: dict[object, int] = field(default_factory=dict)  # each watch's thread
    file_io: threading.Condition = field(default_factory=threading.Condition)
    file_io_count: int = 0  # the threads that are reading or writing parity on it
    file_io_ended_s: float = -math.inf
    programs: int = 0  # that scrubd runs, and that read it
    program_ended_s: float = -math.inf

    def begin(self, reader: object, sectors: int) -> None:
        with self.lock:
            self.readers[reader] = threading.get_native_id()
            self.ledger.begin(sectors)

    def end(self, sectors: int) -> None:
        with self.lock:
            self.ledger.end(sectors)

    def settle(self, files: CounterFiles) -> Counters:
        with self.lock:
            counters = files.read()
            self.ledger.settle(counters.read_sectors)
        return counters


_drives: WeakValueDictionary[tuple[str, ...], _SharedTraffic] = WeakValueDictionary()
_drives_lock = threading.Lock()


def _drive_at(stat_dirs: Sequence[str]) -> _SharedTraffic:
    with _drives_lock:
        return _drives.setdefault(tuple(stat_dirs), _SharedTraffic())


class TrafficWatch:
    """An image file has no counters, and always looks unused."""

    def __init__(self, stat_dirs: Sequence[str]) -> None:
        self.files = CounterFiles(stat_dirs)
        self._stat_dirs = stat_dirs
        self._verifies_blind = False  # no counter ever shows a VERIFY, so none can be missed
        self._traffic = Traffic()
        self._drive = _drive_at(stat_dirs)
        self._others_sectors: int | None = None
        self._counters, self._counted_s = Counters(0, 0, 0, 0), -math.inf
        self._own_sectors = 0  # read since then
        self._looked_at: Counters | None = None
        self._looked_s, self._was_touched = -math.inf, True

    @property
    def blind(self) -> bool:
        return self._traffic.blind or self._verifies_blind

    @property
    def file_io_ended_s(self) -> float:
        return self._drive.file_io_ended_s

    def read(self, device: Device, extent: Extent) -> ReadResult:
        """Read the disk, and if that was slow, find out whether the read was disturbed."""
        if not self._stat_dirs:
            return device.read(extent)
        self._verifies_blind = way_of(extent) is Way.VERIFY and counters_are_off(self._stat_dirs)
        if way_of(extent) is not Way.PLAIN and (result := self._read_by_command(device, extent)):
            return result
        if time.monotonic() - self._counted_s > _COUNTERS_FRESH_S:
            self._count()
        drive, sectors = self._drive, extent.length // 512
        drive.begin(self, sectors)
        try:
            result = device.read_plainly(extent)
        finally:
            drive.end(sectors)
        self._traffic.note_own_read(extent.length)
        self._own_sectors += sectors
        if result.duration_s < _SLOW_READ_S:
            return result
        before, own_sectors = self._counters, self._own_sectors
        disturbed = is_disturbed(before, self._count(), own_sectors, result.duration_s)
        return result._replace(disturbed=disturbed)

    def _read_by_command(self, device: Device, extent: Extent) -> ReadResult | None:
        """The counters do not show such a read, unless the admin has asked for that."""
        if not device.scsi:
            return None
        is_counted = device.scsi.counts_commands and way_of(extent) is not Way.VERIFY
        before, drive, sectors = self._count(), self._drive, is_counted * extent.length // 512
        drive.begin(self, sectors)
        try:
            result = device.read_by_command(extent)
        finally:
            drive.end(sectors)
        if result and result.ok:
            self._traffic.note_own_read(sectors * 512)
        if not result or result.duration_s < _SLOW_READ_S:
            return result
        after = self._count()
        shared = after.read_sectors - before.read_sectors > sectors or after.in_flight > 0
        return result._replace(disturbed=shared or after.other_requests != before.other_requests)

    @contextmanager
    def own_file_io(self) -> Iterator[None]:
        """Take all I/O meanwhile for scrubd's own, since a filesystem does not tell its amount."""
        drive = self._drive
        with drive.file_io:
            drive.file_io_count += 1
        try:
            yield
        finally:
            with drive.file_io:
                drive.file_io_count, drive.file_io_ended_s = (
                    drive.file_io_count - 1,
                    time.monotonic(),
                )
                drive.file_io.notify_all()

    def look(self) -> Use:
        """Reads by other parts of scrubd touch the disk, but do not count as `read`."""
        if not self._stat_dirs:
            return UNUSED
        drive, looked_s = self._drive, self._looked_s
        if drive.file_io_count:
            with drive.file_io:
                drive.file_io.wait_for(lambda: not drive.file_io_count, _FILE_IO_WAIT_S_MAX)
        self._looked_s = now_s = time.monotonic()
        use = self._use()
        if drive.file_io_count or drive.file_io_ended_s >= looked_s:
            # Others are hidden behind that, so the disk is idle only if it was just before.
            is_stale = now_s - looked_s > _FILE_IO_WAIT_S_MAX
            touched = self._was_touched or is_stale or use.in_flight > 0
            use = Use(touched=touched, in_flight=use.in_flight)
        elif use.wrote and now_s - drive.file_io_ended_s < OWN_WRITES_S:
            use = use._replace(wrote=False)  # or parity would prolong the ride that it was part of
        elif (drive.programs or drive.program_ended_s >= looked_s) and not (use.read or use.wrote):
            use = use._replace(requests=0)  # the flushes of a search's tools are no job to spare
        self._was_touched = use.touched
        return use

    def _use(self) -> Use:
        use = self._traffic.look(counters := self._count())
        before, self._others_sectors = self._others_sectors, self._drive.ledger.others_sectors
        read = before not in (None, self._others_sectors)
        last, self._looked_at = self._looked_at or counters, counters
        requests = counters.requests_since(last, with_reads=read)
        return use._replace(read=read, touched=use.touched or read, requests=requests)

    def _count(self) -> Counters:
        counters = self._drive.settle(self.files)
        # The kernel wakes a reader a moment before it stops counting the request as in flight.
        if counters.in_flight and self._own_sectors:
            counters = self._drive.settle(self.files)
            if counters.in_flight:
                time.sleep(_COMPLETION_LAG_S)
                counters = self._drive.settle(self.files)
        self._counters, self._counted_s, self._own_sectors = counters, time.monotonic(), 0
        return counters

    def close(self) -> None:
        with self._drive.lock:
            self._drive.readers.pop(self, None)
        self.files.close()


@contextmanager
def own_reads(stat_dirs: Sequence[str], bytes_max: int) -> Iterator[list[int]]:
    """Take a drive's reads meanwhile, up to a limit, for those of a program that scrubd runs.

    This gives the ids of the threads that scrub the drive.
    """
    drive, sectors = _drive_at(stat_dirs), bytes_max // 512
    with closing(CounterFiles(stat_dirs)) as files:
        drive.settle(files)
        with drive.lock:
            drive.ledger.begin(sectors)
            drive.programs += 1
            readers = list(drive.readers.values())
        try:
            yield readers
        finally:
            drive.end(sectors)
            drive.settle(files)
            with drive.lock:
                drive.programs, drive.program_ended_s = drive.programs - 1, time.monotonic()
