"""Asks e2fsprogs about an ext2, ext3 or ext4 filesystem, mounted or not, and only reads.

debugfs exits 0 whatever happens, so every answer is checked for being whole. On a mounted
filesystem it reads through the kernel's own cache of the metadata, and so sees it as it is now.
"""

import os
import re
import stat
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

from scrubd.core.ranges import Extent, RangeSet, batches
from scrubd.linux.fsmap import FileMap, Ownership
from scrubd.linux.tools import ToolError
from scrubd.linux.volume import Volume
from scrubd.stack.layers.ext4.groups import BlockGroup, computed_groups, listed_groups
from scrubd.stack.queries import TimeLimit, ask, complaint

# A command must fit into debugfs's line of 8 KiB.
BATCH_MAX = 256
ROOT_INODE = 2
INODES_PER_RUN = 4096
_FOLDERS_PER_RUN = 1024
_TESTS_PER_RUN = 2**20  # of blocks, each of which gets a line
_ENCRYPTED = 0x800
_INODE_HEAD = re.compile(r"Type: (\w+).*?Flags: (\w+).*?File ACL: (\d+).*?Links: (\d+)", re.DOTALL)
_INODE_BLOCKS = re.compile(r"\n(?:EXTENTS|BLOCKS):\n(.*)\n(?:TOTAL: \d+\n+)?\Z")
_INODE_FACTS = re.compile(r"Size: (\d+).*?ctime: (\S+).*?mtime: 0x(\w+)", re.DOTALL)
_INODE_TIME = re.compile(r"(?m)^ ?(m|c|cr)time: 0x(\w{8})(?::(\w{8}))? --")
# Names are printed raw, but between slashes, which is the one thing that they cannot hold.
_LISTED = re.compile(r"debugfs: ls -p <(\d+)>\n|/(\d+)/([0-7]+)/-?\d+/-?\d+/([^/]*)/\d*/\n")
_DUMP_LINE = re.compile(r"(?m)^([0-7]+)  ((?:\w{4} ){8})")
_RUN = re.compile(r"\((\d*)[^)]*?(\[u\])?\):(\d+)(?:-(\d+))?")


@dataclass(frozen=True)
class Inode:
    is_folder: bool
    is_encrypted: bool
    links: int
    uses: list[Ownership]
    times: tuple[float, ...] = ()  # mtime, ctime, and crtime if it has one


def _times(report: str) -> tuple[float, ...]:
    found: dict[str, float] = {}
    for name, low, high in _INODE_TIME.findall(report):
        # The second word holds the nanoseconds, above two more bits of the signed seconds.
        seconds, extra = int.from_bytes(bytes.fromhex(low), signed=True), int(high or "0", 16)
        found.setdefault(name, seconds + ((extra & 3) << 32) + (extra >> 2) / 1e9)
    return tuple(found[name] for name in ("m", "c", "cr") if name in found)


