"""Remembers where each disk's parity file is, as a symbolic link in the state folder.

A link needs no lock, so it works whether the daemon is up or down. It is never followed here:
that could wake the disk that holds the file.
"""

import hashlib
import os

from scrubd.store.folder import make_state_dir


def _link(state_dir: str, disk_id: str) -> str:
    digest = hashlib.sha256(os.fsencode(disk_id)).hexdigest()[:12]
    return os.path.join(state_dir, "parity", f"{disk_id[:100]}-{digest}")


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
