"""A mount namespace that keeps no other test's disk busy."""

import ctypes
import fcntl
import os
import sys
import tempfile
from pathlib import Path

import psutil

from tests.rigs.filesystems import mounts_locked
from tests.rigs.needs import REPOSITORY, lacking

_CLONE_NEWNS, _MS_REC, _MS_PRIVATE, _MNT_DETACH = 0x20000, 0x4000, 0x40000, 2
_libc = ctypes.CDLL(None, use_errno=True)


def enter_own_mounts():
    """Move this process, which must have only one thread, into a new namespace."""
    with mounts_locked(fcntl.LOCK_EX):
        private = _MS_REC | _MS_PRIVATE
        if _libc.unshare(_CLONE_NEWNS) or _libc.mount(None, b"/", None, private, None):
            lacking(f"needs a mount namespace: {os.strerror(ctypes.get_errno())}")
        for point in _mounts_of_other_tests():
            _libc.umount2(os.fsencode(point), _MNT_DETACH)


def _mounts_of_other_tests():
    temporary = Path(tempfile.gettempdir()).resolve()
    needed = (temporary, REPOSITORY, Path(sys.prefix).resolve())
    for mount in psutil.disk_partitions(all=True):
        point = Path(mount.mountpoint)
        if point.is_relative_to(temporary) and not any(p.is_relative_to(point) for p in needed):
            yield point
