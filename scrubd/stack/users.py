"""Keeps advice from starting on this host what a virtual machine has started already.

Two systems that assemble one array or mount one filesystem ruin it, and even a read-only mount
replays a journal. A virtual machine does not claim its disk, so the kernel would not object.
"""

import os
from collections.abc import Sequence
from dataclasses import replace

from scrubd.core.container import in_container, mount_flag
from scrubd.linux.container import device_flag, has_capability
from scrubd.linux.mounts import read_mounts
from scrubd.linux.programs import Program, programs_using
from scrubd.linux.volume import Volume
from scrubd.stack.answers import Answer
from scrubd.stack.files import mounts_of
from scrubd.stack.layers.btrfs.ioctls import filesystem_of

_UDEV = ("(udev-worker)", "systemd-udevd")  # which looks at a disk whenever it has changed
_UNSEEN = (
    "a virtual machine may be using it, so start nothing on it yet; scrubd locate, run as root, "
    "looks for one and gives the next step"
)

_UNSEEN_HOST = (
    "the container cannot see whether the host or a virtual machine uses it, so start nothing on "
    f"it yet; if the host has it mounted, give the container {mount_flag()}"
)
_UNSEEN_PATH = (
    "restore it from a backup. This path starts at the filesystem's top; for the host's own path, "
    f"give the container {mount_flag()}"
)


def users_of(stack: Sequence[Volume]) -> list[Program]:
    """Return the programs that have the last of the volumes open, or one of those below it."""
    top = stack[-1]
    if mounts_of(top).mounts or filesystem_of(top):
        return []  # this host has it; ntfs-3g, for one, is such a program
    blocks = [volume.block for volume in stack if volume.block]
    numbers = {one.number for block in blocks for one in (block, block.whole)}
    images = [stack[0].path] if stack[0].block is None else []
    return [one for one in programs_using(numbers, images) if one.writes or not _only_looks(one)]


def has_open(volume: Volume) -> bool:
    """Say whether such a program has this very volume open."""
    found = programs_using([volume.number], [] if volume.block else [volume.path])
    return not volume.base_bytes and any(one.writes or not _only_looks(one) for one in found)


def _only_looks(program: Program) -> bool:
    """Say whether it is scrubd, one of its tools, or udev."""
    return program.name in _UDEV or program.is_run_by(r"scrubd(-mend|\.[a-z_.]+)?")


def sees_all_programs() -> bool:
    """The service does not: its unit hides them, and it has no right to look at their files."""
    if in_container():
        return False
    if has_capability("SYS_PTRACE"):
        return True
    hidden = any(m.point == "/proc" and "hidepid" in m.filesystem_options for m in read_mounts())
    return os.geteuid() == 0 and not hidden


def heeding(answer: Answer, volume: Volume, programs: Sequence[Program]) -> Answer:
    """Return the answer with advice that is safe beside the programs that have the volume open."""
    if programs and (programs[0].writes or answer.kind == "unknown") and not answer.repairer:
        advice = (
            f"{programs[0]} has {volume.label} open, so start, mount and check nothing on it "
            "from this host. If that is a virtual machine, look for the damage inside it, or "
            "shut it down and ask again"
        )
        return replace(answer, advice=advice, command=None, in_use=True)
    if answer.starts and not sees_all_programs():
        return replace(answer, advice=_UNSEEN_HOST if in_container() else _UNSEEN, command=None)
    if in_container() and answer.kind == "file" and not answer.paths and not answer.advice:
        return replace(answer, advice=_UNSEEN_PATH)
    return answer


def blind_spot(volume: Volume) -> str | None:
    """Return why a container cannot tell what has been written to the volume, with the way on."""
    if not in_container():
        return None
    if not (mounts_of(volume).mounts or filesystem_of(volume)):
        return _UNSEEN_HOST
    if volume.block and volume.base_bytes:  # the kernel's cache has what is not yet on the disk
        return f"its latest changes are seen only with {device_flag(volume.block)}"
    return None
