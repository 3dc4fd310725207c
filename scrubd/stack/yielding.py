"""Holds the daemon's search for a file back while others use any disk that it reads."""

import os
import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from scrubd.config.settings import Policy
from scrubd.linux.io.counters import CounterFiles, counters_are_off, requested_sectors
from scrubd.linux.io.priority import IoPriority
from scrubd.policy.idle import Gate, SearchTraffic

_LOOK_EVERY_S = 0.005
_CHARGED_S_MAX = 0.1  # a step that took longer met a bad sector, and should not end the search
# After a longer silence, a disk that was up when the search began may have stopped.
_STANDSTILL_S_MAX = 30.0


class BusyError(Exception):
    """The search is to be tried later. A ScrubdError would be taken for the answer "unknown"."""


class SearchGate:
    """`scrubbers` are the /proc folders of the daemon's threads that read the same disks."""

    def __init__(
        self, stat_dirs: Sequence[str], scrubbers: Sequence[str], policy: Policy, wait_s_max: float
    ) -> None:
        self._files, self._scrubbers, self._policy = CounterFiles(stat_dirs), scrubbers, policy
        self._blind = counters_are_off(stat_dirs)
        self._traffic, self._gate = SearchTraffic(), Gate()
        self._patience_s = wait_s_max
        self._looked_s = 0.0
        self._searched_sectors = 0

    def give_way(self, tool: int | None) -> float:
        """Wait for the search's turn, with any running tool stopped. Return how long that took."""
        began_s = time.monotonic()
        ran_s = began_s - self._looked_s
        if ran_s < _LOOK_EVERY_S or not (wait_s := self._wait_s(tool, ran_s)):
            return 0.0
        limit_s = min(self._patience_s, _STANDSTILL_S_MAX + self._policy.idle_wait_s)
        with _stopped(tool):
            while wait_s:
                if self._looked_s - began_s >= limit_s:
                    raise BusyError
                time.sleep(wait_s)
                wait_s = self._wait_s(tool, 0.0)
            for task in {None, tool}:
                IoPriority(task).follow(sharing=self._gate.sharing)
        self._patience_s -= (waited_s := self._looked_s - began_s)
        return waited_s

    def _wait_s(self, tool: int | None, ran_s: float) -> float:
        # The counters come first, so that every own read in them is among the requested ones.
        counters, now_s = self._files.read(), time.monotonic()
        # A process's count takes in that of each tool that has ended.
        searched = requested_sectors(["/proc/self", *([f"/proc/{tool}"] if tool else [])])
        own_sectors = searched + requested_sectors(self._scrubbers)
        if searched > self._searched_sectors:
            self._gate.note_read(min(ran_s, _CHARGED_S_MAX), now_s, self._policy)
        self._looked_s, self._searched_sectors = now_s, searched
        self._gate.note_use(self._traffic.look(counters, own_sectors, now_s), now_s, self._policy)
        return self._gate.wait_s(now_s, self._policy, blind=self._blind)


@contextmanager
def _stopped(tool: int | None) -> Iterator[None]:
    if tool:
        os.killpg(tool, signal.SIGSTOP)
    yield  # after an exception, `run_tool` kills the tool
    if tool:
        os.killpg(tool, signal.SIGCONT)
