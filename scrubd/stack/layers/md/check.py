"""Has md check a few stripes, which rewrites what it cannot read there, and puts all back.

A `sync_max` that is left behind would stall a later rebuild for good. So before any setting
changes, what must be put back is written to a locked file under /run, and then three parties
can do it: this process; a guard process, if this one is killed or stopped; and whoever calls
`restore_leftovers`, if both are. A reboot clears the file and md's settings alike.
"""

import errno
import fcntl
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from scrubd.core.container import in_container
from scrubd.core.errors import ScrubdError, describe
from scrubd.core.output import closing_descriptor, refuse_device, try_lock
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import KIB, MINUTE_S, format_duration
from scrubd.linux.block import SECTOR_BYTES
from scrubd.linux.md import read_array, set_sync
from scrubd.linux.sysfs import list_dir, read_bytes, system_path
from scrubd.linux.tools import module_argv, module_env
from scrubd.linux.volume import Volume

# A drive can take minutes over one bad sector.
CHECK_S_MAX = 10 * MINUTE_S
_GUARD_GRACE_S = MINUTE_S
_SETTLE_S_MAX = 5
_POLL_S = 0.05
_MIRROR_UNIT_BYTES = 64 * KIB
_CACHE_GROWTH = 16  # the stripe cache grows past its set size under load, unseen
_FOLDER = "/run/scrubd"
_PREFIX = "md-check-"
_INTENT_BYTES = 64


def why_not(volume: Volume) -> str | None:
    """Return the reason to leave an array alone, if there is one."""
    array, action = read_array(volume), volume.text("md/sync_action")
    if array.missing:
        return f"{volume.label} is degraded, and a read error could cost it another member"
    if array.state == "readonly":
        return f"{volume.label} is read-only"
    if action != "idle" or array.reshaping:
        return f"{volume.label} is busy ({action or array.state}); try again when it is idle"
    if volume.text("md/resync_start") not in ("none", ""):
        return f"{volume.label} is busy (it has a resync to finish); try again when it is idle"
    if any("failfast" in member.states for member in array.members.values()):
        return f"{volume.label} has failfast members, which a read error throws out"
    if (limit := volume.text("md/sync_max")) != "max":
        return f"{volume.label} is busy (another program has set its sync_max to {limit})"
    return None


def mismatch_note(volume: Volume) -> str:
    """Return the end of a message that keeps the count, which any check sets back to zero."""
    count = volume.integer("md/mismatch_cnt")
    return f" (before this repair, mismatch_cnt of {volume.label} was {count})" if count else ""


def stripes(volume: Volume, ranges: RangeSet) -> RangeSet:
    """Widen ranges to what md can be told to check."""
    unit_bytes = read_array(volume).chunk_bytes or _MIRROR_UNIT_BYTES
    return RangeSet.of(extent.widened(unit_bytes) for extent in ranges)


def surroundings(volume: Volume, ranges: RangeSet, traps: Iterable[Extent] = ()) -> list[Extent]:
    """Return enough other stripes to push those of the ranges out of md's cache, if it has one.

    RAID 4, 5 and 6 check a stripe that they still have in memory without reading the disks.
    """
    array = read_array(volume)
    cache_bytes = array.cached_stripes * array.stripe_bytes
    if not cache_bytes or not ranges:
        return []
    own, margin = stripes(volume, ranges), _CACHE_GROWTH * cache_bytes
    window = Extent(own.edges[0] - margin, own.edges[1] + margin)
    inside = window.clipped(Extent(0, array.component_bytes))
    avoided = stripes(volume, RangeSet.of([*own, *traps]))
    return list(stripes(volume, RangeSet.of(avoided.gaps(inside))))


def has_corrected(volume: Volume, disk: Volume) -> bool:
    """Say whether md has ever rewritten what it could not read on a member that is on the disk."""
    members = (Volume.named(name) for name in read_array(volume).members)
    return any(
        volume.integer(f"md/dev-{member.name}/errors")
        for member in members
        if member.disks() & disk.disks()
    )


def check(volume: Volume, extents: Iterable[Extent]) -> bool:
    """Check whole stripes, in the order given, and say whether all their copies agreed."""
    agreed = True
    try:
        with _intent_file(volume.name) as intent:
            if not try_lock(intent):
                raise ScrubdError(f"{volume.label} is busy (scrubd is repairing it already)")
            _restore(volume, intent)
            end_s = time.monotonic() + CHECK_S_MAX
            with _guarded(volume, intent):
                for extent in extents:
                    try:
                        _check_one(volume, extent, intent, end_s)
                    finally:
                        _restore(volume, intent)
                    agreed &= volume.integer("md/mismatch_cnt") == 0
    except OSError as error:
        denied = error.errno in (errno.EACCES, errno.EPERM, errno.EROFS)
        hint = "it takes root, and /sys and /run writable" if denied else "see dmesg"
        if denied and in_container():
            hint = f"on the host, run: echo check > /sys/block/{volume.name}/md/sync_action"
        raise ScrubdError(f"cannot check {volume.label}: {describe(error)}", hint) from None
    return agreed


