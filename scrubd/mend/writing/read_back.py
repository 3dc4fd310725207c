"""Proves from the medium that a write has stuck, since a drive's cache answers the read after it.

That is done at once by FUA where there is one. Otherwise the cache has to be emptied, and a job
pauses until the others have written too, so that a plan pays for that only once.
"""

import hashlib
from collections.abc import Iterable, Iterator

from scrubd.cli import options
from scrubd.core.errors import ScrubdError, describe_errno
from scrubd.core.proof import Check, not_shown
from scrubd.core.ranges import Extent
from scrubd.core.reads import Outcome, Way, by_way
from scrubd.core.units import MIB
from scrubd.mend.plan.subject import Subject
from scrubd.mend.targets.target import Target
from scrubd.mend.writing import verdict
from scrubd.stack.files import mounts_of
from scrubd.stack.plan import PAUSE, Result

_FUA_BYTES_MAX = MIB  # each of its small commands waits for the platter to come round
_REPLACED = not_shown(
    "reads_back",
    "it no longer has the bytes that were written. If no program has written there since, the "
    "drive has lost them: compare the data with a backup",
)


class ReadBack:
    """Of a place of the disk that has just been written, and has given the right bytes once.

    `stored` is what the disk itself gave then, if the caller has read that, and not a layer on it.
    """

    def __init__(
        self, subject: Subject, target: Target, extent: Extent, stored: bytes | None = None
    ) -> None:
        self.check = verdict.NOT_READ
        self.is_waiting = False
        self.took_s: float | None = None  # if it took another read
        self._scan, self._target = subject.scan, target
        self._extent = extent.widened(subject.geometry.logical_bytes)
        if not self._scan.cache.is_present:
            self.check = verdict.READS_BACK
            return
        if stored is None and (first := self._scan.read(self._extent)).data is not None:
            stored = bytes(first.data)
        self._digest = hashlib.sha256(stored).digest() if stored else None
        check = self._read(Way.FUA) if extent.length <= _FUA_BYTES_MAX else None
        if check:
            self.check = check
        else:
            self.is_waiting = True
            self._scan.cache.demand([self._extent])

    def settle(self) -> None:
        if not self.is_waiting:
            return
        self.is_waiting = False
        try:
            if self._scan.cache.is_demanded:
                options.tell("  Reading elsewhere to empty the drive's cache, before reading back.")
                self._scan.empty_cache()
            emptied = self._scan.cache.check(self._extent)
            check = self._read(Way.ONCE if self._extent.length <= _FUA_BYTES_MAX else Way.PLAIN)
        except ScrubdError as error:
            self.check = verdict.only_from_cache(error.one_line())
            return
        self.check = check or (
            verdict.READS_BACK if emptied.holds else verdict.only_from_cache(emptied.text)
        )
        if check == verdict.READS_OTHERWISE and mounts_of(self._target.volume).mounts:
            self.check = _REPLACED  # the file or the block has been free for others meanwhile

    def _read(self, way: Way) -> Check | None:
        """Return None if it gave the right bytes, but may have had them from the cache."""
        result = self._scan.read(by_way(self._extent, way))
        self.took_s = result.duration_s
        if result.outcome in (Outcome.GONE, Outcome.OTHER):
            return verdict.only_from_cache(f"the next read failed ({describe_errno(result.errno)})")
        if result.data is None or self._digest is None:
            return verdict.STILL_FAILS
        if hashlib.sha256(result.data).digest() != self._digest:
            return verdict.READS_OTHERWISE
        return None if self._scan.cache.may_have_answered(result) else verdict.READS_BACK


def settle_with_the_plan(read_backs: Iterable[ReadBack]) -> Iterator[Result]:
    """A job yields from this once it has let go of its target, which the next job may need."""
    if waiting := [one for one in read_backs if one.is_waiting]:
        yield PAUSE
    for one in waiting:
        one.settle()
