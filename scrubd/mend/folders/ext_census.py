"""Every inode and every name of an ext4 that is not mounted, to tell which files lack a name."""

import os
import re
import stat
import struct
import uuid
from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import cached_property, partial
from typing import NamedTuple

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import KIB, MIB
from scrubd.linux.fsmap import FileMap
from scrubd.linux.tools import ToolError
from scrubd.mend.folders.ext_blocks import BlockForm, DirEntry, crc32c, name_hash
from scrubd.mend.folders.ext_folder import DOTS, DamagedFolder, UnrebuildableError
from scrubd.mend.folders.matching import Item
from scrubd.mend.plan.reading import Reader
from scrubd.stack.answers import cut
from scrubd.stack.layers.ext4.debugfs import ROOT_INODE, Debugfs
from scrubd.stack.plan import RefusedError

# The mode, the low half of the size, the ctime, the mtime, the links, the flags, the map of its
# blocks, the generation, and the high half of the size. In a large inode, the times go on.
_INODE = struct.Struct("<H2xI4xii6xH4xI4x60sI4xI")
_MORE, _MORE_AT = struct.Struct("<H2xII"), 128
_ENCRYPTED, _HASHED, _HOLDS_ATTRIBUTE, _INLINE, _CASEFOLDED = 0x800, 0x1000, 2**21, 2**28, 2**30
_TYPES = (0, stat.S_IFREG, stat.S_IFDIR, stat.S_IFCHR, stat.S_IFBLK, stat.S_IFIFO, stat.S_IFSOCK,
          stat.S_IFLNK)  # fmt: skip
_BLOCK_BYTES_MAX = 32 * KIB  # beyond that, the length of an entry is stored in another way
_GROUP = re.compile(
    r"Group +(\d+):.*table at (\d+)\n.* (\d+) free inodes?,.*?(?:(\d+) unused .*)?\n"
)


class RawInode(NamedTuple):
    mode: int
    size_bytes: int
    modified_ns: int
    changed_ns: int
    links: int
    flags: int
    generation: int
    target: bytes  # of a link that is short enough to be kept here


