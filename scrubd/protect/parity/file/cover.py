"""How much a parity file still protects, between the readings of the disk that measure that.

Nothing is read for it. Each sector that the kernel has counted as written since is taken to have
done the most harm that it can, so the figure is a floor.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from scrubd.core.codec import Timestamp
from scrubd.linux.conditions import in_use_for_writing
from scrubd.linux.disk import Disk
from scrubd.protect.signatures.writes import look_at
from scrubd.status import ParityFileStatus
from scrubd.store.parity_links import CoverNote, Sighting, cover_notes, replace_cover_note

# Says for each of these files whether it is there. One that may not be looked at is left out.
Exist = Callable[[set[str]], dict[str, bool]]


def sighting_of(disk: Disk) -> Sighting | None:
    """Return None if writes to the disk would pass unseen."""
    if not (look := look_at(disk)):
        return None
    if disk.sysfs_dir is None:  # an image has no counter, but only its mtime
        return Sighting(f"image {look.writes}", 0, unseen_writes_follow=True)
    return Sighting(look.attachment.hex(), look.writes, in_use_for_writing(disk))


def followed(note: CoverNote, now: Sighting | None) -> CoverNote:
    """Count the writes since the note's last sighting of the disk."""
    if not (before := note.sighting):
        return note
    if now is None:
        return replace(note, sighting=None)
    if now.attachment == before.attachment and now.writes >= before.writes:
        written = now.writes - before.writes
    elif before.unseen_writes_follow:
        return replace(note, sighting=None)
    else:
        written = now.writes
    return replace(note, sighting=now, written_sectors=note.written_sectors + written)


def _status_of(note: CoverNote, size_bytes: int, *, absent: bool) -> ParityFileStatus:
    seen, as_of = note.sighting, Timestamp(note.measured_unix_s)
    if note.missing:
        return ParityFileStatus(note.path, 0.0, as_of, "missing")
    if not seen or (absent and seen.unseen_writes_follow):
        return ParityFileStatus(note.path, 0.0, as_of, "unknown")
    left_bytes = max(note.protected_bytes - note.written_sectors * note.bytes_per_write, 0)
    share = min(left_bytes / max(size_bytes, 1), 1.0)
    return ParityFileStatus(note.path, share, as_of, "written" if note.written_sectors else "kept")


def _matters(old: CoverNote, new: CoverNote) -> bool:
    """While a disk stays mounted, its counter keeps the sum, and the note need not."""
    if old.sighting and new.sighting and new.sighting.unseen_writes_follow:
        counted = old.sighting._replace(writes=new.sighting.writes)
        old = replace(old, sighting=counted, written_sectors=new.written_sectors)
    return old != new


def parity_files_of(
    state_dir: str, disk_id: str, size_bytes: int, disk: Disk | None, exist: Exist
) -> tuple[ParityFileStatus, ...]:
    """Return those of a disk and of its partitions. `disk` is None while it is away."""
    if not (notes := cover_notes(state_dir, disk_id)):
        return ()
    present, files = exist({note.path for note in notes}), []
    for old in notes:
        new = followed(old, sighting_of(disk)) if disk else old
        new = replace(new, missing=not present.get(old.path, not old.missing))
        if _matters(old, new):
            with suppress(OSError):  # the next look tries again
                replace_cover_note(state_dir, disk_id, new, only=old)
        files.append(_status_of(new, size_bytes, absent=disk is None))
    return tuple(files)
