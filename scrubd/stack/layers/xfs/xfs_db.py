"""Asks xfsprogs about an XFS that is not mounted, and only reads."""

import os
import re
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from scrubd.core.ranges import Extent, batches
from scrubd.linux.fsmap import FileMap, Ownership
from scrubd.linux.tools import ToolError
from scrubd.linux.volume import Volume
from scrubd.stack.queries import NotStartedError, TimeLimit, ask, complaint

_INODES_PER_RUN = 1024
_SUPERBLOCK = (
    "rootino blocksize sectsize agblocks agblklog inopblog dblocks rblocks logstart logblocks"
)
_HEADER_SECTORS = 4  # at the start of each allocation group
_ENTRY = re.compile(rb"\d+ +(\d+) +(\w+) +0x\w+ +(\d+) ")
_RUN = re.compile(rb"(?m)^data offset (\d+) startblock \d+ \((\d+)/(\d+)\) count (\d+) flag (\d)$")
_FREE = re.compile(rb"(?m)^ +(\d+) +(\d+) +(\d+)$")
_CHILDREN = re.compile(rb"(?m)^[\w.]*ptrs\[[-\d]+\] = (.*)$")  # of a tree's node

BlockCheck = Callable[[Collection[Extent]], None]  # may raise, so that they are not read


class FolderEntry(NamedTuple):
    path: str
    inode: int
    is_folder: bool


