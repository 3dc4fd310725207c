"""Finds the damaged files' copies in the folder that `--from` names.

The folder may mirror the filesystem's top, the path at which that is mounted, or one of its
folders. So a copy is a file whose path ends like the damaged one's. Many files have the same name,
so the disk's own tree is listed too: a copy belongs to the file whose path ends most like its own,
and then to the one whose neighbours it has.
"""

import os
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from itertools import groupby, takewhile
from pathlib import PurePosixPath
from typing import NamedTuple

from scrubd.core.errors import UsageError, describe
from scrubd.linux.block import block_at, reach
from scrubd.linux.discovery.mount_points import below, blocks_of
from scrubd.linux.mounts import Mount, mount_of, read_mounts

_DEPTH_MAX, _FOLDERS_MAX = 6, 5000  # of the search for a mirror that lies deeper in the tree
_COPIES_MAX = 8  # of one file, as in a tree of snapshots

Parts = tuple[str, ...]


def _parts(path: str) -> Parts:
    return tuple(filter(None, path.split("/")))


def shared_end(one: Parts, other: Parts) -> int:
    """Return in how many names the two end alike."""
    pairs = zip(reversed(one), reversed(other), strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))


class Namesakes:
    """The files of a filesystem that have the name of a damaged one, and their folders' names."""

    def __init__(self, paths: Iterable[str], wanted: set[str]) -> None:
        """`paths` are all of the filesystem's, those of a folder in a row."""
        self.neighbours: dict[Parts, set[str]] = defaultdict(set)
        self.ending_in: dict[Parts, list[Parts]] = defaultdict(list)
        for folder, alike in groupby(paths, os.path.dirname):
            names = set(map(os.path.basename, alike))
            for name in names & wanted:
                path = (*_parts(folder), name)
                for start in range(len(path)):
                    self.ending_in[path[start:]].append(path)
            if not names.isdisjoint(wanted):
                self.neighbours[_parts(folder)] |= names


class FoundCopies(NamedTuple):
    paths: list[str]  # the likeliest first
    doubt: str = ""  # why a file that has the name is not among them
    doubted: str | None = None  # that file, if only the owner can tell whose copy it is


