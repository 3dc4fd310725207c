"""Has ZFS rewrite a member: a scrub for the space in use, and `initialize` for the rest."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import RangeSet
from scrubd.core.sites import NextStep
from scrubd.core.text import shell_word
from scrubd.core.units import DAY_S, HOUR_S, MINUTE_S
from scrubd.linux.tools import run_tool
from scrubd.stack.interface import Attempt, Rewriter
from scrubd.stack.layers.zfs.label import read_label
from scrubd.stack.queries import complaint
from scrubd.stack.repair_verdict import LayerReport

_WAIT_S_MAX = 30 * DAY_S


def _zpool(words: Sequence[str], timeout_s: float) -> str:
    result = run_tool(["zpool", *words], timeout_s=timeout_s)
    if result.exit_code:
        raise ScrubdError(f"zpool {words[0]} failed: {complaint(result)}")
    return os.fsdecode(result.stdout)


class PoolScrub(Rewriter):
    def _guid(self) -> str:
        """zpool knows a member by this number, whatever its device is called today."""
        return f"{read_label(self.volume)['guid']:d}"

    def why_not(self) -> str | None:
        """Return the reason to leave a pool alone, if there is one."""
        try:
            status, guid = _zpool(["status", "-g", self.repairer.pool], MINUTE_S), self._guid()
        except ScrubdError as error:
            return error.one_line()
        if busy := re.search(r"(?m)^ *scan: (.*(?:in progress|paused))", status):
            return f"{self.holder} is busy ({busy[1]}); try again when that is over"
        if not re.search(r"(?m)^ *state: ONLINE$", status):
            return f"{self.holder} is degraded; zpool status says what it needs first"
        if not re.search(rf"(?m)^\s+{guid}\s+ONLINE", status):
            return f"{self.volume.label} is no longer a member of {self.holder}"
        return None

    def plan(self, ranges: RangeSet) -> str:
        return (
            f"{self.holder} would be scrubbed, and if that does not help, the free "
            f"space of {self.volume.label} initialized; each can take hours"
        )

    def note(self) -> str:
        clear = f"zpool clear {shell_word(self.repairer.pool)}"
        return (
            f". zpool status goes on showing the errors that it has counted, until you run {clear}"
        )

    def run(self, attempt: Attempt) -> Iterator[LayerReport]:
        tell, label = attempt.tell, self.volume.label
        tell(f"Scrubbing {self.holder}. This can take hours, and goes on if you stop waiting.")
        _zpool(["scrub", "-w", self.repairer.pool], _WAIT_S_MAX)
        yield self._report(wrote=attempt.wrote())
        tell(f"Still unreadable. Initializing the free space of {label} can take hours too.")
        self._initialize()
        yield self._report(wrote=attempt.wrote())

    def _report(self, *, wrote: bool) -> LayerReport:
        """Say what the scrub that has just ended has found."""
        status = _zpool(["status", "-g", self.repairer.pool], MINUTE_S)
        errors = re.search(rf"(?m)^\s+{self._guid()}\s+ONLINE\s+(\S+)\s+\S+\s+(\S+)", status)
        vouches = bool(re.search(r"(?m)^ *scan: scrub repaired .* with 0 errors", status))
        return LayerReport(wrote, vouches, bool(errors and errors.groups() != ("0", "0")))

    def _initialize(self) -> None:
        # The scrub's read errors may have cost the pool this disk.
        if reason := self.why_not():
            raise ScrubdError(reason)
        member = [self.repairer.pool, self._guid()]
        # Otherwise it goes on where an earlier one ended, and writes nothing. An old ZFS has no -u.
        with suppress(ScrubdError):
            _zpool(["initialize", "-u", *member], HOUR_S)
        _zpool(["initialize", "-w", *member], _WAIT_S_MAX)

    def way_on(self) -> NextStep:
        return NextStep(
            f"{self.holder} has scrubbed and initialized the disk, and it is still unreadable. "
            "Either ZFS has passed over it, or the drive cannot mend it. If zpool status names no "
            "damaged file, no data is lost: accept it with scrubd errors --ack, or have zpool "
            "replace put a new disk in this one's place",
            f"zpool status -v {shell_word(self.repairer.pool)}",
        )
