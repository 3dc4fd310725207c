"""Reads a block device or an image file with O_DIRECT. It never opens one for writing."""

import errno
import fcntl
import os
import stat
import struct
import time

from scrubd.core.container import in_container
from scrubd.core.errors import ScrubdError, describe
from scrubd.core.ranges import Extent, round_up
from scrubd.core.reads import HARD_DISK_SECTOR_BYTES, Geometry, Outcome, ReadResult, Way, way_of
from scrubd.linux.block import Block, block_numbered, major_minor, node_number
from scrubd.linux.io import buffers
from scrubd.linux.io.scsi import ScsiDisk
from scrubd.linux.ioctls import native_request
from scrubd.linux.sysfs import read_int

_SECTOR_SIZES = {"logical": 0x1268, "physical": 0x127B}  # BLKSSZGET and BLKPBSZGET
_GONE = (errno.ENODEV, errno.ENXIO, errno.ENOMEDIUM, errno.ENOENT)
# The path, a reservation, a shortage or the caller. Any other error may belong to its place.
_OTHER = (
    errno.ENOLINK, errno.EBADE, errno.ENOMEM, errno.EBUSY, errno.EAGAIN, errno.EINVAL, errno.EPERM,
    errno.EACCES, errno.EFAULT,
)  # fmt: skip
_OUTCOMES = dict.fromkeys(_OTHER, Outcome.OTHER) | dict.fromkeys(_GONE, Outcome.GONE)


class DeviceError(ScrubdError):
    """The device cannot be opened. `gone` tells an absent disk from one that refuses."""

    def __init__(self, message: str, hint: str, *, gone: bool = False) -> None:
        super().__init__(message, hint)
        self.gone = gone


def _open_error(path: str, error: OSError) -> DeviceError:
    message = f"cannot open {path} for reading: {describe(error)}"
    if error.errno in _GONE:
        return DeviceError(message, "check the name with lsblk", gone=True)
    if error.errno == errno.EINVAL:
        return DeviceError(
            f"cannot read {path} past the page cache: its filesystem has no O_DIRECT",
            "move the file to a filesystem on a disk",
        )
    if isinstance(error, PermissionError) and in_container():
        return DeviceError(message, f"give it with `--device DISK:{path}:r`, and not as a volume")
    if isinstance(error, PermissionError):
        return DeviceError(message, "run as root, or as a member of the group disk")
    return DeviceError(message, "see the kernel's log (dmesg)")


def _block_behind(descriptor: int) -> Block | None:
    """Return None for an image file."""
    if not (number := node_number(descriptor)):
        return None
    return block_numbered(number, "/sys") or Block(f"/sys/dev/block/{number}")


