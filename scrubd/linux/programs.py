"""Other programs: whether one still runs, and which have a device or an image open.

Virtual machines open a device without claiming it.
"""

import os
import re
import stat
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from scrubd.linux.block import node_number
from scrubd.linux.sysfs import BOOT_ID, list_dir, read_text

_READ_WRITE = stat.S_IRUSR | stat.S_IWUSR


class Program(NamedTuple):
    name: str
    pid: int
    parent_pid: int
    writes: bool  # it has the device open for writing

    def __str__(self) -> str:
        return f"{self.name} (process {self.pid})"

    def is_run_by(self, pattern: str) -> bool:
        """Say whether it, or its parent, is a program or a Python module with such a name."""
        lines = (read_text(f"/proc/{pid}/cmdline") or "" for pid in (self.pid, self.parent_pid))
        words = (word for line in lines for word in line.split("\0")[:4])  # python -P -m NAME
        return any(re.fullmatch(pattern, os.path.basename(word)) for word in words)


def programs_using(numbers: Collection[str], images: Iterable[str] = ()) -> list[Program]:
    """Return the other processes that have one of these open; writers first.

    A device goes by its number, such as 8:16, since its node may have any name. The processes of
    another container, or of another user unless this is root, cannot be seen.
    """
    files = set(map(os.path.realpath, images))
    writes_by_pid: dict[int, bool] = {}
    for pid, link in _descriptors():
        try:
            # Following a link to anywhere but /dev could hang on a dead server.
            target = os.readlink(link)
            if target in files or (target.startswith("/dev/") and node_number(link) in numbers):
                writes = bool(os.lstat(link).st_mode & stat.S_IWUSR)  # the link's own mode tells
                writes_by_pid[pid] = writes or writes_by_pid.get(pid, False)
        except OSError:  # it has been closed meanwhile
            continue
    writes_by_pid.pop(os.getpid(), None)
    programs = filter(None, (_program(pid, writes) for pid, writes in writes_by_pid.items()))
    return sorted(programs, key=lambda program: (not program.writes, program.pid))


def files_open_in(pattern: str) -> Iterator[tuple[Program, set[str]]]:
    """Yield each process with such a name, and what it has open both to read and to write.

    A device goes by its number, and a file by its path.
    """
    for pid in filter(str.isdigit, list_dir("/proc")):
        is_meant = re.fullmatch(pattern, read_text(f"/proc/{pid}/comm") or "")
        if is_meant and (program := _program(int(pid), writes=True)):
            found = set()
            for link in (f"/proc/{pid}/fd/{fd}" for fd in list_dir(f"/proc/{pid}/fd")):
                with suppress(OSError):
                    target = os.readlink(link)
                    if os.lstat(link).st_mode & _READ_WRITE == _READ_WRITE:
                        found.add((target.startswith("/dev/") and node_number(link)) or target)
            yield program, found


def _descriptors() -> Iterator[tuple[int, str]]:
    """Yield the process and the link of each open file, far sooner than glob would."""
    for pid in filter(str.isdigit, list_dir("/proc")):
        for fd in list_dir(f"/proc/{pid}/fd"):
            yield int(pid), f"/proc/{pid}/fd/{fd}"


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
    return f"{pid} {start_ticks} {read_text(BOOT_ID)}"


def still_runs(name: str) -> bool:
    return process_name(int(name.partition(" ")[0])) == name
