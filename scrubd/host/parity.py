"""Ties a disk to its parity file. A drive in a dock may have been known by another id."""

import os
import time
from contextlib import suppress
from dataclasses import replace

from scrubd.core.errors import ScrubdError, describe
from scrubd.host.access import NamedDisk
from scrubd.linux.disk import Disk
from scrubd.protect.parity.fileformat import ParityHeader, open_parity
from scrubd.store.parity_links import parity_of, remember_parity


def _id_in(path: str) -> str | None:
    with suppress(ScrubdError), open_parity(path) as file:
        return file.header.disk_id
    return None


def as_in_file(disk: NamedDisk, path: str) -> Disk:
    """Return the node under the id that this file gives it, if that is one of its own."""
    file_id = _id_in(path) if disk.other_ids else None
    return replace(disk.node, id=disk.id_in(file_id)) if file_id else disk.node


def known_file(disk: NamedDisk) -> str | None:
    """Return the file that scrubd's advice names so far."""
    own_ids, state_dir = (disk.node.id, *disk.other_ids), disk.host.config.state_dir
    others = filter(None, (parity_of(state_dir, other_id) for other_id in disk.other_ids))
    own_files = (path for path in others if _id_in(path) in own_ids)
    return parity_of(state_dir, disk.node.id) or next(own_files, None)


def remember(disk: NamedDisk, path: str, header: ParityHeader) -> str | None:
    """Have the advice name this file. Return a warning if that fails."""
    state_dir, known = disk.host.config.state_dir, known_file(disk)
    free_ids = [other for other in disk.other_ids if parity_of(state_dir, other) in (None, known)]
    try:
        for disk_id in (disk.node.id, *free_ids):
            remember_parity(state_dir, disk_id, path, min(header.begun_s.latest, time.time()))
    except OSError as error:
        if os.path.isdir(state_dir):
            cause = f"cannot write to {state_dir}: {describe(error)}"
            return f"scrubd's advice will not name {path}, since it {cause}"
    return None
