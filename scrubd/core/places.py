"""Where a place of a disk lies in a thin volume, or on the disk of a virtual machine.

Each shift is added to an offset on the disk, and gives the offset there.
"""

from typing import NamedTuple


class ThinPlace(NamedTuple):
    volumes: tuple[str, ...]  # all that have the block; the answer is about the first
    numbers: tuple[int, ...]  # by which the pool knows them
    shift_bytes: int
    is_shared: bool  # now, or with a snapshot that has gone; a write would first copy the block


class GuestPlace(NamedTuple):
    machine: str | None  # what a sentence calls it; None for a program that only may run one
    disk: str | None  # in the machine's settings, such as scsi0
    shift_bytes: int | None  # None if that is not known
    is_seen: bool = True  # the machine sees it as a disk, which a snapshot is not
