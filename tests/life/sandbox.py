"""A mount namespace with a /dev of its own, in which device nodes may be renamed.

Whatever a life mounts goes away with its process, and the machine's disks have no node here.
"""

import os
import stat

from tests.rigs.filesystems import run
from tests.rigs.namespace import enter_own_mounts
from tests.rigs.needs import need_fuse, need_loop

_NODES = ("null", "zero", "full", "random", "urandom", "fuse", "loop-control")


def enter():
    """Move this process into the namespace. It must not have started a thread yet."""
    os.environ.pop("PYTEST_VERSION", None)  # so that a lack raises MissingError here
    os.environ.pop("PYTEST_CURRENT_TEST", None)
    need_fuse()
    need_loop()
    enter_own_mounts()
    numbers = {name: os.stat(f"/dev/{name}").st_rdev for name in _NODES}
    run("mount", "-t", "tmpfs", "-o", "mode=755", "dev", "/dev")
    for name, number in numbers.items():
        os.mknod(f"/dev/{name}", stat.S_IFCHR | 0o600, number)
    os.symlink("/proc/self/fd", "/dev/fd")