class Census:
    """`listed` is all that is known to be damaged on the volume, and `owners` has its inodes."""

    def __init__(
        self, debugfs: Debugfs, reader: Reader, listed: RangeSet, owners: Collection[int]
    ) -> None:
        self.debugfs, self._reader, self._header = debugfs, reader, debugfs.header
        self._avoided = RangeSet.of(
            e.widened(reader.sector_bytes) for e in (*listed, *reader.traps)
        )
        if not reader.sector_bytes <= debugfs.block_bytes <= _BLOCK_BYTES_MAX:
            raise UnrebuildableError("scrubd cannot write blocks of its size")
        if self._header["Filesystem state"].startswith("not clean"):
            raise UnrebuildableError("its filesystem was not unmounted properly")
        self.inodes = dict(self._read_inodes())
        self._maps: dict[int, FileMap] = {}
        self.lost_blocks: dict[int, dict[int, Extent]] = {}  # by folder, and by number in it
        self.old_blocks: dict[Extent, bytes] = {}  # with zeros for what does not read
        self.failing: set[int] = set()  # the folders with a sector that does not read just now
        folders = {number for number, inode in self.inodes.items() if stat.S_ISDIR(inode.mode)}
        if any(self.inodes[number].flags & _ENCRYPTED for number in folders):
            raise UnrebuildableError("its filesystem has encrypted names, which cannot be counted")
        self.load_maps(folders.intersection(owners))
        hit = (n for n, its in self._maps.items() if any(listed.within(r.extent) for r in its.runs))
        self.damaged = {n: self._read_folder(n, listed) for n in sorted(hit)}
        self.parents = {n: folder.parent for n, folder in self.damaged.items() if folder.parent}
        self.entries: dict[int, dict[bytes, int]] = defaultdict(dict)  # by folder
        self.names: dict[int, list[tuple[int, bytes]]] = defaultdict(list)  # by inode
        self._list(sorted(folders - self.damaged.keys()))
        for number, folder in self.damaged.items():
            for entry in folder.sound:
                self.note(number, entry.name, entry.inode)

    def _read_inodes(self) -> Iterator[tuple[int, RawInode]]:
        """Yield those that a folder should name. As for e2fsck, one is in use if it has links."""
        per_group, first = int(self._header["Inodes per group"]), self.first_inode
        summary = self.debugfs.summary()
        size = int(found[1]) if (found := re.search(r"Inode size:\s+(\d+)", summary)) else _MORE_AT
        own = {int(n) for key, n in self._header.items() if re.match(r"(?!First).* inode$", key)}
        groups = [map(int, found.groups("0")) for found in _GROUP.finditer(summary)]
        if len(groups) * per_group != int(self._header["Inode count"]):
            raise UnrebuildableError("debugfs does not say where all of its inodes lie")
        for group, table, free, unused in groups:
            start = table * self.debugfs.block_bytes
            used = Extent(start, start + (per_group - unused) * size * (free < per_group))
            for piece in cut(used, MIB, start):
                if (data := self.read(piece)) is None:
                    raise UnrebuildableError("an inode table of its filesystem is damaged too")
                before = group * per_group + (piece.start - start) // size
                for number, at in enumerate(range(0, len(data), size), before + 1):
                    is_users = number == ROOT_INODE or (number >= first and number not in own)
                    if is_users and (inode := _parsed(data[at : at + size])):
                        yield number, inode

    @property
    def first_inode(self) -> int:
        """mkfs gives it to lost+found."""
        return int(self._header.get("First inode", 11))

    def read(self, extent: Extent) -> bytes | None:
        sectors = extent.widened(self._reader.sector_bytes)
        data = None if self._avoided.within(sectors) else self._reader.read(sectors)
        return data and data[slice(*extent.shifted(-sectors.start))]

    def load_maps(self, numbers: Collection[int]) -> None:
        wanted = set(numbers) - self._maps.keys()
        for number, inode in self.debugfs.inodes(wanted).items():
            runs = [use for use in inode.uses if use.content and not use.unwritten]
            self._maps[number] = FileMap(self.inodes[number].size_bytes, runs, 0, "")

    def file_map(self, number: int) -> FileMap:
        self.load_maps([number])
        return self._maps[number]

    def _read_folder(self, number: int, listed: RangeSet) -> DamagedFolder:
        inode, block_bytes = self.inodes[number], self.debugfs.block_bytes
        if inode.flags & _CASEFOLDED:
            raise UnrebuildableError("its names ignore case")
        runs = sorted(self._maps[number].runs, key=lambda run: run.offset_bytes)
        places = [block for run in runs for block in cut(run.extent, block_bytes)]
        if len(places) * block_bytes != inode.size_bytes:
            raise UnrebuildableError("the list of its blocks is damaged")
        lost = {at: place for at, place in enumerate(places) if listed.within(place)}
        blocks = []
        for at, place in enumerate(places):
            if at in lost:
                data, failed = self._reader.salvage(place)
                self.old_blocks[place] = bytes(data)
                if failed:
                    self.failing.add(number)
            if not (block := self.old_blocks.get(place) or self.read(place)):
                raise _unlisted()
            blocks.append(block)
        self.lost_blocks[number] = lost
        form = BlockForm(block_bytes, self._checksum_seed(number))
        if not inode.flags & _HASHED:
            return DamagedFolder(form, blocks, lost, None)
        if self._header.get("Default directory hash") != "half_md4":
            raise UnrebuildableError("its names are sorted by a hash that scrubd does not know")
        seed = uuid.UUID(self._header.get("Directory Hash Seed", "0" * 32)).bytes
        is_signed = "unsigned_directory_hash" not in self._header.get("Filesystem flags", "")
        return DamagedFolder(form, blocks, lost, partial(name_hash, seed=seed, is_signed=is_signed))

    def _has(self, feature: str) -> bool:
        return feature in self._header["Filesystem features"].split()

    def _checksum_seed(self, number: int) -> int | None:
        if not self._has("metadata_csum"):
            return None
        if self._has("metadata_csum_seed"):
            seed = int(self._header["Checksum seed"], 16)
        else:
            own = self._header["Filesystem UUID"].replace("<none>", "0" * 32)
            seed = crc32c(0xFFFFFFFF, uuid.UUID(own).bytes)
        return crc32c(seed, struct.pack("<II", number, self.inodes[number].generation))

    def _list(self, folders: list[int]) -> None:
        """A name that was missed would make its file seem to need one, and it would get two."""
        try:
            for folder, name, inode in self.debugfs.entries(folders):
                if (raw := os.fsencode(name)) == b"..":
                    self.parents[folder] = inode
                elif raw not in DOTS:
                    self.note(folder, raw, inode)
        except ToolError:
            raise _unlisted() from None

    def note(self, folder: int, name: bytes, inode: int) -> None:
        self.entries[folder][name] = inode
        self.names[inode].append((folder, name))

    def forget(self, folder: int, entry: DirEntry) -> None:
        del self.entries[folder][entry.name]
        self.names[entry.inode].remove((folder, entry.name))

    def lacking(self, number: int) -> int:
        """Return how many of its names are missing."""
        if number == ROOT_INODE or not (inode := self.inodes.get(number)):
            return 0
        links = 1 if stat.S_ISDIR(inode.mode) else inode.links
        return max(links - len(self.names.get(number, ())), 0)

    def lacks_folder(self, number: int) -> bool:
        """A folder has a link for each folder in it, and 1 in all if those are too many."""
        inner = (self.inodes.get(inode) for inode in self.entries[number].values())
        count = sum(stat.S_ISDIR(inode.mode) for inode in inner if inode)
        return self.inodes[number].links != 2 + count

    def type_of(self, number: int) -> int:
        kind = stat.S_IFMT(self.inodes[number].mode)
        return _TYPES.index(kind) if self._has("filetype") and kind in _TYPES else 0

    def paths_of(self, number: int, depth: int = 0) -> list[str]:
        if number == ROOT_INODE:
            return ["/"]
        return [
            os.path.join(above, os.fsdecode(name))
            for folder, name in self.names.get(number, ())
            if depth < 256  # a damaged filesystem may have a loop
            for above in self.paths_of(folder, depth + 1)
        ]