class BackupTree:
    def __init__(self, path: str, disk: str) -> None:
        """What lies on the damaged `disk` is no backup, and may be the very file."""
        self.path, self._top, self._disk = path, os.path.realpath(path), block_at(disk)
        self._mounts = read_mounts()
        self._listing = cache(_listing)
        self._rests_on_disk = cache(self._mount_rests_on_disk)
        self._folders_with = cache(self._search_for)
        self._overlap = cache(self._count_overlap)
        if self._is_on_disk(self._top):
            raise UsageError(
                f"{path} lies on the damaged disk itself, so it is no backup",
                "give --from a folder on another disk",
            )
        try:
            os.listdir(path)
        except OSError as error:
            hint = "give --from a folder with copies of the damaged files"
            raise UsageError(f"cannot read {path}: {describe(error)}", hint) from None

    def inner_path(self, path: str) -> str:
        """Return a mounted file's path from the top of its filesystem."""
        mount = mount_of(path, self._mounts)
        return str(PurePosixPath(mount.root, os.path.relpath(path, mount.point))) if mount else path

    def copies_of(self, paths: list[str], inner_paths: list[str], others: Namesakes) -> FoundCopies:
        """The paths are one file's: those that lead to it now, and those from the top."""
        own, refusal = list(map(_parts, inner_paths)), FoundCopies([])
        found: dict[str, str] = {}
        for copy, inner in self._candidates(list(map(_parts, paths)), own, others):
            real = os.path.realpath(copy)
            if self._is_on_disk(real):
                refusal = FoundCopies([], f"{copy} leads to the damaged disk itself")
            elif os.path.basename(real) != inner[-1]:
                refusal = FoundCopies([], f"{copy} is a link to another file", copy)
            elif rival := self._rival(real, inner, own, others):
                refusal = FoundCopies([], f"{copy} may be the copy of /{'/'.join(rival)}", copy)
            else:
                found.setdefault(real, copy)
        return FoundCopies(list(found.values())[:_COPIES_MAX]) if found else refusal

    def _candidates(
        self, paths: list[Parts], own: list[Parts], others: Namesakes
    ) -> list[tuple[str, Parts]]:
        """Return the files that may be copies, each with the path of which it would be one."""
        ends = [(end, inner) for inner in own for end in self._ends(inner, paths)]
        near = [(os.path.join(self.path, *end), inner) for end, inner in ends]
        if found := [(copy, inner) for copy, inner in near if os.path.isfile(copy)]:
            return found
        deep = [(copy, inner) for inner in own for copy in self._deeper(inner, others)]
        return sorted(deep, key=lambda pair: -os.path.getmtime(pair[0]))

    def _ends(self, inner: Parts, paths: list[Parts]) -> Iterator[Parts]:
        """Yield the ways in which a path may go on from the tree's top, the longest first."""
        top = self._listing(self._top)
        for path in paths:
            if shared := shared_end(path, inner):
                yield from (path[start:] for start in range(len(path) - shared))
        # Once the tree has one of the file's folders, a shorter end would be another folder's.
        for start, name in enumerate(inner):
            if name in top:
                yield inner[start:]
                return

    def _deeper(self, inner: Parts, others: Namesakes) -> Iterator[str]:
        """Yield the copies in mirrors of the whole filesystem, such as TREE/daily.0/srv/data."""
        if inner[0] in self._listing(self._top):
            return
        for folder in self._folders_with(inner[0]):
            # A name alone says too little, so such a folder must be more like the top than ours.
            least = 0 if inner[1:] else max(1, self._overlap(self._top, (), others))
            is_alike = not least or self._overlap(folder, (), others) > least
            if is_alike and os.path.isfile(copy := os.path.join(folder, *inner)):
                yield copy

    def _rival(self, real: str, inner: Parts, own: list[Parts], others: Namesakes) -> Parts | None:
        """Return another file of the disk that the copy fits as well, or better."""
        copy, folder = _parts(real), os.path.dirname(real)

        def fit(path: Parts) -> tuple[int, int, bool]:
            shared = shared_end(path, copy)
            return shared, self._overlap(folder, path[:-1], others), shared == len(path)

        best = max(map(fit, own))
        for path in others.ending_in.get(copy[-best[0] :], ()):
            if path in own or fit(path) < best:
                continue
            # One that has its own copy, in the mirror that has this one, lays no claim to it.
            its_own = os.path.join("/", *copy[: -len(inner)], *path)
            is_mirror = copy[-len(inner) :] == inner
            if not (is_mirror and os.path.isfile(its_own) and os.path.realpath(its_own) != real):
                return path
        return None

    def _count_overlap(self, folder: str, on_disk: Parts, others: Namesakes) -> int:
        """Return how many names a folder of the tree shares with one of the disk."""
        return len(others.neighbours[on_disk] & self._listing(folder).keys())

    def _search_for(self, name: str) -> list[str]:
        return [folder for folder in self._upper_folders if name in self._listing(folder)]

    @cached_property
    def _upper_folders(self) -> list[str]:
        found: list[str] = []
        waiting = deque([(self._top, 0)])
        while waiting and len(found) < _FOLDERS_MAX:
            folder, depth = waiting.popleft()
            if not self._is_on_disk(folder):
                found.append(folder)
                names = self._listing(folder).items() if depth < _DEPTH_MAX else ()
                waiting += ((os.path.join(folder, n), depth + 1) for n, is_dir in names if is_dir)
        return found

    def _is_on_disk(self, real: str) -> bool:
        mount = mount_of(real, self._mounts)
        return bool(mount and self._rests_on_disk(mount))

    def _mount_rests_on_disk(self, mount: Mount) -> bool:
        return self._disk is not None and self._disk.whole in reach(blocks_of(mount), below)


def _listing(folder: str) -> dict[str, bool]:
    """Return its names, and whether each is a folder. What cannot be read holds no copy."""
    with suppress(OSError), os.scandir(folder) as entries:
        return dict(sorted((one.name, one.is_dir(follow_symlinks=False)) for one in entries))
    return {}
