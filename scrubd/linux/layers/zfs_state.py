"""What a ZFS pool is doing, from /proc alone.

`zpool status` would need /dev/zfs, through which pools can be destroyed, so the service does not
have it. Without that, the one sign of a scrub or a resilver is the line that it adds to ZFS's
debug log every few seconds.
"""

import os
import re
import time
from contextlib import suppress
from functools import lru_cache

from scrubd.core.units import MINUTE_S
from scrubd.linux.sysfs import read_text, system_path

_KSTAT = "/proc/spl/kstat/zfs"
_LOG_FRESH_S = 15  # it runs to 4 MiB, and can only be read from its start
_SILENCE_S_MAX = 2 * MINUTE_S  # a scan that is paused or stopped just falls silent
# From dsl_scan_sync() in OpenZFS's module/zfs/dsl_scan.c.
_SCAN_LINE = re.compile(
    rb"(\d+) .*?:dsl_scan_sync\(\): (?:doing scan sync for (.+) txg "
    rb"|scan issued \d+ blocks for (.+) \(\d+ segs\)|scan issuing complete txg \d+ for (.+))"
)


def pool_state(pool: str, guid: str) -> str | None:
    """Return ONLINE, DEGRADED or the like, or None if the pool is not imported."""
    folder = system_path(f"{_KSTAT}/{pool}")
    # Another pool may have the same name. An older ZFS does not give the number.
    if guid and read_text(f"{folder}/guid") not in (None, guid):
        return None
    return read_text(f"{folder}/state")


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
