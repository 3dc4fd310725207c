"""The small files beside a table: a CRC in hex, a space, and one line of JSON."""

import json
from typing import TypeVar

from scrubd.core.codec import decode, encode
from scrubd.core.errors import ScrubdError
from scrubd.core.output import refuse_device, replacing
from scrubd.protect.signatures.signature import sign

T = TypeVar("T")


def pack_note(value: object) -> bytes:
    text = json.dumps(encode(value)).encode()
    return b"%08x %s\n" % (sign(text), text)


def save_note(path: str, packed: bytes) -> None:
    with replacing(path, 0o600) as file:  # it may name files
        file.write(packed)


def load_note(kind: type[T], path: str) -> T | None:
    """Return None if it is missing or damaged."""
    try:
        refuse_device(path)
        with open(path, "rb") as file:
            check, _, text = file.read().rstrip().partition(b" ")
        return decode(kind, json.loads(text)) if int(check, 16) == sign(text) else None
    except (OSError, ScrubdError, ValueError, TypeError):
        return None
