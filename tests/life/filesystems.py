"""The filesystems of a life: how each is made, aged and defragmented, and where it puts a file."""

import contextlib
import fcntl
import os
import struct
import tempfile
from collections.abc import Callable
from typing import NamedTuple

from tests.rigs.filesystems import EXT4, run
from tests.rigs.needs import find_tool, need_tools

_FIEMAP, _FIEMAP_SYNC, _FIBMAP, _FIGETBSZ = 0xC020660B, 1, 1, 2
_FIEMAP_HEAD, _FIEMAP_EXTENT = struct.Struct("=QQIIII"), struct.Struct("=QQQ32x")
_MOVE_EXT, _MOVE = 0xC028660F, struct.Struct("=IIQQQQ")
_GETFSMAP, _FSMAP_HEAD, _FSMAP = 0xC0C0583B, struct.Struct("=4I48x"), struct.Struct("=IIQQQQ24x")
_SPECIAL_OWNER, _FREE = 0x10, 1
_BLKZEROOUT, _SHUTDOWN, _NO_LOG_FLUSH = 0x127F, 0x8004587D, 2
_EXTENTS_MAX = 256
_UUID = "0b5e55ed-0000-4000-8000-000000000001"  # fixed, so that a replay lays files out alike


class Run(NamedTuple):
    """Bytes of a file that lie in a row on the disk."""

    in_file_bytes: int
    offset_bytes: int
    length_bytes: int


def _fiemap(file, size_bytes):
    head = _FIEMAP_HEAD.pack(0, size_bytes, _FIEMAP_SYNC, 0, _EXTENTS_MAX, 0)
    answer = bytearray(head + bytes(_EXTENTS_MAX * _FIEMAP_EXTENT.size))
    fcntl.ioctl(file, _FIEMAP, answer)
    count = _FIEMAP_HEAD.unpack_from(answer)[3]
    found = list(_FIEMAP_EXTENT.iter_unpack(answer[_FIEMAP_HEAD.size :]))[:count]
    return [Run(start, at, min(length, size_bytes - start)) for start, at, length in found]


def _fibmap(file, size_bytes):
    def ask(request, number=0):
        return struct.unpack("i", fcntl.ioctl(file, request, struct.pack("i", number)))[0]

    runs, block_bytes = [], ask(_FIGETBSZ)
    for start in range(0, size_bytes, block_bytes):
        at = ask(_FIBMAP, start // block_bytes) * block_bytes
        length = min(block_bytes, size_bytes - start)
        if runs and runs[-1].offset_bytes + runs[-1].length_bytes == at:
            runs[-1] = runs[-1]._replace(length_bytes=runs[-1].length_bytes + length)
        else:
            runs.append(Run(start, at, length))
    return runs


def _make_ext4(device, size_bytes):
    extended = f"{EXT4[-1]},hash_seed={_UUID}"
    run(*EXT4[:-1], extended, "-U", _UUID, "-N", 1024, device, size_bytes // 4096)


def _make_xfs(device, size_bytes):
    need_tools("mkfs.xfs")
    # With these set, mkfs.xfs makes a filesystem smaller than 300 MB.
    tiny = ("env", "TEST_DIR=1", "TEST_DEV=1", "QA_CHECK_FS=1", find_tool("mkfs.xfs"))
    run(*tiny, "-qfK", "-m", "bigtime=1", "-d", f"size={size_bytes}", device)


def _make_ntfs(device, size_bytes):
    need_tools("ntfs-3g")
    run("mkntfs", "-qQF", "-c", 4096, device, size_bytes // 512)


def _age_ext4(device, names, unix_s):
    fields = ("atime", "mtime", "ctime", "crtime")
    script = [f"sif /{name} {field} @{unix_s}" for name in names for field in fields]
    run("debugfs", "-wf-", device, stdin="\n".join([*script, f"ssv mkfs_time @{unix_s}", ""]))


def _age_xfs(device, names, unix_s):
    fields = ("core.atime", "core.mtime", "core.ctime", "v3.crtime")
    stamp = (unix_s + 2**31) * 10**9  # xfs_db takes it as it is stored: nanoseconds since 1901
    writes = "".join(f"write {field}.sec {stamp}\n" for field in fields)
    run("xfs_db", "-x", device, stdin="".join(f"path /{n}\n{writes}" for n in ["", *names]))


def _move_ext4(path):
    """As e4defrag does, which would leave a file alone that lies in one piece."""
    blocks = -(-path.stat().st_size // 4096)
    with open(path, "r+b") as file, tempfile.TemporaryFile(dir=path.parent) as donor:
        os.posix_fallocate(donor.fileno(), 0, blocks * 4096)
        fcntl.ioctl(file, _MOVE_EXT, bytearray(_MOVE.pack(0, donor.fileno(), 0, 0, blocks, 0)))


def _move_xfs(path):
    """As xfs_fsr does."""
    donor = path.with_name("donor")
    donor.write_bytes(path.read_bytes())
    run("xfs_io", "-c", "fsync", donor)
    run("xfs_io", "-c", f"swapext {donor}", path)
    donor.unlink()


def trim(top, device):
    """Leave zeros in all free space, as fstrim does. A rig disk takes no discards."""
    run("sync", "-f", top)
    ones = 2**64 - 1
    keys = _FSMAP.pack(0, 0, 0, 0, 0, 0) + _FSMAP.pack(2**32 - 1, 2**32 - 1, ones, ones, ones, 0)
    head = _FSMAP_HEAD.pack(0, 0, _EXTENTS_MAX, 0) + keys
    answer = bytearray(head + bytes(_EXTENTS_MAX * _FSMAP.size))
    with _opened(top) as folder, open(device, "r+b") as disk:
        fcntl.ioctl(folder, _GETFSMAP, answer)
        for _, flags, start, owner, _, length in _FSMAP.iter_unpack(answer[len(head) :]):
            if flags & _SPECIAL_OWNER and owner == _FREE:
                fcntl.ioctl(disk, _BLKZEROOUT, struct.pack("=QQ", start, length))


def cut_power(top):
    """Stop a mounted filesystem, so that nothing more reaches its disk."""
    with _opened(top) as folder:
        fcntl.ioctl(folder, _SHUTDOWN, struct.pack("=I", _NO_LOG_FLUSH))


@contextlib.contextmanager
def _opened(folder):
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


class Filesystem(NamedTuple):
    make: Callable
    mount_type: str
    runs_of: Callable
    # Dates the files of an unmounted filesystem back, which no call to the kernel can do.
    age: Callable | None
    move: Callable | None  # gives a file other blocks, and leaves its times
    mends_in_place: bool

    def runs(self, path):
        with open(path, "rb") as file:
            return self.runs_of(file, os.fstat(file.fileno()).st_size)


FILESYSTEMS = {
    "ext4": Filesystem(_make_ext4, "ext4", _fiemap, _age_ext4, _move_ext4, mends_in_place=True),
    "xfs": Filesystem(_make_xfs, "xfs", _fiemap, _age_xfs, _move_xfs, mends_in_place=True),
    "ntfs": Filesystem(_make_ntfs, "ntfs-3g", _fibmap, None, None, mends_in_place=False),
}
