"""The answers that all filesystems give alike."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.proof import Check
from scrubd.core.ranges import Extent
from scrubd.core.text import shell_word
from scrubd.linux.fsmap import Ownership
from scrubd.linux.mounts import Mounted, read_mounts
from scrubd.linux.volume import Volume
from scrubd.stack.answers import Answer, Vacancy
from scrubd.stack.free_space import IN_GOOD_ORDER, LISTED_AS_FREE, unclean, vacant

_NO_REPLAY = re.compile(r"(^|,)(norecovery|nologreplay|usebackuproot|rescue=)")
_CHECKS = {"xfs": "unmount it and run xfs_repair", "btrfs": "run btrfs scrub start"}


class TooLargeError(ScrubdError):
    def __init__(self) -> None:
        super().__init__("it is larger than its device", "if that is part of an array, start it")


class Names(NamedTuple):
    paths: Sequence[str] = ()
    unmounted_paths: Sequence[str] = ()
    is_folder: bool = False


def mounts_of(volume: Volume) -> Mounted:
    return Mounted(volume.number, read_mounts())


def placed(inner_paths: Iterable[str], mounted: Mounted, is_folder: bool = False) -> Names:
    """Turn paths from the top of a filesystem into ones that work, as far as mounts allow."""
    shown = {path: mounted.shown_at(path) for path in inner_paths}
    hidden = [inner for inner, path in shown.items() if path is None]
    return Names(list(filter(None, shown.values())), hidden, is_folder)


def state_of_mount(mounted: Mounted) -> Check:
    """The kernel replays a journal when it mounts, unless it is told not to."""
    if any(_NO_REPLAY.search(mount.filesystem_options) for mount in mounted.mounts):
        cause = "it is mounted without the changes in its journal"
        return unclean(cause, "unmount it, and ask again")
    return IN_GOOD_ORDER


def check_advice(layer: str) -> str:
    advice = "back up the filesystem, then " + _CHECKS.get(layer, "unmount it and run e2fsck -f")
    warning = ". That can remove files, or move them to lost+found without their names"
    return advice + warning * (layer != "btrfs")


def unmounting(volume: Volume, command: str) -> str:
    """Return a command that first unmounts the volume, the innermost of its mounts first."""
    points = sorted({mount.point for mount in mounts_of(volume).mounts}, reverse=True)
    return f"umount {' '.join(map(shell_word, points))} && {command}" if points else command


def metadata_answer(volume: Volume, layer: str, extent: Extent, part: str) -> Answer:
    what = f"{part} of the {layer} on {volume.label}"
    return Answer(extent, layer, "metadata", what, check_advice(layer))


def free_answers(
    volume: Volume,
    layer: str,
    extents: Iterable[Extent],
    clean: Check,
    *,
    allocatable: bool = False,
) -> Iterator[Answer]:
    """Answer for what the filesystem lists as free. `clean` is whether that list can be trusted."""
    what = f"free space of the {layer} on {volume.label}"
    for answer in vacant(extents, layer, what, Vacancy(clean, LISTED_AS_FREE)):
        yield replace(answer, allocatable=allocatable)


def file_answer(
    volume: Volume, layer: str, use: Ownership, owners: Sequence[Names], clean: Check
) -> Answer:
    """Answer for an extent that one file uses, or that several share."""
    paths = tuple(sorted({path for names in owners for path in names.paths}))
    hidden = tuple(sorted({path for names in owners for path in names.unmounted_paths}))
    if not paths and not hidden:
        what = f"inode {use.inode} of the {layer} on {volume.label}, for which no name was found"
        advice = (
            "it may be in a damaged folder, encrypted, deleted or under a mount; search with "
            "find -xdev -inum"
        )
        return Answer(use.extent, layer, "unknown", what, advice, owner=use.inode)
    name = paths[0] if paths else f"{hidden[0]} on {volume.label}"
    if use.unwritten:
        what = f"space kept for {name} that holds no data yet"
        return next(vacant([use.extent], layer, what, Vacancy(clean, LISTED_AS_FREE)))
    if use.content and not owners[0].is_folder:
        return Answer(use.extent, layer, "file", name, None, paths, hidden, inode=use.inode)
    what = f"the folder {name}" if owners[0].is_folder else f"the metadata of {name}"
    answer = Answer(use.extent, layer, "metadata", what, check_advice(layer), paths, hidden)
    return (
        replace(answer, owner=use.inode, is_folder=use.content) if owners[0].is_folder else answer
    )


def file_answers(
    volume: Volume, layer: str, uses: Sequence[Ownership], names: Mapping[int, Names], clean: Check
) -> Iterator[Answer]:
    """Answer for uses that may overlap, as those of files with shared blocks do."""
    edges = sorted({edge for use in uses for edge in use.extent})
    waiting, active = sorted(uses, key=lambda use: use.extent, reverse=True), list[Ownership]()
    for extent in map(Extent, edges, edges[1:]):
        while waiting and waiting[-1].extent.start <= extent.start:
            active.append(waiting.pop())
        if active := [use for use in active if use.extent.end > extent.start]:
            owners = [names[use.inode] for use in active if use.inode and use.inode in names]
            yield file_answer(volume, layer, active[0]._replace(extent=extent), owners, clean)