def _check_one(volume: Volume, extent: Extent, intent: int, end_s: float) -> None:
    low, high = (edge // SECTOR_BYTES for edge in extent)
    too_long = ScrubdError(
        f"the check of {volume.label} took over {format_duration(CHECK_S_MAX)}", "see dmesg"
    )
    if reason := why_not(volume):
        raise ScrubdError(reason)
    if time.monotonic() > end_s:
        raise too_long
    os.pwrite(intent, f"{volume.text('md/sync_min')} {high}".ljust(_INTENT_BYTES).encode(), 0)
    _when_free(lambda: set_sync(volume, "sync_min", low))
    _when_free(lambda: set_sync(volume, "sync_max", high))
    _when_free(lambda: set_sync(volume, "sync_action", "check"))
    settled_s = time.monotonic() + _SETTLE_S_MAX  # every check is "delayed" for a moment
    # At sync_max md does not finish, but waits; only at the array's end does it turn idle.
    while volume.text("md/sync_action") == "check":
        done = volume.text("md/sync_completed").partition(" ")[0]
        if done.isdigit() and int(done) >= high:
            return
        if volume.integer("md/degraded"):
            raise ScrubdError(f"{volume.label} lost a member during the check", "see dmesg")
        if done == "delayed" and time.monotonic() > settled_s:
            raise ScrubdError(f"{volume.label} is busy (another array on its disks is syncing)")
        if time.monotonic() > end_s:
            raise too_long
        time.sleep(_POLL_S)
    # md clears the limit after a check that ran to the end, and after no other.
    if volume.text("md/sync_max") != "max":
        raise ScrubdError(f"the check of {volume.label} was interrupted", "see dmesg")


def _when_free(write: Callable[[], None]) -> None:
    """md is busy for a moment after every change, while it looks for work."""
    end_s = time.monotonic() + _SETTLE_S_MAX
    while True:
        try:
            return write()
        except OSError as error:
            if error.errno != errno.EBUSY or time.monotonic() > end_s:
                raise
        time.sleep(_POLL_S)


def _restore(volume: Volume, intent: int) -> bool:
    """Undo what the file records, and say whether there was anything."""
    recorded = os.pread(intent, _INTENT_BYTES, 0).decode().split()
    if not recorded:
        return False
    old_min, our_max = recorded
    if volume.text("md/sync_max") == our_max:
        try:
            _stop_check(volume)
        finally:
            set_sync(volume, "sync_max", "max")
    # Anything else is another program's doing, or the array is gone.
    if volume.text("md/sync_max") == "max":
        # It stays busy only under a rebuild, which ignores sync_min, or another's own check.
        with suppress(OSError):
            _when_free(lambda: set_sync(volume, "sync_min", old_min))
    os.ftruncate(intent, 0)
    return True


def _stop_check(volume: Volume) -> None:
    """Stop before raising the limit, or the check runs on. A rebuild is never interrupted."""
    end_s = time.monotonic() + _SETTLE_S_MAX
    while volume.text("md/sync_action") == "check" and time.monotonic() < end_s:
        set_sync(volume, "sync_action", "idle")
        time.sleep(_POLL_S)


def _intent_file(name: str) -> AbstractContextManager[int]:
    folder = system_path(_FOLDER)
    os.makedirs(folder, 0o755, exist_ok=True)
    path = f"{folder}/{_PREFIX}{name}"
    refuse_device(path)
    return closing_descriptor(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))


def restore_leftovers() -> list[str]:
    """Put back what killed repairs left behind, and return the arrays concerned."""
    restored = []
    for entry in list_dir(system_path(_FOLDER)):
        if entry.startswith(_PREFIX) and read_bytes(system_path(f"{_FOLDER}/{entry}")):
            volume = Volume.named(entry.removeprefix(_PREFIX))
            with _intent_file(volume.name) as intent:
                if try_lock(intent) and _restore(volume, intent):
                    restored.append(volume.label)
    return restored


@contextmanager
def _guarded(volume: Volume, intent: int) -> Iterator[None]:
    guard = subprocess.Popen(
        [*module_argv(__name__), volume.name],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | module_env(),
        start_new_session=True,
    )
    assert guard.stdin and guard.stdout
    with guard.stdin, guard.stdout:
        try:
            if not guard.stdout.readline():
                raise ScrubdError("cannot start the process that guards md's settings")
            yield
        finally:
            # If this process could not put the settings back, the guard is left to try.
            if not os.fstat(intent).st_size:
                guard.kill()
                guard.wait()


def _guard(name: str) -> None:
    """Wait for the end of the parent, which closes standard input, and clean up after it."""
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    with _intent_file(name) as intent:
        print("ready", flush=True)
        if select.select([sys.stdin], [], [], CHECK_S_MAX + _GUARD_GRACE_S)[0]:
            fcntl.flock(intent, fcntl.LOCK_EX)
        # Otherwise the parent is stopped, as by Ctrl-Z, with the lock in its hands.
        _restore(Volume.named(name), intent)


if __name__ == "__main__":
    _guard(sys.argv[1])
