"""Damaged state files. One that was set aside is a fault until its name says that it was seen.

The mark is in the name, since the state itself may be damaged again.
"""

import os
import re
import time
from contextlib import suppress

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.text import counted

_ACKNOWLEDGED = ".acknowledged"
_NEW = re.compile(r"state\.db\.damaged-[0-9T]+\+*")


def move(path: str, to_path: str) -> None:
    """Rename a state file together with its journal."""
    for suffix in ("-journal", ""):
        with suppress(FileNotFoundError):
            os.rename(path + suffix, to_path + suffix)


def free_name(path: str) -> str:
    aside = f"{path}.damaged-{time.strftime('%Y%m%dT%H%M%S')}"
    while os.path.lexists(aside) or os.path.lexists(aside + _ACKNOWLEDGED):
        aside += "+"
    return aside


def unacknowledged(state_dir: str) -> list[str]:
    """Return their paths, oldest first. A folder that cannot be read is a fault of its own."""
    with suppress(OSError):
        names = filter(_NEW.fullmatch, os.listdir(state_dir))
        return [os.path.join(state_dir, name) for name in sorted(names)]
    return []


def warnings_of(paths: list[str]) -> list[str]:
    return [
        f"the state file was damaged, and was set aside as {path}; what was intact is kept, but "
        "findings may be missing until the disks have been read again; `scrubd errors --ack` "
        "ends this warning"
        for path in paths[-1:]
    ]


def acknowledge(state_dir: str) -> str | None:
    """Return what was done, if anything."""
    for path in (paths := unacknowledged(state_dir)):
        try:
            move(path, path + _ACKNOWLEDGED)
        except OSError as error:
            raise ScrubdError(
                f"cannot rename {path}: {describe(error)}",
                "check that its disk is writable, and run as root",
            ) from None
    return f"acknowledged {counted(len(paths), 'damaged file')}" if paths else None
