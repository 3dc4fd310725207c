"""Tells which names of a folder's backup belong to the files that have lost theirs.

A file gets the name of a copy that has its size and its contents, and the nearest mtime. Twins that
are the same in every byte may swap names, which loses nothing. A file that cannot be read in full
gets a name only if no other answer is possible. It only reads.
"""

import filecmp
import os
import stat
import zlib
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from operator import itemgetter
from pathlib import PurePosixPath
from typing import Literal, NamedTuple, TypeVar

from scrubd.core.ranges import Extent
from scrubd.core.units import KIB, MIB
from scrubd.mend.backup.tree import shared_end
from scrubd.stack.answers import cut

_BLOCK_BYTES = 4 * KIB
_COARSE_NS = 2 * 10**9  # to which FAT cuts an mtime
_FILES_SAMPLED = 16  # of a folder, to tell it from one with the same names

Key = TypeVar("Key")


class Item(ABC):
    """A file, folder or link, on the damaged filesystem or in the backup."""

    lacks_names = False  # it is a damaged folder itself

    def __init__(self, mode: int, size_bytes: int, modified_ns: int, changed_ns: int) -> None:
        self.mode, self.modified_ns, self.changed_ns = mode, modified_ns, changed_ns
        self.is_folder = stat.S_ISDIR(mode)
        self.size_bytes = 0 if self.is_folder else size_bytes

    @abstractmethod
    def read(self, extent: Extent) -> bytes | None:
        """Return a part of its contents, or of a link's target; None if any of that is lost."""

    @abstractmethod
    def children(self) -> Mapping[bytes, "Item"]:
        """Return those that can be named."""

    @property
    def shape(self) -> tuple[int, int]:
        return stat.S_IFMT(self.mode), self.size_bytes

    @cached_property
    def head(self) -> int | None:
        data = self.read(Extent(0, min(self.size_bytes, _BLOCK_BYTES))) if self.size_bytes else b""
        return None if data is None else zlib.crc32(data)

    def pieces(self, end_bytes: int) -> Iterator[tuple[Extent, bytes | None]]:
        for piece in cut(Extent(0, min(end_bytes, self.size_bytes)), MIB):
            if (data := self.read(piece)) is not None:
                yield piece, data
            else:
                yield from ((block, self.read(block)) for block in cut(piece, _BLOCK_BYTES))

    @cached_property
    def traits(self) -> set[object]:
        """Return what it would mostly keep through an edit."""
        if self.is_folder:
            children = sorted(self.children().items())
            sampled = islice(((n, c) for n, c in children if c.size_bytes), _FILES_SAMPLED)
            heads = {(name, "head", child.head) for name, child in sampled if child.head}
            return {*heads, *((name, child.shape) for name, child in children)}
        return {
            (piece.start + at, zlib.crc32(data[at : at + _BLOCK_BYTES]))
            for piece, data in self.pieces(MIB)
            if data
            for at in range(0, len(data), _BLOCK_BYTES)
            if any(data[at : at + _BLOCK_BYTES])
        }


