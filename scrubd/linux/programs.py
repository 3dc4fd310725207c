"""Other programs: whether one still runs, and which have a device or an image open.

Virtual machines open a device without claiming it.
"""

import glob
import os
import stat
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import NamedTuple

from scrubd.linux.block import node_number
from scrubd.linux.sysfs import read_text


class Program(NamedTuple):
    name: str
    pid: int
    parent_pid: int
    writes: bool  # it has the device open for writing

    def __str__(self) -> str:
        return f"{self.name} (process {self.pid})"


def programs_using(numbers: Collection[str], images: Iterable[str] = ()) -> list[Program]:
    """Return the other processes that have one of these open; writers first.

    A device goes by its number, such as 8:16, since its node may have any name. The processes of
    another container, or of another user unless this is root, cannot be seen.
    """
    files = set(map(os.path.realpath, images))
    writes_by_pid: dict[int, bool] = {}
    for link in glob.glob("/proc/[0-9]*/fd/*"):
        with suppress(OSError):  # it has been closed meanwhile
            # Following a link to anywhere but /dev could hang on a dead server.
            target = os.readlink(link)
            if target in files or (target.startswith("/dev/") and node_number(link) in numbers):
                pid = int(link.split("/")[2])
                writes = bool(os.lstat(link).st_mode & stat.S_IWUSR)  # the link's own mode tells
                writes_by_pid[pid] = writes or writes_by_pid.get(pid, False)
    writes_by_pid.pop(os.getpid(), None)
    programs = filter(None, (_program(pid, writes) for pid, writes in writes_by_pid.items()))
    return sorted(programs, key=lambda program: (not program.writes, program.pid))


def _program(pid: int, writes: bool) -> Program | None:
    if not (text := read_text(f"/proc/{pid}/stat")):
        return None
    name, _, rest = text.partition("(")[2].rpartition(") ")
    return Program(name, pid, int(rest.split()[1]), writes)


def process_name(pid: int) -> str | None:
    """Return a name that no other process will ever have, or None if this one has ended."""
    stat_fields = (read_text(f"/proc/{pid}/stat") or "").rpartition(") ")[2].split()
    if not stat_fields or stat_fields[0] in ("Z", "X"):
        return None
    start_ticks = stat_fields[19]
    return f"{pid} {start_ticks} {read_text('/proc/sys/kernel/random/boot_id')}"


def still_runs(name: str) -> bool:
    return process_name(int(name.partition(" ")[0])) == name
