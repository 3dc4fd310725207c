"""The layout of ZFS pools, from the file in which ZFS keeps it for the next boot.

`zpool status` would need /dev/zfs, through which pools can be destroyed, and may touch the disks.
The file is a list of names and values (an nvlist), in ZFS's native encoding.
"""

import os
import struct
from functools import lru_cache
from typing import Any

from scrubd.linux.sysfs import read_bytes, system_path

_NATIVE_ENCODING = b"\0"
_HEADER_BYTES = 12
_PAIR = struct.Struct("=IH2xII")  # its size, that of its name, its count of values, their type
_UINT64, _STRING, _LIST, _LISTS = 8, 9, 19, 20


def cached_pools() -> dict[str, Any]:
    """Return each pool's config by its name; none if the file is absent or damaged."""
    path = system_path("/etc/zfs/zpool.cache")
    try:
        return _read(path, os.stat(path).st_mtime_ns)
    except OSError:
        return {}


@lru_cache(maxsize=1)
def _read(path: str, changed_ns: int) -> dict[str, Any]:
    """The file is read only when it has changed, so that the disk under it may sleep."""
    data = read_bytes(path) or b""
    try:
        return _nvlist(data, _HEADER_BYTES)[0] if data.startswith(_NATIVE_ENCODING) else {}
    except (struct.error, RecursionError):
        return {}


def _string(data: bytes) -> str:
    return os.fsdecode(data.partition(b"\0")[0])


def _nvlist(data: bytes, at: int) -> tuple[dict[str, Any], int]:
    """Return the list that starts at an offset, and where it ends. Other types are left out."""
    pairs: dict[str, Any] = {}
    while struct.unpack_from("=I", data, at)[0]:
        size, name_bytes, count, kind = _PAIR.unpack_from(data, at)
        body = data[at + _PAIR.size : at + size]
        name, value = _string(body), body[name_bytes + -name_bytes % 8 :]
        at += size
        if kind == _UINT64:
            (pairs[name],) = struct.unpack("=Q", value)
        elif kind == _STRING:
            pairs[name] = _string(value)
        elif kind == _LIST:  # inner lists follow their pair
            pairs[name], at = _nvlist(data, at)
        elif kind == _LISTS:
            pairs[name] = []
            for _ in range(count):
                inner, at = _nvlist(data, at)
                pairs[name].append(inner)
    return pairs, at + 4
