"""Makes a disk's store, and keeps it and the index in step with the settings and the disk."""

import logging
import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager

from scrubd.core.errors import ScrubdError
from scrubd.core.log import fields
from scrubd.core.output import sync_folder
from scrubd.core.protection import ParityObstacle
from scrubd.core.text import shell_word
from scrubd.linux.disk import Disk
from scrubd.protect.parity.store.files import SlotFile, opened, store_path
from scrubd.protect.parity.store.index import WAITING, Index
from scrubd.protect.parity.store.placing import refusal

log = logging.getLogger(__name__)

_ROOM_WAIT_S_MAX = 30.0
_taking_room = threading.Lock()  # or two disks could each count on the same room


def make_ready(
    disk: Disk,
    folder: str,
    state_dir: str,
    index: Index,
    turn: Callable[[], AbstractContextManager[None]],
) -> ParityObstacle | None:
    """Return None once the store is there, with all its room. A failing disk raises OSError."""
    path = store_path(folder, state_dir, disk.id)
    is_locked = _taking_room.acquire(timeout=_ROOM_WAIT_S_MAX)  # its holder's disk may hang
    try:
        obstacle = _unmounted(path, index) or refusal(
            disk, folder, state_dir, index.shape.segment_bytes
        )
        if not obstacle:
            with turn():
                _make(disk, path, index)
        return obstacle
    finally:
        if is_locked:
            _taking_room.release()


def _unmounted(path: str, index: Index) -> ParityObstacle | None:
    """A mount point is still there when its disk is not, and must not be filled."""
    if path != index.header.path or os.path.lexists(path):
        return None
    folder = os.path.dirname(path)
    if not os.path.isdir(folder) or os.statvfs(folder).f_fsid == index.header.filesystem:
        return None
    return ParityObstacle(
        "refused",
        f"the disk that held the parity is not mounted at {folder}; mount it, or start anew "
        f"there with `touch {shell_word(path)}`",
    )


def _make(disk: Disk, path: str, index: Index) -> None:
    before, folder = index.header, os.path.dirname(path)
    if path == before.path and not os.path.lexists(path):
        index.put_all(WAITING)  # even if no new one can be made
    with opened(path, os.O_RDWR | os.O_CREAT) as descriptor:
        status = os.fstat(descriptor)
        if status.st_uid != os.geteuid() or status.st_nlink > 1:
            raise ScrubdError(f"{path} belongs to another user or has another name; remove it")
        if status.st_mode & 0o077:
            os.fchmod(descriptor, 0o600)
            if os.fstat(descriptor).st_mode & 0o077:
                raise ScrubdError(f"the filesystem of {folder} cannot keep other users out")
        shape = SlotFile.shape_in(descriptor)
        size_bytes = index.shape.store_bytes(before.size_bytes)
        if not status.st_size or shape not in (None, index.shape):
            index.put_all(WAITING)
            index.save()
            os.ftruncate(descriptor, 0)
            log.info("parity is begun: %s", fields(disk=disk.id, path=path, size_bytes=size_bytes))
        elif path == before.earlier_path:  # it has not been kept up meanwhile
            index.put_all(WAITING)
        if (held_bytes := os.fstat(descriptor).st_size) < size_bytes:
            index.put_all(WAITING, index.shape.slots_in(held_bytes))  # it may have been cut short
            index.save()
            try:
                os.posix_fallocate(descriptor, held_bytes, size_bytes - held_bytes)
            except OSError:
                os.ftruncate(descriptor, held_bytes)  # it has taken all that was left
                raise
        if shape != index.shape:
            SlotFile(descriptor, index.shape).write_header()
            sync_folder(folder)
        earlier_path = before.earlier_path if before.path in ("", path) else before.path
        filesystem = os.fstatvfs(descriptor).f_fsid
        index.note(path=path, earlier_path=earlier_path, filesystem=filesystem)
