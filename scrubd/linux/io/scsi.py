"""Sends a SCSI READ or VERIFY to an `sd` disk by SG_IO, which is all that scrubd ever sends itself.

The kernel tries a plain read six times or more, and passes on only an errno. A command that is sent
this way is tried once, and comes back with the drive's own sense data and the address that failed.
It goes past the I/O scheduler, so only the idle gate keeps it out of other people's way.
"""

import ctypes
import errno
import fcntl
import os
import struct
import time
from contextlib import suppress
from typing import NamedTuple

from scrubd.core.ranges import Extent, round_down
from scrubd.core.reads import VERIFY_TIMED_BYTES_MIN, Outcome, ReadResult, Way
from scrubd.core.units import KIB
from scrubd.linux.block import SECTOR_BYTES, Block

_SG_IO = 0x2285  # on every architecture
_NO_DATA, _FROM_DEVICE = -1, -3
_READ_10, _VERIFY_10, _AS_16_BYTES, _FUA = 0x28, 0x2F, 0x60, 0x08
_READ_BYTES_MAX = 64 * KIB  # which every USB bridge takes
_VERIFY_BLOCKS_MAX = 0xFFFF
_CHECK_CONDITION, _HOST_TIMED_OUT, _SENSE_BYTES = 0x02, 0x03, 96
_HOST_ANSWERED = (0x00, 0x10, 0x13)  # before Linux 6.1, the drive's own errors were marked here too
_RECOVERED, _MEDIUM_ERROR, _HARDWARE_ERROR, _DATA_PROTECT, _ABORTED = 0x1, 0x3, 0x4, 0x7, 0xB
_UNREADABLE_CODES = (0x11, 0x13, 0x14)  # those of a medium error that the kernel does not retry
_TRIES = 6  # that the kernel gives a command
_ERRORS, _TIMEOUTS = "ioerr_cnt", "iotmo_cnt"
# No hard disk's heads, and no SAS SSD, give more bytes in a second.
_PLATTER_BYTES_PER_S_MAX, _FLASH_BYTES_PER_S_MAX = 600e6, 20e9
_ROUND_TRIPS, _ROUND_TRIPS_IN_DOUBT = 8, 64
_NO_BUFFER = memoryview(b"")
_TICK_S = 0.01  # the kernel times a command to within this


class SgHeader(ctypes.Structure):
    """The kernel's sg_io_hdr."""

    _fields_ = (
        ("interface_id", ctypes.c_int), ("dxfer_direction", ctypes.c_int),
        ("cmd_len", ctypes.c_ubyte), ("mx_sb_len", ctypes.c_ubyte),
        ("iovec_count", ctypes.c_ushort), ("dxfer_len", ctypes.c_uint),
        ("dxferp", ctypes.c_void_p), ("cmdp", ctypes.c_char_p), ("sbp", ctypes.c_void_p),
        ("timeout", ctypes.c_uint), ("flags", ctypes.c_uint), ("pack_id", ctypes.c_int),
        ("usr_ptr", ctypes.c_void_p), ("status", ctypes.c_ubyte), ("masked_status", ctypes.c_ubyte),
        ("msg_status", ctypes.c_ubyte), ("sb_len_wr", ctypes.c_ubyte),
        ("host_status", ctypes.c_ushort), ("driver_status", ctypes.c_ushort),
        ("resid", ctypes.c_int), ("duration", ctypes.c_uint), ("info", ctypes.c_uint),
    )  # fmt: skip


class Sense(NamedTuple):
    key: int = 0
    code: int = 0
    lba: int | None = None  # in fixed format, only its low 32 bits

    @property
    def errno(self) -> int | None:
        """What a plain read would end in, if this may be about the place that was read."""
        if self.key == _MEDIUM_ERROR:
            return errno.ENODATA if self.code in _UNREADABLE_CODES else errno.EIO
        if self.key in (_HARDWARE_ERROR, _DATA_PROTECT):
            return errno.EREMOTEIO
        # Some bridges say no more than "aborted". With a code, that is an error of the link.
        return errno.EIO if self.key == _ABORTED and self.code in (0, *_UNREADABLE_CODES) else None