class XfsDb:
    def __init__(self, volume: Volume, deadline: TimeLimit) -> None:
        if volume.base_bytes:
            raise ToolError("xfs_db cannot start at an offset", "attach the image with losetup -P")
        self._path, self._deadline = volume.path, deadline
        self.trouble: str | None = None  # xfs_db goes on after an error, with a part of the answer
        fields = _fields(self._run(["sb 0", f"print {_SUPERBLOCK}"]))
        self._superblock = {name: int(fields[name]) for name in _SUPERBLOCK.split()}
        if self._superblock["rblocks"] or not self._superblock["logstart"]:
            raise NotStartedError("a part of it is on another device")
        self.block_bytes = self._superblock["blocksize"]
        self.size_bytes = self._superblock["dblocks"] * self.block_bytes
        self._group_bytes = self._superblock["agblocks"] * self.block_bytes

    def _run(self, commands: Sequence[str]) -> bytes:
        script = "\n".join([*commands, ""]).encode()
        codes = (0, 1) if "ls" in commands else (0,)  # an unreadable folder costs only its names
        result = ask(["xfs_db", "-r", self._path], self._deadline, script, codes)
        if result.stderr.strip():
            self.trouble = complaint(result)
        return result.stdout

    def _blocks(self, group: int, first: int, count: int) -> Extent:
        start = group * self._group_bytes + first * self.block_bytes
        return Extent(start, start + count * self.block_bytes)

    def _block(self, number: int, count: int = 1) -> Extent:
        """`number` holds the allocation group in its high bits."""
        group, first = divmod(number, 1 << self._superblock["agblklog"])
        return self._blocks(group, first, count)

    def inode_block(self, inode: int) -> Extent:
        return self._block(inode >> self._superblock["inopblog"])

    def is_clean(self) -> bool:
        """Say whether it was unmounted in good order, so that its journal holds nothing."""
        # Of a journal that is not clean, -t goes on to print every record.
        return b"state: <CLEAN>" in ask(["xfs_logprint", "-t", self._path], self._deadline).stdout

    @property
    def has_own_journal(self) -> bool:
        return self._superblock["logstart"] != 0

    def fixed_metadata(self) -> Iterator[tuple[Extent, str]]:
        yield (
            self._block(self._superblock["logstart"], self._superblock["logblocks"]),
            "the journal",
        )
        header_bytes = _HEADER_SECTORS * self._superblock["sectsize"]
        for start in range(0, self.size_bytes, self._group_bytes):
            yield Extent(start, start + header_bytes), "a superblock"

    def free(self, extents: Sequence[Extent]) -> Iterator[Extent]:
        """Yield the free space of the allocation groups that the extents touch."""
        for group in self._groups(extents):
            for row in _FREE.findall(self._run([f"freesp -d -a {group}"])):
                yield self._blocks(*map(int, row))

    def _groups(self, extents: Sequence[Extent]) -> list[int]:
        size = self._group_bytes
        return sorted({n for a, b in extents for n in range(a // size, (b - 1) // size + 1)})

    def follow_free_space_trees(self, extents: Sequence[Extent], check: BlockCheck) -> None:
        """Show `check` the blocks that `free` would read, each before it is read."""
        for group in self._groups(extents):
            root = int(_fields(self._run([f"agf {group}", "print bnoroot"]))["bnoroot"])
            self._follow([root], "bnobt", check, base=group << self._superblock["agblklog"])

    def follow_file_trees(self, inodes: Collection[int], check: BlockCheck) -> None:
        """The same for the trees that list where files of many pieces lie."""
        answers = self._of_each(inodes, "print u3.bmbt.ptrs", "print u.bmbt.ptrs")
        self._follow([n for _, answer in answers for n in _children(answer)], "bmapbtd", check)

    def _follow(self, blocks: list[int], kind: str, check: BlockCheck, base: int = 0) -> None:
        seen: set[int] = set()  # a damaged tree may have a loop
        while numbers := {base + block for block in blocks} - seen:
            seen |= numbers
            check([self._block(number) for number in numbers])
            script = [
                line for n in numbers for line in (f"fsblock {n}", f"type {kind}", "print ptrs")
            ]
            blocks = _children(self._run(script))

    def _of_each(self, inodes: Collection[int], *commands: str) -> Iterator[tuple[int, bytes]]:
        for batch in batches(inodes, _INODES_PER_RUN):
            # No name can hold a slash, so none can pass for this mark.
            script = [line for n in batch for line in ("echo //", f"inode {n}", "inode", *commands)]
            answers = self._run(script).split(b"// \n")[1:]
            for number, answer in zip(batch, answers, strict=True):
                head, _, rest = answer.partition(b"\n")
                if head != b"current inode number is %d" % number:
                    raise NotStartedError(f"xfs_db cannot read inode {number}")
                yield number, rest

    def _uses(self, inode: int, listing: bytes) -> list[Ownership]:
        return [
            Ownership(
                self._blocks(group, first, count),
                inode,
                unwritten=bool(flag),
                offset_bytes=logical * self.block_bytes,
            )
            for logical, group, first, count, flag in (map(int, r) for r in _RUN.findall(listing))
        ]

    def file_maps(self, inodes: Collection[int]) -> Iterator[tuple[int, FileMap]]:
        commands = ("print core.size core.mtime.sec core.ctime.sec core.ctime.nsec", "bmap -d")
        for inode, answer in self._of_each(inodes, *commands):
            fields = _fields(answer)
            modified_s = time.mktime(time.strptime(fields["core.mtime.sec"]))
            stamp = f"{fields['core.ctime.sec']} {fields['core.ctime.nsec']}"
            runs = self._uses(inode, answer)
            yield inode, FileMap(int(fields["core.size"]), runs, modified_s, stamp)

    def times(self, inodes: Collection[int]) -> Iterator[tuple[int, list[float]]]:
        """Yield each inode's mtime, ctime, and birth time if it has one."""
        names = ("core.mtime", "core.ctime", "v3.crtime")
        for number, answer in self._of_each(inodes, *(f"print {n}.sec {n}.nsec" for n in names)):
            fields = _fields(answer)
            yield (
                number,
                [
                    time.mktime(time.strptime(fields[f"{name}.sec"]))
                    + int(fields[f"{name}.nsec"]) / 1e9
                    for name in names
                    if f"{name}.sec" in fields
                ],
            )

    def walk(
        self, before_reading: Callable[[Collection[int]], None] = lambda inodes: None
    ) -> Iterator[tuple[FolderEntry, list[Ownership]]]:
        """Yield every name of a file or folder, with the blocks that hold its contents."""
        waiting = [FolderEntry("/", self._superblock["rootino"], True)]
        seen = {waiting[0].inode}
        while waiting:
            batch, waiting[-_INODES_PER_RUN:] = waiting[-_INODES_PER_RUN:], []
            before_reading(inodes := {entry.inode for entry in batch})
            maps = dict(self._of_each(inodes, "bmap -d"))
            yield from ((entry, self._uses(entry.inode, maps[entry.inode])) for entry in batch)
            folders = {entry.inode: entry.path for entry in batch if entry.is_folder}
            for number, listing in self._of_each(folders, "ls") if folders else ():
                for entry in _entries(folders[number], listing, may_fail=bool(self.trouble)):
                    if not (entry.is_folder and entry.inode in seen):
                        seen.update([entry.inode] * entry.is_folder)
                        waiting.append(entry)


def _fields(answer: bytes) -> dict[str, str]:
    return dict(re.findall(r"(?m)^([\w.]+) = (.*)$", os.fsdecode(answer)))


def _children(answer: bytes) -> list[int]:
    """They are printed as `1:BLOCK 2:BLOCK`, or as one number."""
    rows = _CHILDREN.findall(answer)
    return [int(word.rpartition(b":")[2]) for row in rows for word in row.split()]


def _entries(folder: str, listing: bytes, *, may_fail: bool) -> Iterator[FolderEntry]:
    """Names are printed raw, after their length."""
    position = 0
    while position < len(listing):
        if not (row := _ENTRY.match(listing, position)):
            if may_fail:
                return
            raise NotStartedError(f"xfs_db cannot list {folder}")
        end = row.end() + int(row[3])
        name, position = os.fsdecode(listing[row.end() : end]), listing.index(b"\n", end) + 1
        if name not in (".", "..") and row[2] in (b"regular", b"directory", b"unknown"):
            yield FolderEntry(os.path.join(folder, name), int(row[1]), row[2] == b"directory")