class Debugfs:
    def __init__(self, volume: Volume, deadline: TimeLimit) -> None:
        if "?" in volume.path:
            raise ToolError("debugfs takes a ? in a path for an option", "rename the image")
        # Writes to a partition go past its disk's cache, which may then hold old data.
        self._uncached = ["-D"] if volume.block and volume.base_bytes else []
        self._device = volume.path + (f"?offset={volume.base_bytes}" if volume.base_bytes else "")
        self._deadline = deadline
        self.header = dict(re.findall(r"(?m)^([^:\n]+): +(.*)$", self._run(["stats -h"])))
        self.block_bytes = int(self.header["Block size"])
        self.size_bytes = int(self.header["Block count"]) * self.block_bytes

    def _run(
        self,
        commands: Sequence[str],
        options: Sequence[str] = ("-n", "-c"),
        partly: bool = False,
        indivisible: bool = False,
    ) -> str:
        # -n: a checksum can be caught between two writes. -c: the bitmaps of a large filesystem
        # take long to read, and the bad sector may be in one.
        argv = ["debugfs", *self._uncached, *options, "-f", "-", self._device]
        stdin = "\n".join([*commands, ""]).encode()
        result = ask(argv, self._deadline, stdin, indivisible=indivisible)
        troubles = [
            line
            for line in os.fsdecode(result.stderr).splitlines()[1:]  # the first is its version
            if "catastrophic mode" not in line
        ]
        if troubles and not partly:
            raise ToolError(f"debugfs failed: {troubles[0].strip() or complaint(result)}")
        return os.fsdecode(result.stdout)

    def summary(self) -> str:
        """Return the superblock, and a few lines on each group of blocks."""
        return self._run(["stats"])

    def blocks(self, first: int, count: int = 1) -> Extent:
        return Extent(first * self.block_bytes, (first + count) * self.block_bytes)

    def _groups(self) -> Iterator[BlockGroup]:
        # A newer dumpe2fs takes the = of an offset for that of LABEL=, and searches every disk.
        if "=" in self._device:
            return computed_groups(self.header, self._run(["stats"], indivisible=True))
        listing = ask(["dumpe2fs", "-g", "-f", self._device], self._deadline).stdout
        return listed_groups(listing.decode())

    def fixed_metadata(self) -> Iterator[tuple[Extent, str]]:
        """Yield the places of the metadata that belongs to no inode."""
        yield Extent(0, 1024), "the boot sectors"
        if block := int(self.header.get("MMP block number", 0)):
            yield self.blocks(block), "the multiple mount protection block"
        table_blocks = int(self.header["Inode blocks per group"])
        reserved_blocks = int(self.header.get("Reserved GDT blocks", 0))
        for superblock, first, last, blocks, inodes, table in self._groups():
            if superblock >= 0:
                yield self.blocks(superblock), "a superblock"
            if first >= 0:
                count = last - first + 1 + reserved_blocks if last >= 0 else 1
                yield self.blocks(first, count), "the group descriptors"
            yield self.blocks(blocks), "a block bitmap"
            yield self.blocks(inodes), "an inode bitmap"
            yield self.blocks(table, table_blocks), "an inode table"

    def free(self, extents: Sequence[Extent], *, is_written: bool) -> RangeSet | None:
        """Return the free ones of the blocks that the extents touch; None if no bitmap tells."""
        free = RangeSet()
        try:
            for commands in self._tests(extents):
                answer = self._run(commands, ["-n"] if is_written else [])
                for block in re.findall(r"(?m)^Block (\d+) not in use$", answer):
                    free.add(self.blocks(int(block)))
        except ToolError:
            return None
        return free

    def _tests(self, extents: Sequence[Extent]) -> Iterator[list[str]]:
        commands, total = list[str](), 0
        for extent in extents:
            first, end = (edge // self.block_bytes for edge in extent.widened(self.block_bytes))
            for start in range(first, end, _TESTS_PER_RUN):
                count = min(end - start, _TESTS_PER_RUN)
                if total + count > _TESTS_PER_RUN:
                    yield commands
                    commands, total = [], 0
                commands.append(f"testb {start} {count}")
                total += count
        yield commands

    def owners(self, blocks: Collection[int]) -> dict[int, int]:
        """Return the inode of each block that has one. This reads every inode in use."""
        answer = self._run(["icheck " + " ".join(map(str, blocks))])
        found = re.findall(r"(?m)^(\d+)\t(\d+)$", answer)
        return {int(block): int(inode) for block, inode in found}

    def inodes(self, numbers: Collection[int]) -> dict[int, Inode]:
        """Describe those of the inodes that can be read."""
        inodes = {}
        for number, report in self._reports(sorted(numbers)):
            if head := _INODE_HEAD.search(report):
                kind, flags, attributes, links = head.groups()
                uses = list(self._uses(number, int(attributes), report))
                encrypted = bool(int(flags, 16) & _ENCRYPTED)
                inodes[number] = Inode(
                    kind == "directory", encrypted, int(links), uses, _times(report)
                )
        return inodes

    def _reports(self, numbers: Sequence[int], partly: bool = True) -> Iterator[tuple[int, str]]:
        """Unless `partly`, an inode of which debugfs complains is left out."""
        for batch in batches(numbers, INODES_PER_RUN):
            try:
                answer = self._run([f"stat <{number}>" for number in batch], partly=partly)
            except ToolError:  # such as more extents than one answer may hold
                if half := len(batch) // 2:
                    yield from self._reports(batch[:half], partly)
                    yield from self._reports(batch[half:], partly)
                elif partly:
                    raise
                continue
            end = len(answer)
            for number in reversed(batch):
                echo = f"debugfs: stat <{number}>\n"
                if (start := answer.rfind(echo, 0, end)) >= 0:
                    yield number, answer[start + len(echo) : end]
                    end = start

    def file_maps(self, numbers: Collection[int]) -> Iterator[tuple[int, FileMap]]:
        for number, report in self._reports(sorted(numbers), partly=False):
            if facts := _INODE_FACTS.search(report):
                runs = [use for use in self._uses(number, 0, report) if use.content]
                yield number, FileMap(int(facts[1]), runs, int(facts[3], 16), facts[2])

    def _uses(self, number: int, attribute_block: int, report: str) -> Iterator[Ownership]:
        if attribute_block:
            yield Ownership(self.blocks(attribute_block), number, content=False)
        listed = _INODE_BLOCKS.search(report)
        for logical, unwritten, first, last in _RUN.findall(listed[1] if listed else ""):
            extent = self.blocks(int(first), int(last or first) - int(first) + 1)
            use = Ownership(extent, number, unwritten=bool(unwritten), content=bool(logical))
            yield use._replace(offset_bytes=int(logical or 0) * self.block_bytes)

    def dumps(self, command: str, numbers: Collection[int]) -> Iterator[bytes]:
        """Yield the bytes that a command prints of each inode or block, as long as a block."""
        for batch in batches(numbers, _FOLDERS_PER_RUN):
            answer = self._run([command.format(number) for number in batch])
            for dump in re.split(r"(?m)^debugfs: ", answer)[1:]:
                data = bytearray(self.block_bytes)  # lines of zeros are left out
                for offset, digits in _DUMP_LINE.findall(dump):
                    data[int(offset, 8) : int(offset, 8) + 16] = bytes.fromhex(digits)
                yield bytes(data)

    def walk(
        self, before_listing: Callable[[Collection[int]], None] = lambda folders: None
    ) -> Iterator[tuple[str, int]]:
        """Yield every path and its inode. An unreadable folder costs only the names in it."""
        yield "/", ROOT_INODE
        waiting, seen = [(ROOT_INODE, "")], {ROOT_INODE}
        while waiting:
            batch, waiting[-_FOLDERS_PER_RUN:] = dict(waiting[-_FOLDERS_PER_RUN:]), []
            before_listing(batch)
            folder = ""
            for listed, inode, mode, name in self._listed(sorted(batch)):
                if listed:
                    folder = batch[int(listed)]
                elif (number := int(inode)) and name not in (".", ".."):
                    yield f"{folder}/{name}", number
                    if stat.S_ISDIR(int(mode, 8)) and number not in seen:
                        seen.add(number)
                        waiting.append((number, f"{folder}/{name}"))

    def entries(self, folders: Sequence[int]) -> Iterator[tuple[int, str, int]]:
        """Yield each folder with each of its names and that one's inode. Raise if any fails."""
        folder = 0
        for batch in batches(folders, _FOLDERS_PER_RUN):
            for line in _LISTED.finditer(self._run([f"ls -p <{number}>" for number in batch])):
                if line[1]:
                    folder = int(line[1])
                elif inode := int(line[2]):
                    yield folder, line[4], inode

    def _listed(self, folders: Sequence[int]) -> Iterator[tuple[str, ...]]:
        commands = [f"ls -p <{number}>" for number in folders]
        try:
            listing = self._run(commands, partly=True, indivisible=len(folders) == 1)
        except ToolError:  # such as more names than one answer may hold
            if half := len(folders) // 2:
                yield from self._listed(folders[:half])
                yield from self._listed(folders[half:])
        else:
            yield from (line.groups() for line in _LISTED.finditer(listing))
