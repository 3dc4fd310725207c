"""Decides whether a disk's parity may lie in a folder."""

import errno
import os
from contextlib import suppress

from scrubd.core.errors import describe
from scrubd.core.protection import ParityHitch, ParityObstacle
from scrubd.core.units import format_size
from scrubd.linux.block import SECTOR_BYTES
from scrubd.linux.conditions import holds_path
from scrubd.linux.disk import Disk
from scrubd.linux.mounts import all_mounts, mount_of, unescape
from scrubd.linux.sysfs import read_text, system_path
from scrubd.protect.parity.store.files import SUFFIX, room_bytes, store_path

_FREE_SHARE_MIN = 0.1
_KINDS: dict[int | None, ParityHitch] = {
    errno.EROFS: "unwritable",
    errno.EACCES: "unwritable",
    errno.EPERM: "unwritable",
    errno.ENOSPC: "full",
    errno.EDQUOT: "full",
    errno.EFBIG: "full",
    errno.ENOENT: "refused",
    errno.ENOTDIR: "refused",
    errno.ELOOP: "refused",
}


def obstacle_of(error: OSError, folder: str) -> ParityObstacle:
    kind = _KINDS.get(error.errno, "damaged")
    return ParityObstacle(kind, f"{folder} cannot be used: {describe(error)}")


def refusal(
    disk: Disk, folder: str, state_dir: str, segment_bytes: int, others_bytes: int = 0
) -> ParityObstacle | None:
    """`others_bytes` is room that other disks have yet to take there. This writes nothing."""
    path = store_path(folder, state_dir, disk.id)
    if holds_path(disk, path):
        return ParityObstacle("refused", f"{folder} lies on the disk that it would protect")
    if point := _missing_mount(os.path.realpath(folder)):
        return ParityObstacle("refused", f"{folder} is not there, since {point} is not mounted")
    above = folder
    while folder == state_dir and not os.path.exists(above):  # the daemon makes that one
        above = os.path.dirname(os.path.abspath(above))
    try:
        if not os.path.isdir(above):
            return ParityObstacle("refused", f"{folder} is no folder; make it, or mount its disk")
        wanted_bytes = room_bytes(disk.size_bytes, segment_bytes)
        with suppress(FileNotFoundError):
            wanted_bytes -= os.stat(path).st_size
        if wanted_bytes <= 0:
            return None
        space = os.statvfs(above)
        free_bytes = space.f_bavail * space.f_frsize - others_bytes - _promised_bytes(path)
    except OSError as error:
        return obstacle_of(error, folder)
    spare_bytes = max(free_bytes - int(space.f_blocks * space.f_frsize * _FREE_SHARE_MIN), 0)
    if wanted_bytes <= spare_bytes:
        return None
    return ParityObstacle(
        "refused",
        f"it needs {format_size(wanted_bytes)} in {folder}, which has only "
        f"{format_size(spare_bytes)} to spare if a tenth of its filesystem is to stay free",
    )


def _promised_bytes(path: str) -> int:
    """Return what the stores beside this one will yet take. ZFS cannot set room aside."""
    with suppress(FileNotFoundError), os.scandir(os.path.dirname(path)) as entries:
        stores = [one.stat(follow_symlinks=False) for one in entries if one.name.endswith(SUFFIX)]
        return sum(max(one.st_size - one.st_blocks * SECTOR_BYTES, 0) for one in stores)
    return 0


def _missing_mount(folder: str) -> str | None:
    """Return the mount point in fstab that the folder lies under, if nothing is mounted there."""
    mount = mount_of(folder, all_mounts())
    lines = (read_text(system_path("/etc/fstab")) or "").split("\n")
    for words in (line.split() for line in lines if not line.lstrip().startswith("#")):
        point = unescape(words[1]).rstrip("/") if len(words) > 2 else ""
        is_above = point and f"{folder}/".startswith(f"{point}/")
        if is_above and mount and len(mount.point) < len(point):
            return point
    return None
