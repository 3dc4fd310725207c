"""An md array, a btrfs filesystem or a ZFS pool, as far as its redundancy goes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ArrayMember:
    name: str  # as the array's own tool calls it
    # The whole disks and md arrays under it, as /dev/sda. Empty while it is missing or out of date.
    rests_on: tuple[str, ...]
    # The command that puts the device NEW in its place, if there is one.
    replace_command: str | None


@dataclass(frozen=True)
class RedundancyGroup:
    members: tuple[ArrayMember, ...]
    tolerates: int  # how many of them may be lost, the missing ones included


@dataclass(frozen=True)
class RedundantArray:
    """Data is lost as soon as any one group loses more members than it tolerates."""

    name: str
    kind: str  # such as "md raid5"
    groups: tuple[RedundancyGroup, ...]  # none if the layout is not known
    device: str | None = None  # where other arrays can rest on it
