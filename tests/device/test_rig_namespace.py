"""One test's mount namespace must not disturb another test."""

import os
import subprocess

from tests.rigs.filesystems import EXT4, mounted, run
from tests.rigs.namespace import enter_own_mounts


def test_a_disk_is_free_once_it_is_unmounted_whoever_has_a_namespace(plain_loop, tmp_path):
    disk = plain_loop(16 << 20)
    run(*EXT4, disk.path)
    with mounted(disk.path, tmp_path):
        other = subprocess.Popen(["cat"], stdin=subprocess.PIPE, preexec_fn=enter_own_mounts)
    with other:
        assert os.readlink(f"/proc/{other.pid}/ns/mnt") != os.readlink("/proc/self/ns/mnt")
        os.close(os.open(disk.path, os.O_RDONLY | os.O_EXCL))
