"""A mount namespace with a /dev of its own, in which device nodes may be renamed.

Whatever a life mounts goes away with its process, and the machine's disks have no node here.
"""

import ctypes
import os
import stat
import sys
import tempfile
from pathlib import Path

import psutil

from tests.rigs.filesystems import run
from tests.rigs.needs import REPOSITORY, lacking, need_fuse, need_loop

_CLONE_NEWNS, _MS_REC, _MS_PRIVATE, _MNT_DETACH = 0x20000, 0x4000, 0x40000, 2
_NODES = ("null", "zero", "full", "random", "urandom", "fuse", "loop-control")


def enter():
    """Move this process into the namespace. It must not have started a thread yet."""
    os.environ.pop("PYTEST_VERSION", None)  # so that a lack raises MissingError here
    os.environ.pop("PYTEST_CURRENT_TEST", None)
    need_fuse()
    need_loop()
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.unshare(_CLONE_NEWNS) or libc.mount(None, b"/", None, _MS_REC | _MS_PRIVATE, None):
        lacking(f"needs a mount namespace: {os.strerror(ctypes.get_errno())}")
    # Our copy of another test's mount would keep its disk busy after that test has unmounted it.
    for point in _mounts_of_other_tests():
        libc.umount2(os.fsencode(point), _MNT_DETACH)
    numbers = {name: os.stat(f"/dev/{name}").st_rdev for name in _NODES}
    run("mount", "-t", "tmpfs", "-o", "mode=755", "dev", "/dev")
    for name, number in numbers.items():
        os.mknod(f"/dev/{name}", stat.S_IFCHR | 0o600, number)
    os.symlink("/proc/self/fd", "/dev/fd")


def _mounts_of_other_tests():
    temporary = Path(tempfile.gettempdir()).resolve()
    needed = (temporary, REPOSITORY, Path(sys.prefix).resolve())
    for mount in psutil.disk_partitions(all=True):
        point = Path(mount.mountpoint)
        if point.is_relative_to(temporary) and not any(p.is_relative_to(point) for p in needed):
            yield point
