"""Keeps scrubd from writing to a disk that stands, or is linked, where a file of its own should."""

import os
import stat

from scrubd.errors import ScrubdError


def refuse_device(path: str) -> None:
    """Call this before opening `path` for writing. Any other trouble is left to the open."""
    try:
        mode = os.stat(path).st_mode
    except OSError:
        return
    if stat.S_ISBLK(mode) or stat.S_ISCHR(mode):
        raise ScrubdError(
            f"will not open {path}: it is a device, or a link to one",
            "remove it, and scrubd makes a file there",
        )