class PathItem(Item):
    def __init__(self, path: bytes) -> None:
        status = os.lstat(path)
        super().__init__(status.st_mode, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        self.path, self.inode = path, status.st_ino

    def read(self, extent: Extent) -> bytes | None:
        with suppress(OSError):
            if stat.S_ISLNK(self.mode):
                return os.readlink(self.path)[extent.start : extent.end]
            with open(self.path, "rb", buffering=0) as file:
                return os.pread(file.fileno(), extent.length, extent.start)
        return None

    def children(self) -> dict[bytes, "PathItem"]:
        found = {}
        with suppress(OSError):
            for name in sorted(os.listdir(self.path)):
                with suppress(OSError):
                    found[name] = PathItem(os.path.join(self.path, name))
        return found


class SoughtFolder(NamedTuple):
    path: str  # from the top of its filesystem
    names: Collection[bytes]  # that it is known to have
    orphans: Collection[Item]  # that may be its files


def copies_of_folders(
    tree: str | None, sought: Mapping[Key, SoughtFolder], *, is_alone: bool
) -> dict[Key, PathItem | None]:
    """Return the surest first, so that no folder takes the files of another by that one's copy.

    Unless a folder `is_alone` in its damage, the nameless files do not show which copy is its own.
    """
    ranked = []
    for key, folder in sought.items():
        copy = copy_of_folder(tree, *folder) if tree else None
        if tree and copy and not (is_alone or any(_fit(copy, folder))):
            top = PathItem(os.fsencode(os.path.realpath(tree)))
            copy = next((one for one in (top, copy) if _shares_names(one, folder)), None)
        ranked.append((_fit(copy, folder) if copy else (0, 0), key, copy))
    return {key: copy for _, key, copy in sorted(ranked, key=itemgetter(0), reverse=True)}


def _shares_names(copy: PathItem, folder: SoughtFolder) -> bool:
    """A folder that has lost its name still says which one it is in, as no file does."""
    inner = [orphan for orphan in folder.orphans if orphan.is_folder]
    return any(_fit(copy, folder)) or bool(match(inner, copy.children()))


def _fit(copy: PathItem, folder: SoughtFolder) -> tuple[int, int]:
    """Return in how many names their paths end alike, and how many names both hold."""
    paths = (PurePosixPath(os.fsdecode(path)).parts[1:] for path in (copy.path, folder.path))
    return shared_end(*paths), len(copy.children().keys() & set(folder.names))


def copy_of_folder(
    tree: str, path: str, names: Collection[bytes], orphans: Collection[Item]
) -> PathItem | None:
    """Find a folder in a backup that may begin above it, at it, or above its filesystem's top."""
    top, parts = os.fsencode(os.path.realpath(tree)), PurePosixPath(path).parts[1:]
    sizes = {item.size_bytes for item in orphans} - {0}
    times = {item.modified_ns // _COARSE_NS for item in orphans if not item.size_bytes}

    def is_like_an_orphan(item: Item) -> bool:
        if item.size_bytes:
            return item.size_bytes in sizes
        return item.modified_ns // _COARSE_NS in times

    def likeness(folder: PathItem) -> int:
        children = folder.children().items()
        return sum((name in names) + is_like_an_orphan(item) for name, item in children)

    def candidates() -> Iterator[list[bytes]]:
        tails = [os.fsencode("/".join(parts[n:])) for n in range(len(parts))]
        yield [*(os.path.join(top, tail) for tail in tails), top]
        ending = b"/" + tails[-1] if tails else b""
        yield sorted(inner for inner, _, _ in os.walk(top) if inner.endswith(ending))

    best, score = None, 0
    for paths in candidates():
        for folder in (PathItem(os.path.realpath(one)) for one in paths if os.path.isdir(one)):
            if (its_score := likeness(folder)) > score:
                best, score = folder, its_score
        if 2 * score > len(names) + len(orphans):
            break  # which spares a walk through all of the backup
    return best


def may_be_renamed(orphan: Item, copy: Item, folder_modified_ns: int, folder_copy: Item) -> bool:
    """A new name moves the ctime of the file, and the mtime of its folder."""
    is_cut = folder_copy.modified_ns % 10**9 == 0
    is_same = abs(folder_modified_ns - folder_copy.modified_ns) < (_COARSE_NS if is_cut else 1000)
    return not is_same and orphan.changed_ns > copy.changed_ns + _COARSE_NS


def match(orphans: Sequence[Item], copies: Mapping[bytes, PathItem]) -> dict[bytes, Item]:
    """Return the orphan for each name that has one. One that lacks two names is given twice."""
    matcher = _Matcher(orphans, copies)
    for within_ns in (0, _COARSE_NS, None):
        while matcher.take_same(within_ns):
            pass  # each name that is taken may leave another file only one
    matcher.take_edited()
    return matcher.found


class _Matcher:
    def __init__(self, orphans: Sequence[Item], copies: Mapping[bytes, PathItem]) -> None:
        self.found: dict[bytes, Item] = {}
        self._wanted, self._copies = Counter(orphans), copies
        self._undecided: set[Item] = set()
        shapes = {orphan.shape for orphan in orphans}
        self._alike: dict[object, list[bytes]] = defaultdict(list)
        for name, copy in copies.items():
            if copy.shape in shapes:
                for head in {copy.head, None}:
                    self._alike[copy.shape, head].append(name)

    def _give(self, name: bytes, orphan: Item) -> None:
        self.found[name] = orphan
        self._wanted[orphan] -= 1

    def _candidates(self, orphan: Item, within_ns: int | None) -> list[bytes]:
        ranked = []
        for name in self._alike[orphan.shape, orphan.head]:
            apart_ns = abs((copy := self._copies[name]).modified_ns - orphan.modified_ns)
            if name not in self.found and (within_ns is None or apart_ns <= within_ns):
                ranked.append((copy.mode != orphan.mode, apart_ns, name))
        return [name for _, _, name in sorted(ranked)]

    def take_same(self, within_ns: int | None) -> bool:
        """Without an mtime to go by, something must be there to compare. Say if any was named."""
        before = len(self.found)
        partly: dict[Item, list[bytes]] = defaultdict(list)
        for orphan in +self._wanted:
            for name in self._candidates(orphan, within_ns):
                likeness = _compare(orphan, self._copies[name])
                if likeness == "same":
                    self._give(name, orphan)
                elif likeness == "partly" or (likeness == "unknown" and within_ns is not None):
                    partly[orphan].append(name)
                if not self._wanted[orphan]:
                    break
        free = {one: [n for n in names if n not in self.found] for one, names in partly.items()}
        known = {name for one, names in free.items() if one.traits for name in names}
        free = {o: [n for n in names if o.traits or n not in known] for o, names in free.items()}
        claims = Counter(name for names in free.values() for name in names)
        for orphan, names in free.items():
            if not (names and self._wanted[orphan]):
                continue
            first, *others = (self._copies[name].path for name in names)
            are_twins = all(filecmp.cmp(first, other, shallow=False) for other in others)
            if not are_twins or max(claims[name] for name in names) > len(names):
                self._undecided.add(orphan)
                continue
            for name in [name for name in names if name not in self.found][: self._wanted[orphan]]:
                self._give(name, orphan)
        return len(self.found) > before

    def take_edited(self) -> None:
        """Pair two that are mostly the same, if neither is so with any other."""
        orphans = [one for one in +self._wanted if not stat.S_ISLNK(one.mode)]
        holders: dict[object, list[bytes]] = defaultdict(list)
        for name, copy in self._copies.items() if orphans else ():
            for trait in copy.traits if name not in self.found else ():
                holders[trait].append(name)
        pairs = [
            (name, orphan)
            for orphan in orphans
            for name, shared in Counter(n for t in orphan.traits for n in holders[t]).items()
            if 2 * shared > max(len(orphan.traits), len(self._copies[name].traits))
            and orphan.shape[0] == self._copies[name].shape[0]
        ]
        pairings = Counter[object](one for pair in pairs for one in pair)
        for name, orphan in pairs:
            if pairings[name] == pairings[orphan] == 1 and orphan not in self._undecided:
                self._give(name, orphan)


def _compare(orphan: Item, copy: Item) -> Literal["same", "partly", "unknown", "differs"]:
    """A folder is never known to be the same, since its files are only sampled."""
    if orphan.is_folder:
        if not orphan.traits:
            return "unknown" if orphan.lacks_names else "differs" if copy.traits else "same"
        return "partly" if orphan.traits <= copy.traits else "differs"
    is_whole, has_match = True, False
    for piece, data in orphan.pieces(orphan.size_bytes):
        if data is None:
            is_whole = False
        elif data != copy.read(piece):
            return "differs"
        else:
            has_match = has_match or any(data)
    return "same" if is_whole else "partly" if has_match else "unknown"