def parse_sense(data: bytes) -> Sense:
    """A deferred error belongs to an earlier command, and counts as no sense at all."""
    data = data.ljust(14, b"\0")
    if data[0] & 0x7F == 0x70:
        return Sense(data[2] & 0xF, data[12], int.from_bytes(data[3:7]) if data[0] & 0x80 else None)
    if data[0] & 0x7F != 0x72:
        return Sense()
    rest = data[8 : 8 + data[7]]
    while len(rest) >= 12 and rest[0] != 0x00:  # up to the descriptor of information
        rest = rest[2 + rest[1] :]
    is_valid = len(rest) >= 12 and rest[2] & 0x80
    return Sense(data[1] & 0xF, data[2], int.from_bytes(rest[4:12]) if is_valid else None)


def _time_since(began_s: float, header: SgHeader) -> float:
    """By the kernel's clock, a stall of this process is not taken for one of the drive."""
    return min(time.monotonic() - began_s, int(header.duration) / 1000 + _TICK_S)


class ScsiDisk:
    """A disk of the `sd` driver, or a partition of one, and a read-only descriptor of it."""

    def __init__(self, descriptor: int, block: Block, logical_bytes: int) -> None:
        self._descriptor, self._logical_bytes, whole = descriptor, logical_bytes, block.whole
        self._start_bytes = (block.integer("start") or 0) * SECTOR_BYTES  # SG_IO knows no partition
        self._needs_16_bytes = whole.size_bytes // logical_bytes > 0xFFFF_FFFF  # as in sd.c
        limit_bytes = (whole.integer("queue/max_sectors_kb") or 0) * KIB or _READ_BYTES_MAX
        self._read_bytes_max = round_down(min(limit_bytes, _READ_BYTES_MAX), logical_bytes)
        self.timeout_s = whole.integer("device/timeout") or 30
        self.has_fua = whole.integer("queue/fua") == 1
        self.counts_commands = whole.integer("queue/iostats_passthrough") == 1  # in `stat`
        self.verify_faked = False  # it has answered sooner than its medium could
        is_flash = whole.integer("queue/rotational") == 0
        self._bytes_per_s_max = _FLASH_BYTES_PER_S_MAX if is_flash else _PLATTER_BYTES_PER_S_MAX
        self._round_trip_s: float | None = None  # the least that any VERIFY takes
        self._counters: dict[str, int] = {}  # kept open, since they are read before every segment
        for name in (_ERRORS, _TIMEOUTS):
            with suppress(OSError):  # timeouts are counted from Linux 6.0 on
                self._counters[name] = os.open(f"{whole.folder}/device/{name}", os.O_RDONLY)

    def close(self) -> None:
        while self._counters:
            os.close(self._counters.popitem()[1])

    def failures(self) -> dict[str, int]:
        """Return the kernel's counts of the disk's failed commands, which include its retries."""
        try:
            return {name: int(os.pread(fd, 32, 0), 16) for name, fd in self._counters.items()}
        except (OSError, ValueError):  # the disk is gone
            return {}

    def explain(self, result: ReadResult, before: dict[str, int]) -> ReadResult:
        """Add to a plain read what the kernel has counted since `failures` gave `before`."""
        is_late = result.duration_s >= self.timeout_s
        if result.ok and not is_late:
            return result._replace(timed_out=False)
        new = {name: (n - before.get(name, n)) % 2**32 for name, n in self.failures().items()}
        # libata counts every error as a timeout, so only the lack of one is proof by itself.
        timed_out = is_late and (new[_TIMEOUTS] > 0 if _TIMEOUTS in new else None)
        commands = 1 if result.errno == errno.ENODATA else max(sum(new.values()), 1)
        # It gives up after six tries or six timeouts' time. Any odd ones were smartctl's questions.
        if commands > _TRIES and result.duration_s < _TRIES * self.timeout_s:
            commands = round_down(commands, _TRIES)
        return result._replace(timed_out=timed_out, failed_commands=commands)

    def read(self, extent: Extent, way: Way, buffer: memoryview) -> ReadResult | None:
        """Stop at the first command that fails. Return None if its failure proves nothing."""
        way = Way.ONCE if way is Way.FUA and not self.has_fua else way
        verifies, took_s, late = way is Way.VERIFY, 0.0, None
        step_bytes = _VERIFY_BLOCKS_MAX * self._logical_bytes if verifies else self._read_bytes_max
        for start in range(extent.start, extent.end, step_bytes):
            part, began_s = Extent(start, start + step_bytes).clipped(extent), time.monotonic()
            try:
                header, sense = self._send(part, way, buffer[start - extent.start :])
            except OSError:
                return None
            command_s = _time_since(began_s, header)
            took_s += command_s
            if header.host_status == _HOST_TIMED_OUT or command_s >= self.timeout_s:
                late = part
            has_sense = header.status == _CHECK_CONDITION and header.host_status in _HOST_ANSWERED
            is_good = not header.status or (has_sense and sense.key == _RECOVERED)
            if is_good and not header.host_status and not header.resid:
                continue
            number = sense.errno if has_sense else None
            if not (number or late):
                return None
            failed = ReadResult(extent, Outcome.BAD, took_s, number or errno.EIO, way=way)
            return failed._replace(timed_out=bool(late), failed_part=self._blamed(part, sense))
        if (
            verifies
            and extent.length >= VERIFY_TIMED_BYTES_MIN
            and self._is_too_soon(extent, took_s)
        ):
            self.verify_faked = True
            return None
        data = None if verifies else buffer[: extent.length]
        result = ReadResult(extent, Outcome.OK, took_s, None, data, way=way)
        return result._replace(timed_out=bool(late), failed_part=late)

    def _is_too_soon(self, extent: Extent, took_s: float) -> bool:
        """Say whether a VERIFY left the medium less time than it needs, beside the round trip."""
        spare_s = took_s - extent.length / self._bytes_per_s_max
        if self._round_trip_s is None:
            self._round_trip_s = self._time_round_trip(extent.start, _ROUND_TRIPS)
        if spare_s < self._round_trip_s:  # which may have been timed in a busy moment
            again_s = self._time_round_trip(extent.start, _ROUND_TRIPS_IN_DOUBT)
            self._round_trip_s = min(self._round_trip_s, again_s)
        return spare_s < self._round_trip_s

    def _time_round_trip(self, offset_bytes: int, count: int) -> float:
        """Return the least time of so many VERIFYs of no sectors, which SBC allows."""
        times_s = []
        for _ in range(count):
            began_s = time.monotonic()
            try:
                header, _ = self._send(Extent(offset_bytes, offset_bytes), Way.VERIFY, _NO_BUFFER)
            except OSError:
                return 0.0
            if header.status or header.host_status:
                return 0.0
            times_s.append(_time_since(began_s, header))
        return min(times_s)

    def _lba(self, offset_bytes: int) -> int:
        return (self._start_bytes + offset_bytes) // self._logical_bytes

    def _blamed(self, part: Extent, sense: Sense) -> Extent:
        """Return the sector that the drive names, if that is in the part; or else all of it."""
        if sense.lba is None:
            return part
        start = part.start + (sense.lba - self._lba(part.start)) % 2**32 * self._logical_bytes
        return Extent(start, start + self._logical_bytes) if start < part.end else part

    def _send(self, part: Extent, way: Way, buffer: memoryview) -> tuple[SgHeader, Sense]:
        opcode, flags = _VERIFY_10 if way is Way.VERIFY else _READ_10, _FUA * (way is Way.FUA)
        lba, count = self._lba(part.start), part.length // self._logical_bytes
        if self._needs_16_bytes:
            command = struct.pack(">BBQI2x", opcode + _AS_16_BYTES, flags, lba, count)
        else:
            command = struct.pack(">BBIxHx", opcode, flags, lba, count)
        sense = ctypes.create_string_buffer(_SENSE_BYTES)
        header = SgHeader(ord("S"), _NO_DATA, len(command), _SENSE_BYTES, cmdp=command)
        header.sbp, header.timeout = ctypes.addressof(sense), 1000 * self.timeout_s
        if way is not Way.VERIFY:
            target = (ctypes.c_char * part.length).from_buffer(buffer)
            header.dxfer_direction, header.dxfer_len = _FROM_DEVICE, part.length
            header.dxferp = ctypes.addressof(target)
        header = SgHeader.from_buffer_copy(fcntl.ioctl(self._descriptor, _SG_IO, bytes(header)))
        return header, parse_sense(sense.raw[: header.sb_len_wr])