class Device:
    """An open disk, and the one buffer that its reads go to."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.scsi: ScsiDisk | None = None
        self._buffer = memoryview(b"")
        try:
            # Looking first avoids opening what is no disk: a FIFO blocks, and a tape rewinds.
            mode = os.stat(path).st_mode
            if not (stat.S_ISBLK(mode) or stat.S_ISREG(mode)):
                raise DeviceError(
                    f"{path} is neither a block device nor an image file",
                    "name a disk such as /dev/sda or /dev/nvme0n1",
                )
            self._fd = os.open(path, os.O_RDONLY | os.O_DIRECT)
        except OSError as error:
            raise _open_error(path, error) from None
        try:
            self.block = block = _block_behind(self._fd)
            self.geometry = self._measure(block)
        except OSError as error:
            self.close()
            raise _open_error(path, error) from None
        if self.geometry.size_bytes == 0:
            self.close()
            raise DeviceError(f"{path} is empty", "check that it holds a disk", gone=True)
        if block and os.path.isdir(f"{block.whole.folder}/device/scsi_disk"):
            self.scsi = ScsiDisk(self._fd, block, self.geometry.logical_bytes)

    def _measure(self, block: Block | None) -> Geometry:
        size_bytes = os.lseek(self._fd, 0, os.SEEK_END)
        if not block:
            sector_bytes = self._image_sector_bytes()
            return Geometry(size_bytes, sector_bytes, sector_bytes)
        logical_bytes, physical_bytes = (
            block.whole.integer(f"queue/{kind}_block_size")  # which a container may hide
            or struct.unpack("I", fcntl.ioctl(self._fd, native_request(request), bytes(4)))[0]
            for kind, request in _SECTOR_SIZES.items()
        )
        if block.usb_dir and block.whole.integer("queue/rotational"):
            physical_bytes = max(physical_bytes, HARD_DISK_SECTOR_BYTES)
        return Geometry(size_bytes, logical_bytes, max(physical_bytes, logical_bytes))

    def _image_sector_bytes(self) -> int:
        """Return the alignment that O_DIRECT needs here: that of the disk under the file."""
        folder = f"/sys/dev/block/{major_minor(os.fstat(self._fd).st_dev)}"
        # A partition has only its disk's queue.
        sizes = (read_int(f"{folder}/{up}queue/logical_block_size") for up in ("", "../"))
        return next(filter(None, sizes), 4096)

    def read(self, extent: Extent) -> ReadResult:
        """Read an extent that starts on a sector, in the way that it asks for if that works."""
        return self.read_by_command(extent) or self.read_plainly(extent)

    def read_by_command(self, extent: Extent) -> ReadResult | None:
        """Return None if it is to be read plainly after all."""
        way = way_of(extent)
        if way is Way.PLAIN or not self.scsi:
            return None
        # The block layer is not there to keep a command within its partition.
        is_whole = extent.widened(self.geometry.logical_bytes) == extent
        if not is_whole or not 0 <= extent.start < extent.end <= self.geometry.size_bytes:
            return None
        if way is not Way.VERIFY and len(self._buffer) < extent.length:
            self._buffer = buffers.take_buffer(extent.length)
        return self.scsi.read(Extent(*extent), way, self._buffer)

    def read_plainly(self, extent: Extent) -> ReadResult:
        if not self.scsi:
            return self._pread(Extent(*extent))
        before = self.scsi.failures()
        return self.scsi.explain(self._pread(Extent(*extent)), before)

    def _pread(self, extent: Extent) -> ReadResult:
        # Only an image file can end inside a sector, and O_DIRECT still wants the whole of it.
        length_bytes = round_up(extent.length, self.geometry.logical_bytes)
        if len(self._buffer) < length_bytes:
            self._buffer = buffers.take_buffer(length_bytes)
        began_s = time.monotonic()
        try:
            count = os.preadv(self._fd, (self._buffer[:length_bytes],), extent.start)
        except OSError as error:
            outcome = _OUTCOMES.get(error.errno or 0, Outcome.BAD)
            return ReadResult(extent, outcome, time.monotonic() - began_s, error.errno)
        duration_s = time.monotonic() - began_s
        # A disk that was pulled or has shrunk answers with too few bytes, not with an error.
        if count < extent.length:
            return ReadResult(extent, Outcome.GONE, duration_s)
        return ReadResult(extent, Outcome.OK, duration_s, None, self._buffer[: extent.length])

    def resized(self) -> bool:
        """Say whether the size is no longer that in `geometry`. This asks only the kernel."""
        try:
            return os.lseek(self._fd, 0, os.SEEK_END) != self.geometry.size_bytes
        except OSError:
            return True

    def free_buffer(self) -> None:
        """Let other disks have the memory. The last read's data is then no longer its own."""
        if self._buffer:
            buffers.spare.append(self._buffer)
        self._buffer = memoryview(b"")

    def close(self) -> None:
        scsi, self.scsi, self._buffer = self.scsi, None, memoryview(b"")
        if scsi:
            scsi.close()
        descriptor, self._fd = self._fd, -1
        if descriptor >= 0:
            os.close(descriptor)

    def __enter__(self) -> "Device":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
