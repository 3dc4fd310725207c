"""Keeps a damaged folder's names in the state, before an unmount or a check can take them."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet, round_up
from scrubd.core.units import KIB
from scrubd.mend.folders.ext_blocks import entries_in
from scrubd.mend.folders.ext_folder import DOTS
from scrubd.mend.plan.groups import Group
from scrubd.mend.plan.subject import Subject
from scrubd.stack.answers import cut
from scrubd.stack.content import layer_called
from scrubd.stack.files import mounts_of
from scrubd.stack.layers.ext4.debugfs import Debugfs
from scrubd.stack.layers.ext4.layer import EXT
from scrubd.stack.location import TIME_LIMIT_S
from scrubd.stack.queries import TimeLimit
from scrubd.store.folder import make_state_dir
from scrubd.store.notes import read_note, write_note

_FOLDERS_MAX = 100
_ROUNDING_S = 1e-5
_XFS_BLOCK_BYTES = 4 * KIB  # a folder's block is a multiple of this


class SavedFolder(NamedTuple):
    inode: int
    path: str  # from the top of its filesystem
    modified_s: float  # its names are those of this mtime
    edges: list[int]  # of its damaged places on the disk
    names: dict[str, int]  # each with its inode
    mount_point: str | None

    def lies_at(self, extents: list[Extent]) -> bool:
        return any(map(RangeSet(self.edges).within, extents))

    def is_as_of(self, inode: int, modified_s: float) -> bool:
        return self.inode == inode and abs(self.modified_s - modified_s) < _ROUNDING_S


class SavedFolders:
    def __init__(self, subject: Subject) -> None:
        self._subject, self._state_dir = subject, subject.config.state_dir
        self._path = Path(self._state_dir, "mend", f"{subject.disk.id}.folders")

    def all(self) -> list[SavedFolder]:
        return read_note(self._path, list[SavedFolder]) or []

    def at(self, extents: list[Extent]) -> SavedFolder | None:
        return next((one for one in self.all() if one.lies_at(extents)), None)

    def drop(self, extents: list[Extent]) -> None:
        if self.at(extents):
            self._store(self._others(extents))

    def drop_unless_of(self, owner: int | None, extents: list[Extent]) -> None:
        """A folder that lay there before must not be taken for what is given up there now."""
        if (folder := self.at(extents)) and folder.inode != owner:
            self.drop(extents)

    def _others(self, extents: list[Extent]) -> list[SavedFolder]:
        return [one for one in self.all() if not one.lies_at(extents)]

    def _store(self, folders: list[SavedFolder]) -> None:
        make_state_dir(self._state_dir)
        self._path.parent.mkdir(mode=0o700, exist_ok=True)
        write_note(self._path, folders[:_FOLDERS_MAX])

    def save(self, group: Group) -> SavedFolder:
        """Add what can be read now to what an earlier run has saved."""
        folder = described(group)
        with suppress(ScrubdError, OSError):
            for name, inode in _names(group, folder.inode):
                if name not in DOTS:
                    folder.names[os.fsdecode(name)] = inode
        if (before := self.at(group.extents)) and before.is_as_of(folder.inode, folder.modified_s):
            folder = folder._replace(
                names=folder.names | before.names,
                edges=RangeSet.of([*RangeSet(before.edges), *group.extents]).edges,
                mount_point=folder.mount_point or before.mount_point,
            )
        self._store([folder, *self._others(group.extents)])
        return folder


def described(group: Group) -> SavedFolder:
    """Return the folder that lies at a group's places, without its names."""
    answer, volume = group.trails[0].answer, group.trails[0].volume
    assert answer.owner
    path = group.location.paths[0]
    if answer.paths:
        path = mounts_of(volume).inner_path(path) or path
    if answer.paths and group.layer not in EXT:
        modified_s = os.lstat(answer.paths[0]).st_mtime
    else:
        times_of = layer_called(group.layer).times
        times = times_of(volume, [answer.owner], TimeLimit(TIME_LIMIT_S)) if times_of else {}
        modified_s = times[answer.owner].modified_s if times else 0.0
    edges, point = RangeSet.of(group.extents).edges, group.mount.point if group.mount else None
    return SavedFolder(answer.owner, path, modified_s, edges, {}, point)


def _names(group: Group, inode: int) -> Iterator[tuple[bytes, int]]:
    if group.layer in EXT:
        debugfs = Debugfs(group.trails[0].volume, TimeLimit(TIME_LIMIT_S))
        if not any(one.is_encrypted for one in debugfs.inodes([inode]).values()):
            for block in _ext_blocks(group, debugfs):
                yield from ((entry.name, entry.inode) for entry, _ in entries_in(block))
    elif group.mount:
        with os.scandir(os.fsencode(group.location.paths[0])) as entries:
            yield from ((entry.name, entry.inode()) for entry in entries)
    else:
        for block in _salvaged(group, _XFS_BLOCK_BYTES):
            yield from xfs_names_in(block)


def _blocks_of(group: Group, block_bytes: int) -> list[Extent]:
    runs = RangeSet.of(place.on_volume.widened(block_bytes) for place in group.places)
    return [block for run in runs for block in cut(run, block_bytes)]


def _ext_blocks(group: Group, debugfs: Debugfs) -> Iterator[bytes]:
    """debugfs reads through the cache of a mounted filesystem, which the kernel is not told of."""
    if not group.mount:
        yield from _salvaged(group, debugfs.block_bytes)
        return
    for block in _blocks_of(group, debugfs.block_bytes):
        with suppress(ScrubdError):
            yield from debugfs.dumps("block_dump {}", [block.start // debugfs.block_bytes])


def _salvaged(group: Group, block_bytes: int) -> Iterator[bytes]:
    with group.subject.reader(group.trails[0].volume) as reader:
        for block in _blocks_of(group, block_bytes) if reader.sector_bytes < block_bytes else ():
            yield bytes(reader.salvage(block)[0])


def xfs_names_in(block: bytes) -> Iterator[tuple[bytes, int]]:
    """An entry is its inode, its name and its type, and it ends with its own offset.

    Unused room begins with two bytes of 0xFF and its length. The sectors that are lost are zeros.
    """
    at = 0
    while at + 16 <= len(block):
        inode, name = int.from_bytes(block[at : at + 8]), block[at + 9 :][: block[at + 8]]
        end = round_up(at + 12 + len(name), 8)
        has_tag = end <= len(block) and int.from_bytes(block[end - 2 : end]) % len(block) == at
        is_entry = has_tag and 0 < inode < 2**56 and re.fullmatch(rb"[^\0/]+", name)
        if is_entry:
            yield name, inode
        elif block.startswith(b"\xff\xff", at):
            end = at + max(round_up(int.from_bytes(block[at + 2 : at + 4]), 8), 8)
        else:
            end = at + 8
        at = end
