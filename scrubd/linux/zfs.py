"""The ZFS pools of this host and their state, learnt without reading any of their disks."""

import os
import re
import struct
import time
from contextlib import suppress
from functools import lru_cache
from typing import Any

from scrubd.core.units import MINUTE_S
from scrubd.linux.sysfs import list_dir, read_bytes, read_text, system_path

_KSTAT = "/proc/spl/kstat/zfs"
_LOG_FRESH_S = 15  # it runs to 4 MiB, and can only be read from its start
_SILENCE_S_MAX = 2 * MINUTE_S  # a scan that is paused or stopped just falls silent
# From dsl_scan_sync() in OpenZFS's module/zfs/dsl_scan.c.
_SCAN_LINE = re.compile(
    rb"(\d+) .*?:dsl_scan_sync\(\): (?:doing scan sync for (.+) txg "
    rb"|scan issued \d+ blocks for (.+) \(\d+ segs\)|scan issuing complete txg \d+ for (.+))"
)
_NATIVE_ENCODING = b"\0"
_HEADER_BYTES = 12
_PAIR = struct.Struct("=IH2xII")  # its size, that of its name, its count of values, their type
_UINT64, _STRING, _LIST, _LISTS = 8, 9, 19, 20


def pool_state(pool: str, guid: str) -> str | None:
    """Return ONLINE, DEGRADED or the like, or None if the pool is not imported."""
    folder = system_path(f"{_KSTAT}/{pool}")
    # Another pool may have the same name. An older ZFS does not give the number.
    if guid and read_text(f"{folder}/guid") not in (None, guid):
        return None
    return read_text(f"{folder}/state")


def has_pools() -> bool:
    top = system_path(_KSTAT)
    return any(os.path.exists(f"{top}/{name}/state") for name in list_dir(top))


def is_scanning(pool: str) -> bool:
    """Say whether the pool is being scrubbed or resilvered."""
    scans = _last_scans(system_path(f"{_KSTAT}/dbgmsg"), time.monotonic() // _LOG_FRESH_S)
    return abs(time.time() - scans.get(pool, 0)) < _SILENCE_S_MAX


@lru_cache(maxsize=1)
def _last_scans(path: str, period: float) -> dict[str, int]:
    """Return when each pool with an unfinished scan last went on with it, in Unix time."""
    scans = {}
    with suppress(OSError), open(path, "rb") as log:
        for found in (_SCAN_LINE.match(line) for line in log if b":dsl_scan_sync(" in line):
            if found:
                scans[os.fsdecode(found[2] or found[3] or found[4])] = (
                    0 if found[4] else int(found[1])
                )
    return scans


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
