"""When the files that a search has found were last modified, mounted or not."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.linux.io.device import Device
from scrubd.linux.mounts import Mounted, read_mounts
from scrubd.linux.volume import Volume
from scrubd.policy.differences import FileTimes
from scrubd.stack.layers.ext4.debugfs import ROOT_INODE, Debugfs
from scrubd.stack.layers.ntfs.file_table import ROOT, Ntfs
from scrubd.stack.layers.xfs.xfs_db import XfsDb
from scrubd.stack.location import Location
from scrubd.stack.queries import TimeLimit, ask

_PATHS_PER_RUN = 128
_STATTED = re.compile(r"(\S+) (\S+) (\S+) ([^\0]*)\0")


class Dates(NamedTuple):
    times: tuple[FileTimes, ...] = ()  # none if they are not known


def dates_of(locations: Sequence[Location], deadline: TimeLimit) -> list[Dates]:
    """The kernel is asked where it can be, since it may not have stored the newest times yet."""
    answers = [location.trail.answer for location in locations]
    live = _ask_kernel({p for one in answers if one.kind == "file" for p in one.paths}, deadline)
    wanted: dict[tuple[Volume, str], set[int]] = defaultdict(set)
    for location, answer in zip(locations, answers, strict=True):
        if answer.inode and (not answer.paths or answer.layer == "ntfs"):
            wanted[location.trail.volume, answer.layer].add(answer.inode)
    stored: dict[Volume, dict[int, Dates]] = defaultdict(dict)
    for (volume, layer), inodes in wanted.items():
        with suppress(ScrubdError, OSError, ValueError, LookupError):  # they stay unknown
            stored[volume] = _ask_disk(volume, layer, inodes, deadline)

    def dates(location: Location) -> Dates:
        answer = location.trail.answer
        on_disk = stored[location.trail.volume].get(answer.inode or 0, Dates())
        if not answer.paths or not live.keys() >= set(answer.paths):
            return on_disk
        times = [live[path] for path in answer.paths]
        for known in on_disk.times:  # ntfs-3g gives no birth time
            times = [FileTimes(*map(max, one, known)) for one in times]
        return Dates(tuple(times))

    return list(map(dates, locations))


def made_at_s(volume: Volume, layer: str, deadline: TimeLimit) -> float | None:
    """Return when a filesystem was made, which is the birth time of its top folder."""
    times: Sequence[FileTimes] = ()
    with suppress(ScrubdError, OSError, ValueError, LookupError):
        if layer != "ntfs" and (top := Mounted(volume.number, read_mounts()).shown_at("/")):
            times = list(_ask_kernel([top], deadline).values())
        else:
            root = ROOT if layer == "ntfs" else ROOT_INODE
            root = next(XfsDb(volume, deadline).walk())[0].inode if layer == "xfs" else root
            times = _ask_disk(volume, layer, [root], deadline)[root].times
    return times[0].created_s if times else None


def born_at_s(path: str, deadline: TimeLimit) -> float | None:
    """Return when a file was made, if its filesystem says."""
    with suppress(ScrubdError, ValueError, LookupError):
        real = os.path.realpath(path)
        return _ask_kernel([real], deadline)[real].created_s or None
    return None


def _ask_kernel(paths: Collection[str], deadline: TimeLimit) -> dict[str, FileTimes]:
    """Python does not give a file's birth time, by which a copy is told from a renamed file."""
    found, ordered = {}, sorted(paths)
    for first in range(0, len(ordered), _PATHS_PER_RUN):
        argv = ["stat", r"--printf=%.9Y %.9Z %.9W %n\0", *ordered[first : first + _PATHS_PER_RUN]]
        listing = os.fsdecode(ask(argv, deadline, good_codes=(0, 1)).stdout)
        for *times, path in _STATTED.findall(listing):
            found[path] = FileTimes(*map(float, times))
    return found


def _ask_disk(
    volume: Volume, layer: str, inodes: Collection[int], deadline: TimeLimit
) -> dict[int, Dates]:
    if layer in ("ext2", "ext3", "ext4"):
        return {
            number: Dates((FileTimes(*inode.times),))
            for number, inode in Debugfs(volume, deadline).inodes(inodes).items()
            if inode.times
        }
    if layer == "xfs":
        found = XfsDb(volume, deadline).times(inodes)
        return {number: Dates((FileTimes(*times),)) for number, times in found if len(times) > 1}
    return dict(_ask_ntfs(volume, inodes, deadline)) if layer == "ntfs" else {}


def _ask_ntfs(
    volume: Volume, numbers: Collection[int], deadline: TimeLimit
) -> Iterator[tuple[int, Dates]]:
    """A copy can carry over all of a file's own times. Those kept with its name are the disk's."""
    with Device(volume.path) as device:
        ntfs = Ntfs(device, volume, deadline)
        for record in ntfs.records():
            # Of a file's records, only the first has its own times.
            if record.number in numbers and record.times and record == ntfs.record(record.number):
                created_s = max(times.created_s for times in record.times)
                changed_s = max(times.changed_s for times in record.times)
                own = FileTimes(record.times[0].modified_s, changed_s, created_s)
                yield record.number, Dates((own,))
