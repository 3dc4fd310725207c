"""Ties a disk to its parity file. A drive in a dock may have been known by another id."""

import os
import time
from contextlib import suppress
from dataclasses import replace

from scrubd.core.errors import ScrubdError, describe
from scrubd.host.access import NamedDisk
from scrubd.host.client import DaemonClient
from scrubd.linux.disk import Disk
from scrubd.protect.parity.file.cover import sighting_of
from scrubd.protect.parity.file.fileformat import ParityHeader, open_parity
from scrubd.protect.parity.layout import SECTOR_BYTES
from scrubd.store.parity_links import (
    CoverNote,
    Sighting,
    parity_of,
    remember_parity,
    replace_cover_note,
)

_TELL_S_MAX = 5.0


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


class CoverMeasurement:
    """Begin it before the disk is read, so that the writes meanwhile count against the file."""

    def __init__(self, disk: NamedDisk) -> None:
        self._disk, self._unix_s = disk, time.time()
        self._sighting: Sighting | None = sighting_of(disk.node)

    def note(self, path: str, header: ParityHeader, protected_bytes: int) -> None:
        """Have `status` show it, if this is the file that the advice names."""
        disk, layout, path = self._disk, header.layout, os.path.realpath(path)
        if known_file(disk) != path:
            return
        # A write spoils its own segment, and one sector of each row of its zone.
        rows = -(-layout.zone_segments * layout.segment_bytes // layout.parity_bytes)
        spoilt_bytes = layout.segment_bytes + rows * SECTOR_BYTES
        note = CoverNote(
            disk.node.id, path, self._unix_s, protected_bytes, spoilt_bytes, self._sighting
        )
        with suppress(OSError, ScrubdError):  # no daemon runs, or this user has no state
            replace_cover_note(disk.host.config.state_dir, disk.id, note)
            DaemonClient(disk.host.config.socket, _TELL_S_MAX).ask("parity-file")
