"""Tells scrubd-mend's writes from those of other programs, in the kernel's counts of sectors.

`stack.reread` takes a count that has risen on an unmounted filesystem as a sign that a program has
written over a bad sector. So what a run has added to the counts must be taken out of that.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from scrubd.core.sites import OwnSectors
from scrubd.linux.block import SECTOR_BYTES
from scrubd.linux.volume import Volume
from scrubd.mend.targets.target import Target, Write
from scrubd.stack.reread import write_count


class SectorTally:
    def __init__(self) -> None:
        self.own: list[OwnSectors] = []

    @contextmanager
    def counting(self, disk: Volume, target: Target) -> Iterator[Write]:
        """Open the target. A count is explained only if it rises by just what is written here."""
        parts = [part.window for part in disk.partitions()] or [disk.whole]
        before, sectors = {part: write_count(disk, part) for part in parts}, 0
        try:
            with target.opened() as write:

                def counted(start: int, data: bytes) -> None:
                    nonlocal sectors
                    write(start, data)
                    sectors += len(data) // SECTOR_BYTES

                yield counted
        finally:
            for part, then in before.items():
                if sectors and then and write_count(disk, part) == (then[0], then[1] + sectors):
                    self._add(OwnSectors(part, *then, then[1] + sectors))

    def _add(self, new: OwnSectors) -> None:
        for index, old in enumerate(self.own):
            if (old.part, old.attachment, old.after) == (new.part, new.attachment, new.before):
                self.own[index] = old._replace(after=new.after)
                return
        self.own.append(new)
