"""One disk to scrub: who it is, where it is now, and the policy that applies to it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from scrubd.config.settings import Policy
from scrubd.core.errors import AmbiguousError
from scrubd.core.text import quoted
from scrubd.linux.sysfs import user_path
from scrubd.policy.decisions import Drive

Medium = Literal["hdd", "flash", "none"]
_CHOICES_MAX = 24


@dataclass(frozen=True)
class Disk:
    id: str  # stable across names and boots; printable ASCII without spaces or slashes
    path: str  # what to open
    aliases: tuple[str, ...] = ()  # other paths and the map, links by id, the backing file
    model: str | None = None
    serial: str | None = None
    label: str | None = None  # of its largest filesystem that has one
    name: str | None = None  # from the config
    mount_point: str | None = None  # of its largest filesystem that is mounted
    home: str | None = None  # the same, if that is its alone and is meant to stay
    size_bytes: int = 0
    logical_bytes: int = 512
    start_bytes: int = 0  # where a partition lies on its drive
    medium: Medium = "none"  # none: there is no drive to ask, as for loop, dm, md or an image
    caches: int = 0  # of the drives that it is, or lies on
    transport: str | None = None  # of a drive
    usb: bool = False
    smart_type: str | None = None  # for smartctl's -d; None: smartctl is never run
    smart_harm: str | None = None  # what smartctl could do to it, if that is why it has no type
    can_ask_power: bool = False
    # The folders whose `stat` files, summed, count all I/O on the medium exactly once.
    stat_dirs: tuple[str, ...] = ()
    sysfs_dir: str | None = None  # None for an image file
    attachment: int | None = None  # the kernel's diskseq, or an image's inode
    place: str = ""  # the port and maybe the serial, which tell apart two disks that claim one id
    named_by: tuple[str, ...] = ()  # what in the config asks for it; see `rules.still_wanted`
    policy: Policy = field(default_factory=Policy)

    @property
    def drive(self) -> Drive:
        # Behind many controllers, sysfs does not show that a drive is SAS.
        is_scsi = self.transport in ("sas", "scsi")
        hard_disk, flash = self.medium == "hdd", self.medium == "flash"
        return Drive(self.id, hard_disk, flash, self.usb, is_scsi, self.caches)

    @property
    def gets_self_tests(self) -> bool:
        return bool(self.policy.self_test_s or self.policy.long_self_test_s)

    def is_named(self, name: str) -> bool:
        """Say whether `name` is this disk's id, serial, kernel name, path or a link to that."""
        paths = (self.path, *self.aliases)
        if name in (self.id, self.serial, *paths, *map(os.path.basename, paths)):
            return True
        if "/" not in name or "\0" in name:
            return False
        return os.path.realpath(user_path(name)) in map(os.path.realpath, paths)


def called(disks: Sequence[Disk], word: str) -> list[Disk]:
    """Return the disks that a command's argument may mean. An id is never ambiguous."""
    if by_id := [disk for disk in disks if disk.id == word]:
        return by_id
    own = [disk for disk in disks if disk.is_named(word)]
    return [d for d in disks if d.name == word or (d in own if own else d.label == word)]


def several(word: str, disks: Sequence[Disk]) -> AmbiguousError:
    choices = ", ".join(disk.id for disk in disks[:_CHOICES_MAX])
    more = ", or another from `scrubd plan`" if len(disks) > _CHOICES_MAX else ""
    return AmbiguousError(
        f"{quoted(word)} names several disks", f"give one of these: {choices}{more}"
    )
