"""Reads a disk's I/O counters from sysfs. This sends nothing to the disk."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress

from scrubd.linux.sysfs import read_text
from scrubd.policy.idle import Counters

_FIELDS = 17


def requested_sectors(proc_dirs: Iterable[str]) -> int:
    """Return what these processes or threads have asked of any disk so far, ended or not."""
    # psutil has this for whole processes only.
    text = "\n".join(read_text(f"{folder}/io") or "" for folder in proc_dirs)
    return sum(map(int, re.findall(r"read_bytes: (\d+)", text))) // 512


def counters_are_off(folders: Iterable[str]) -> bool:
    return any(read_text(f"{folder}/queue/iostats") == "0" for folder in folders)


class CounterFiles:
    """The `stat` files of one disk, kept open because they are read before every segment."""

    def __init__(self, folders: Iterable[str]) -> None:
        self._fds: list[int] = []
        for folder in folders:
            with suppress(OSError):
                self._fds.append(os.open(f"{folder}/stat", os.O_RDONLY))

    def raw(self) -> list[bytes]:
        """Return the files' text, which is enough to tell that something changed."""
        texts = []
        for fd in self._fds:
            try:
                texts.append(os.pread(fd, 512, 0))
            except OSError:  # the disk, or one path to it, is gone
                continue
        return texts

    def read(self) -> Counters:
        read_sectors = changed_sectors = other_requests = in_flight = read_ms = reads = 0
        for text in self.raw():
            fields = text.split()
            if len(fields) < _FIELDS:  # old kernels count no discards or flushes
                fields += [b"0"] * _FIELDS
            read_sectors += int(fields[2])
            changed_sectors += int(fields[6]) + int(fields[13])
            other_requests += int(fields[4]) + int(fields[11]) + int(fields[15])
            in_flight += int(fields[8])
            read_ms += int(fields[3])
            reads += int(fields[0])
        return Counters(read_sectors, changed_sectors, other_requests, in_flight, read_ms, reads)

    def close(self) -> None:
        fds, self._fds = self._fds, []
        for fd in fds:
            os.close(fd)
