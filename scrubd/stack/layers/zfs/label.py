"""What a ZFS member says of itself, in the four labels at its ends.

A label holds a list of names and values (an nvlist) in the XDR encoding. Unlike `zpool.cache`,
it is there for every pool, imported or not.
"""

import os
import struct
from contextlib import suppress
from typing import Any

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import round_down
from scrubd.core.units import KIB
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume
from scrubd.stack.layers.partition.table import read_part

_LABEL_BYTES = 256 * KIB
_LIST_AT, _LIST_BYTES = 16 * KIB, 112 * KIB
_XDR_ENCODING = b"\1"
_UINT64, _STRING, _LIST = 8, 9, 19


def read_label(volume: Volume) -> dict[str, Any]:
    end = round_down(volume.size_bytes, _LABEL_BYTES)
    with Device(volume.path) as device:
        for start in (0, _LABEL_BYTES, end - 2 * _LABEL_BYTES, end - _LABEL_BYTES):
            data = read_part(device, volume, start + _LIST_AT, _LIST_BYTES)
            with suppress(struct.error, RecursionError):
                if data.startswith(_XDR_ENCODING) and "guid" in (label := _nvlist(data[4:])):
                    return label
    raise ScrubdError("none of its labels can be read", "zpool status names the pool that has it")


def _string(data: bytes) -> tuple[str, bytes]:
    """Return the string at the start, and what follows it."""
    (length,) = struct.unpack_from(">I", data)
    return os.fsdecode(data[4 : 4 + length]), data[4 + length + -length % 4 :]


def _nvlist(data: bytes) -> dict[str, Any]:
    """Values of other types are left out."""
    pairs: dict[str, Any] = {}
    at = 8  # past the version and the flags
    while size := struct.unpack_from(">I", data, at)[0]:
        name, rest = _string(data[at + 8 : at + size])
        kind, value = struct.unpack_from(">I", rest)[0], rest[8:]
        if kind == _UINT64:
            (pairs[name],) = struct.unpack(">Q", value)
        elif kind == _STRING:
            pairs[name] = _string(value)[0]
        elif kind == _LIST:
            pairs[name] = _nvlist(value)
        at += size
    return pairs
