"""Asks e2fsprogs about an ext2, ext3 or ext4 filesystem, mounted or not, and only reads.

debugfs exits 0 whatever happens, so every answer is checked for being whole. On a mounted
filesystem it reads through the kernel's own cache of the metadata, and so sees it as it is now.
"""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from scrubd.linux.fsmap import Use
from scrubd.linux.queries import Deadline, ask, complaint
from scrubd.linux.tools import ToolError
from scrubd.linux.volume import Volume
from scrubd.policy.ranges import Extent, RangeSet

# A command must fit into debugfs's line of 8 KiB.
NUMBERS_PER_COMMAND_MAX = 256
_RUN = re.compile(r"\((\d*)[^)]*?(\[u\])?\):(\d+)(?:-(\d+))?")


@dataclass(frozen=True)
class Inode:
    type: str
    links: int
    uses: list[Use]


class Debugfs:
    def __init__(self, volume: Volume, deadline: Deadline) -> None:
        if "?" in volume.path:
            raise ToolError("debugfs takes a ? in a path for an option", "rename the image")
        self._device = volume.path + (f"?offset={volume.base_bytes}" if volume.base_bytes else "")
        self._deadline = deadline
        self.header = dict(re.findall(r"(?m)^([^:\n]+): +(.*)$", self._run(["stats -h"])))
        self.block_bytes = int(self.header["Block size"])

    def _run(self, commands: Sequence[str], bitmaps: bool = False, partly: bool = False) -> str:
        # -n: a checksum can be caught between two writes. -c: the bitmaps of a large filesystem
        # take long to read, and the bad sector may be in one.
        argv = ["debugfs", "-n", *([] if bitmaps else ["-c"]), "-f", "-", self._device]
        result = ask(argv, self._deadline, stdin="\n".join([*commands, ""]).encode())
        troubles = [
            line
            for line in os.fsdecode(result.stderr).splitlines()[1:]  # the first is its version
            if "catastrophic mode" not in line
        ]
        if troubles and not partly:
            raise ToolError(f"debugfs failed: {troubles[0].strip() or complaint(result)}")
        return os.fsdecode(result.stdout)

    def _blocks(self, first: int, count: int = 1) -> Extent:
        return Extent(first * self.block_bytes, (first + count) * self.block_bytes)

    def fixed_metadata(self) -> Iterator[tuple[Extent, str]]:
        """Yield the places of the metadata that belongs to no inode."""
        yield Extent(0, 1024), "the boot sectors"
        table_blocks = int(self.header["Inode blocks per group"])
        reserved_blocks = int(self.header.get("Reserved GDT blocks", 0))
        listing = ask(["dumpe2fs", "-g", "-f", self._device], self._deadline).stdout.decode()
        for row in re.finditer(
            r"(?m)^\d+:\d+:(-?\d+):(-?\d+)(?:-(\d+))?:(\d+):(\d+):(\d+)", listing
        ):
            superblock, first, last, blocks, inodes, table = (int(n or -1) for n in row.groups())
            if superblock >= 0:
                yield self._blocks(superblock), "a superblock"
            if first >= 0:
                count = last - first + 1 + reserved_blocks if last >= 0 else 1
                yield self._blocks(first, count), "the group descriptors"
            yield self._blocks(blocks), "a block bitmap"
            yield self._blocks(inodes), "an inode bitmap"
            yield self._blocks(table, table_blocks), "an inode table"

    def free(self, extents: Sequence[Extent]) -> RangeSet:
        """Return which of the blocks that the extents touch are free."""
        commands = []
        for start, end in extents:
            first, last = start // self.block_bytes, (end - 1) // self.block_bytes
            commands.append(f"testb {first} {last - first + 1}")
        found = re.findall(r"(?m)^Block (\d+) not in use$", self._run(commands, bitmaps=True))
        return RangeSet.of(self._blocks(int(block)) for block in found)

    def owners(self, blocks: Collection[int]) -> set[int]:
        """Return the inodes that own the blocks. This reads every inode in use."""
        answer = self._run(["icheck " + " ".join(map(str, blocks))])
        return set(map(int, re.findall(r"(?m)^\d+\t(\d+)$", answer)))

    def inodes(self, numbers: Collection[int]) -> dict[int, Inode]:
        rest = self._run([f"stat <{number}>" for number in numbers])
        inodes = {}
        for number in reversed(list(numbers)):
            rest, _, report = rest.rpartition(f"debugfs: stat <{number}>\n")
            inodes[number] = self._inode(number, report)
        return inodes

    def _inode(self, number: int, report: str) -> Inode:
        head = re.search(r"Type: (\w+).*?File ACL: (\d+).*?Links: (\d+)", report, re.DOTALL)
        if not head:
            raise ToolError(f"debugfs did not describe inode {number}")
        uses = [Use(self._blocks(int(head[2])), number, content=False)] if int(head[2]) else []
        listed = re.search(r"\n(?:EXTENTS|BLOCKS):\n(.*)\n(?:TOTAL: \d+\n+)?\Z", report)
        for logical, unwritten, first, last in _RUN.findall(listed[1] if listed else ""):
            extent = self._blocks(int(first), int(last or first) - int(first) + 1)
            uses.append(Use(extent, number, unwritten=bool(unwritten), content=bool(logical)))
        return Inode(head[1], int(head[3]), uses)

    def names(self, links: dict[int, int]) -> dict[int, list[str]]:
        """Return the paths of inodes, given how many each has. This reads every folder."""
        numbers = "|".join(map(str, links))
        # A folder that cannot be read costs the names in it, and no others.
        answer = self._run(["ncheck " + " ".join(map(str, links))], partly=True)
        _, *fields = re.split(rf"\n({numbers})\t(?=/|\.\.\.|<)", answer.removesuffix("\n"))
        names: dict[int, list[str]] = {number: [] for number in links}
        for number, path in zip(fields[::2], fields[1::2], strict=True):
            names[int(number)].append(re.sub("^//", "/", path))
        # Names are printed raw, so one with a newline in it can pass for a further line.
        if all(len(names[number]) <= count for number, count in links.items()):
            return names
        if len(links) == 1:
            return {number: [] for number in links}
        return {number: self.names({number: count})[number] for number, count in links.items()}