class InodeItem(Item):
    def __init__(self, census: Census, number: int) -> None:
        self._census, self.number, self._inode = census, number, census.inodes[number]
        super().__init__(*self._inode[:4])
        self.lacks_names = number in census.damaged

    @cached_property
    def _runs(self) -> list[tuple[Extent, int]]:
        """Each is a part of the file, and what to add for its place on the volume."""
        runs = self._census.file_map(self.number).runs
        shifts = ((run.extent, run.extent.start - run.offset_bytes) for run in runs)
        return [(extent.shifted(-shift_bytes), shift_bytes) for extent, shift_bytes in shifts]

    def read(self, extent: Extent) -> bytes | None:
        if self._inode.target:
            return self._inode.target[extent.start : extent.end]
        if self._inode.flags & _INLINE:
            return None
        data = bytearray(extent.length)
        for run, shift_bytes in self._runs:
            if (part := extent.clipped(run)).length:
                if (read := self._census.read(part.shifted(shift_bytes))) is None:
                    return None
                data[slice(*part.shifted(-extent.start))] = read
        return bytes(data)

    def children(self) -> dict[bytes, Item]:
        census = self._census
        named = census.entries.get(self.number, {}).items()
        return {name: InodeItem(census, inode) for name, inode in named if inode in census.inodes}


def _parsed(raw: bytes) -> RawInode | None:
    mode, low, changed_s, modified_s, links, flags, blocks, generation, high = _INODE.unpack_from(
        raw
    )
    if not links or flags & _HOLDS_ATTRIBUTE:
        return None
    has_more = len(raw) > _MORE_AT and _MORE.unpack_from(raw, _MORE_AT)[0] >= _MORE.size
    _, changed, modified = _MORE.unpack_from(raw, _MORE_AT) if has_more else (0, 0, 0)
    size_bytes = low | high << 32
    target = blocks[:size_bytes] if stat.S_ISLNK(mode) and size_bytes < len(blocks) else b""
    times = _in_ns(modified_s, modified), _in_ns(changed_s, changed)
    return RawInode(mode, size_bytes, *times, links, flags, generation, target)


def _in_ns(seconds: int, more: int) -> int:
    return (seconds + ((more & 3) << 32)) * 10**9 + (more >> 2)


def _unlisted() -> RefusedError:
    return RefusedError(
        "more of its filesystem's folders fail than scrubd knows of",
        "have scrubd verify read the disk, and run this again",
    )
