"""One storey of a stack: a block device, an image, or a partition that the kernel does not know."""

import os
import stat
from dataclasses import dataclass, field

from scrubd.core.container import in_container
from scrubd.core.errors import ScrubdError, describe
from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux.block import SECTOR_BYTES, Block, block_at, host_block, reach, whole_blocks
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
        """`node` is for a device that has none in /dev.

        In a container the label is the host's name, since it goes into commands that are run there.
        """
        path, base_bytes = node or block.node, 0
        label = block.host_path if in_container() or block.text("dm/name") else path
        if in_container() and block.partition and not block.is_at(path):  # only its disk was given
            path, base_bytes = block.whole.node, (block.integer("start") or 0) * SECTOR_BYTES
        return cls(path, label, block.size_bytes, block, base_bytes)

    @classmethod
    def mounted_from(cls, source: str) -> "Volume":
        return cls.of(block) if in_container() and (block := host_block(source)) else cls.at(source)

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
        is_on_host = in_container() and self.block
        path = self.label if is_on_host else self.path
        return [
            Volume.of(block)
            for block in (whole_blocks() if is_on_host or not self.base_bytes else ())
            if block.name.startswith("loop") and block.text("loop/backing_file") == path
        ]

    def disks(self) -> set[str]:
        """Return the paths of the whole disks that this rests on."""
        if self.block is None:
            return {self.path}
        below = reach([self.block.whole], lambda block: [slave.whole for slave in block.slaves])
        return {block.node for block in below if not block.slaves}
