"""When the files that a search has found were last modified, mounted or not."""

import os
import re
import time
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

from scrubd.errors import ScrubdError
from scrubd.linux.layers.debugfs import Debugfs
from scrubd.linux.layers.queries import TimeLimit, ask
from scrubd.linux.layers.volume import Volume
from scrubd.linux.layers.xfs_db import XfsDb
from scrubd.linux.mounts import unescape
from scrubd.linux.sysfs import read_text, system_path
from scrubd.locate.location import Location
from scrubd.policy.differences import FileTimes

_PATHS_PER_RUN = 128
_STATTED = re.compile(r"(\S+) (\S+) (\S+) ([^\0]*)\0")


class Dates(NamedTuple):
    times: tuple[FileTimes, ...] = ()  # none if they are not known
    filesystem_written_s: float | None = None


def dates_of(locations: Sequence[Location], deadline: TimeLimit) -> list[Dates]:
    """The kernel is asked where it can be, since it may not have stored the newest times yet."""
    answers = [location.trail.answer for location in locations]
    live = _ask_kernel({p for one in answers if one.kind == "file" for p in one.paths}, deadline)
    wanted: dict[tuple[Volume, str], set[int]] = defaultdict(set)
    for location, answer in zip(locations, answers, strict=True):
        if answer.inode and not answer.paths:
            wanted[location.trail.volume, answer.layer].add(answer.inode)
    stored: dict[Volume, dict[int, Dates]] = defaultdict(dict)
    for (volume, layer), inodes in wanted.items():
        with suppress(ScrubdError, OSError, ValueError, LookupError):  # they stay unknown
            stored[volume] = _ask_disk(volume, layer, inodes, deadline)
    return [
        Dates(tuple(live[path] for path in answer.paths))
        if answer.paths and live.keys() >= set(answer.paths)
        else stored[location.trail.volume].get(answer.inode or 0, Dates())
        for location, answer in zip(locations, answers, strict=True)
    ]


def _ask_kernel(paths: Collection[str], deadline: TimeLimit) -> dict[str, FileTimes]:
    """Python does not give a file's birth time, by which a copy is told from a renamed file."""
    found, ordered = {}, sorted(paths)
    for first in range(0, len(ordered), _PATHS_PER_RUN):
        argv = ["stat", r"--printf=%.9Y %.9Z %.9W %n\0", *ordered[first : first + _PATHS_PER_RUN]]
        listing = os.fsdecode(ask(argv, deadline, good_codes=(0, 1)).stdout)
        for *times, path in _STATTED.findall(listing):
            found[path] = FileTimes(*map(float, times))
    # Swapping changes a file, and none of its times.
    for line in (read_text(system_path("/proc/swaps")) or "").split("\n")[1:]:
        found[unescape(line.partition(" ")[0])] = FileTimes(time.time(), time.time())
    return found


def _ask_disk(
    volume: Volume, layer: str, inodes: Collection[int], deadline: TimeLimit
) -> dict[int, Dates]:
    if layer in ("ext2", "ext3", "ext4"):
        debugfs = Debugfs(volume, deadline)
        written_s = time.mktime(time.strptime(debugfs.header["Last write time"])) + 1  # cut to 1 s
        return {
            number: Dates((FileTimes(*inode.times),), written_s)
            for number, inode in debugfs.inodes(inodes).items()
            if inode.times
        }
    if layer == "xfs":
        found = XfsDb(volume, deadline).times(inodes)
        return {number: Dates((FileTimes(*times),)) for number, times in found if len(times) > 1}
    return {}
