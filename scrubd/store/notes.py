"""Small JSON files in the state folder. A note that is lost or damaged counts as not there."""

import json
import os
from pathlib import Path
from typing import TypeVar

from scrubd.core.codec import decode, encode
from scrubd.core.output import replacing

T = TypeVar("T")


def read_note(path: Path, kind: type[T]) -> T | None:
    flags = os.O_RDONLY | os.O_NOATIME  # or each day's first look would wake the state's disk
    try:
        with open(path, "rb", opener=lambda name, _: os.open(name, flags)) as file:
            return decode(kind, json.load(file))
    except (OSError, ValueError, TypeError):
        return None


def write_note(path: Path, note: object) -> None:
    """Its folder must exist. This may raise an OSError."""
    with replacing(str(path), 0o600) as file:
        # Only dataclasses go through `encode`, which would turn a status's times into dates.
        file.write(json.dumps(note, default=encode).encode())
