"""Remembers where each disk's parity file is, as a symbolic link in the state folder.

A link needs no lock, so it works whether the daemon is up or down. It is never followed here:
that could wake the disk that holds the file. Beside it, notes say how much each file protects.
"""

import fcntl
import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from scrubd.core.output import closing_descriptor
from scrubd.store.folder import links_folder, make_state_dir
from scrubd.store.notes import read_note, write_note


class Sighting(NamedTuple):
    attachment: str  # `writes` compares only between sightings that agree on this
    writes: int  # in sectors
    unseen_writes_follow: bool  # if this attachment ends, as they do on a mounted disk


@dataclass(frozen=True)
class CoverNote:
    node_id: str  # of the disk, or of the partition that the file was made of
    path: str
    measured_unix_s: float
    protected_bytes: int = 0  # at that time
    bytes_per_write: int = 0  # the most that one written sector takes from those
    sighting: Sighting | None = None  # the last; None once writes may have gone uncounted
    written_sectors: int = 0  # until then
    missing: bool = False


def _link(state_dir: str, disk_id: str) -> str:
    digest = hashlib.sha256(os.fsencode(disk_id)).hexdigest()[:12]
    return os.path.join(links_folder(state_dir), f"{disk_id[:100]}-{digest}")


def _notes_path(state_dir: str, disk_id: str) -> Path:
    return Path(f"{_link(state_dir, disk_id)}.json")


def remember_parity(state_dir: str, disk_id: str, path: str, made_s: float | None = None) -> None:
    """The link's own mtime keeps `made_s`, the time at which the file was begun."""
    link = _link(state_dir, disk_id)
    make_state_dir(state_dir)
    os.makedirs(os.path.dirname(link), exist_ok=True)
    os.symlink(os.path.realpath(path), temporary := f"{link}.{os.urandom(6).hex()}")
    if made_s is not None:
        os.utime(temporary, (made_s, made_s), follow_symlinks=False)
    os.replace(temporary, link)


def parity_of(state_dir: str, disk_id: str) -> str | None:
    try:
        return os.readlink(_link(state_dir, disk_id))
    except OSError:
        return None


def parity_made_s(state_dir: str, disk_id: str) -> float | None:
    """Return a time at which the file had been begun."""
    try:
        return os.lstat(_link(state_dir, disk_id)).st_mtime
    except OSError:
        return None


def cover_notes(state_dir: str, disk_id: str) -> list[CoverNote]:
    """Of a file whose note is lost, or that was made before there were any, nothing is known."""
    if (notes := read_note(_notes_path(state_dir, disk_id), list[CoverNote])) is not None:
        return notes
    path = parity_of(state_dir, disk_id)
    return [CoverNote(disk_id, path, parity_made_s(state_dir, disk_id) or 0.0)] if path else []


def replace_cover_note(
    state_dir: str, disk_id: str, note: CoverNote, only: CoverNote | None = None
) -> None:
    """With `only`, do nothing if another program has replaced that note meanwhile."""
    with closing_descriptor(os.open(links_folder(state_dir), os.O_RDONLY)) as folder:
        fcntl.flock(folder, fcntl.LOCK_EX)
        notes = cover_notes(state_dir, disk_id)
        if only is None or only in notes:
            others = [other for other in notes if other.node_id != note.node_id]
            write_note(_notes_path(state_dir, disk_id), [*others, note])
