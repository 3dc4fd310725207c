"""A table kept as one NumPy array per column, so that a step handles all its rows at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from scrubd.models.fleet.sector_errors import Floats, Ints, Mask

NO_INTS: Ints = np.zeros(0, dtype=np.int64)
NO_FLOATS: Floats = np.zeros(0)


class ArrayTable:
    """The base of dataclasses whose fields are all arrays of one length."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def rows(self, which: Mask) -> Self:
        index = np.flatnonzero(which)
        return type(self)(*[column[index] for column in vars(self).values()])

    @classmethod
    def joined(cls, tables: Sequence[Self]) -> Self:
        columns = zip(*[vars(table).values() for table in tables], strict=True)
        return cls(*map(np.concatenate, columns))


@dataclass
class OfDisks(ArrayTable):
    """A table with any number of rows for each disk."""

    disk: Ints

    def of_disks(self, kept: Mask) -> Self:
        """Drop the rows of the other disks, and renumber those that are kept."""
        table = self.rows(kept[self.disk])
        table.disk = (np.cumsum(kept) - 1)[table.disk]
        return table


def spread(counts: Ints) -> tuple[Ints, Ints]:
    """Return each group's number as often as its count says, and the places within the groups."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def pairs(left_disk: Ints, right_disk: Ints, disks: int) -> tuple[Ints, Ints]:
    """Return the rows, in two tables, of every pair that belongs to one disk."""
    counts = np.bincount(right_disk, minlength=disks)
    left, place = spread(counts[left_disk])
    first = (np.cumsum(counts) - counts)[left_disk[left]]
    return left, np.argsort(right_disk, kind="stable")[first + place]
