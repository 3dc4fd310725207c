"""When the files that a search has found were last modified, mounted or not."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress

from scrubd.core.container import in_container, mount_flag
from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import batches
from scrubd.linux.conditions import is_mounted_anywhere
from scrubd.linux.volume import Volume
from scrubd.policy.differences import FileTimes
from scrubd.stack.content import layer_called
from scrubd.stack.files import mounts_of
from scrubd.stack.location import Location
from scrubd.stack.queries import TimeLimit, ask
from scrubd.stack.trail import Trail

_PATHS_PER_RUN = 128
_STATTED = re.compile(r"(\S+) (\S+) (\S+) ([^\0]*)\0")

Dates = tuple[FileTimes, ...]  # none if they are not known


def dates_of(locations: Sequence[Location], deadline: TimeLimit) -> list[Dates]:
    """The kernel is asked where it can be, since it may not have stored the newest times yet."""
    answers = [location.trail.answer for location in locations]
    live = _ask_kernel({p for one in answers if one.kind == "file" for p in one.paths}, deadline)
    wanted: dict[tuple[Volume, str], set[int]] = defaultdict(set)
    for location, answer in zip(locations, answers, strict=True):
        if answer.inode and (not answer.paths or layer_called(answer.layer).mount_hides_times):
            wanted[location.trail.volume, answer.layer].add(answer.inode)
    stored: dict[Volume, dict[int, Dates]] = defaultdict(dict)
    for (volume, layer), inodes in wanted.items():
        with suppress(ScrubdError, OSError, ValueError, LookupError):  # they stay unknown
            stored[volume] = _ask_disk(volume, layer, inodes, deadline)

    def dates(location: Location) -> Dates:
        answer = location.trail.answer
        on_disk = stored[location.trail.volume].get(answer.inode or 0, ())
        if not answer.paths or not live.keys() >= set(answer.paths):
            return on_disk
        times = [live[path] for path in answer.paths]
        if answer.born_s:
            times = [one._replace(created_s=answer.born_s) for one in times]
        for known in on_disk:
            times = [FileTimes(*map(max, one, known)) for one in times]
        return tuple(times)

    return list(map(dates, locations))


def why_times_lag(trail: Trail) -> str:
    """Say why a file may be newer than its times on the disk: with lazytime, by a day."""
    answer, block = trail.answer, trail.volume.block
    is_out_of_reach = in_container() and answer.kind == "file" and not answer.paths
    if not (is_out_of_reach and block and is_mounted_anywhere(block)):
        return ""
    return f"the container cannot see when the host last changed the file without {mount_flag()}"


def made_at_s(volume: Volume, layer: str, deadline: TimeLimit) -> float | None:
    """Return when a filesystem was made, which is the birth time of its top folder."""
    times: Sequence[FileTimes] = ()
    with suppress(ScrubdError, OSError, ValueError, LookupError):
        own, top = layer_called(layer), mounts_of(volume).shown_at("/")
        if top and not own.mount_hides_times:
            times = list(_ask_kernel([top], deadline).values())
        elif own.top_folder:
            root = own.top_folder(volume, deadline)
            times = _ask_disk(volume, layer, [root], deadline)[root]
    return times[0].created_s if times else None


def born_at_s(paths: Collection[str], deadline: TimeLimit) -> dict[str, float]:
    """Return when these files were made, as far as their filesystems say."""
    real = {path: os.path.realpath(path) for path in paths}
    found: dict[str, FileTimes] = {}
    with suppress(ScrubdError, ValueError):
        found = _ask_kernel(set(real.values()), deadline)
    return {path: found[one].created_s for path, one in real.items() if one in found}


def _ask_kernel(paths: Collection[str], deadline: TimeLimit) -> dict[str, FileTimes]:
    """Python does not give a file's birth time, by which a copy is told from a renamed file."""
    found = {}
    for batch in batches(sorted(paths), _PATHS_PER_RUN):
        argv = ["stat", r"--printf=%.9Y %.9Z %.9W %n\0", *batch]
        listing = os.fsdecode(ask(argv, deadline, good_codes=(0, 1)).stdout)
        for *times, path in _STATTED.findall(listing):
            found[path] = FileTimes(*map(float, times))
    return found


def _ask_disk(
    volume: Volume, layer: str, inodes: Collection[int], deadline: TimeLimit
) -> dict[int, Dates]:
    ask_layer = layer_called(layer).times
    found = ask_layer(volume, inodes, deadline) if ask_layer else {}
    return {inode: (times,) for inode, times in found.items()}
