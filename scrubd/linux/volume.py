"""One storey of a stack: a block device, an image, or a partition that the kernel does not know."""

import os
import stat
from dataclasses import dataclass, field

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux.block import SECTOR_BYTES, Block, block_at, reach, whole_blocks
from scrubd.linux.sysfs import system_path


@dataclass(frozen=True)
class Volume:
    path: str  # what to open
    label: str  # what a person calls it
    size_bytes: int
    block: Block | None = None
    base_bytes: int = 0  # where it starts in `path`
    # Those in all of `path`. A search fills them in.
    traps: RangeSet = field(default_factory=RangeSet, compare=False)

    @classmethod
    def of(cls, block: Block, node: str | None = None) -> "Volume":
        """`node` is for a device that has none in /dev."""
        node, mapped = node or block.node, block.text("dm/name")
        return cls(node, f"/dev/mapper/{mapped}" if mapped else node, block.size_bytes, block)

    @classmethod
    def named(cls, kernel_name: str) -> "Volume":
        return cls.of(Block.at(system_path(f"/sys/class/block/{kernel_name}")))

    @classmethod
    def at(cls, path: str) -> "Volume":
        if block := block_at(path):
            return cls.of(block, None if block.is_at(block.node) else path)
        try:
            status = os.stat(path)
        except OSError as error:
            raise ScrubdError(f"{path}: {describe(error)}", "check the name with lsblk") from None
        if not stat.S_ISREG(status.st_mode):
            raise ScrubdError(f"{path} is neither a disk nor an image file", "see lsblk")
        return cls(os.path.realpath(path), path, status.st_size)

    @property
    def whole(self) -> Extent:
        return Extent(0, self.size_bytes)

    @property
    def own_traps(self) -> RangeSet:
        """Those that lie in it, counted from its start."""
        inside = self.traps.within(self.whole.shifted(self.base_bytes))
        return RangeSet.of(trap.shifted(-self.base_bytes) for trap in inside)

    @property
    def name(self) -> str:
        return self.block.name if self.block else ""

    @property
    def number(self) -> str:
        return self.text("dev")

    def text(self, attribute: str) -> str:
        return self.block.text(attribute) if self.block else ""

    def integer(self, attribute: str) -> int | None:
        return self.block.integer(attribute) if self.block else None

    @property
    def window(self) -> Extent:
        """Where a partition lies on its disk, or a loop device in its file."""
        start = self.integer("loop/offset") or (self.integer("start") or 0) * SECTOR_BYTES
        return Extent(start, start + self.size_bytes)

    def holders(self) -> list["Volume"]:
        return list(map(Volume.of, self.block.holders if self.block else ()))

    def partitions(self) -> list["Volume"]:
        found = self.block.partitions if self.block else ()
        return [Volume.of(block) for block in found if block.partition]

    def loops(self) -> list["Volume"]:
        """Return the loop devices on top of this. They are no holders, so all are looked at."""
        return [
            Volume.of(block)
            for block in (() if self.base_bytes else whole_blocks())
            if block.name.startswith("loop") and block.text("loop/backing_file") == self.path
        ]

    def disks(self) -> set[str]:
        """Return the paths of the whole disks that this rests on."""
        if self.block is None:
            return {self.path}
        below = reach([self.block.whole], lambda block: [slave.whole for slave in block.slaves])
        return {block.node for block in below if not block.slaves}
