"""Runs the locator's jobs, each in a child process with a time limit.

Jobs take turns, but one that takes long holds up only those that would read its disks.
"""

import json
import os
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple, get_args

from scrubd.core.codec import decode, encode
from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import RangeSet
from scrubd.core.units import MIB, MINUTE_S
from scrubd.daemon.child_jobs import (
    SEARCH_S_MAX,
    SORT_S_MAX,
    Answer,
    Assignment,
    ChildJob,
    SortDifferences,
)
from scrubd.linux.disk import Disk
from scrubd.linux.tools import module_argv, module_env, run_tool
from scrubd.reader.traffic import own_reads
from scrubd.stack.layers.md.check import CHECK_S_MAX
from scrubd.stack.queries import complaint

YIELD_S_MAX = 10 * MINUTE_S  # how long a search may wait for busy disks in all
_CHILD_S_MAX = max(SEARCH_S_MAX + YIELD_S_MAX, CHECK_S_MAX) + MINUTE_S
_TURN_S = 3.0  # after which a job goes on beside the next
_CHILDREN_MAX = 4
_ANSWER_BYTES_MAX = 64 * MIB
_ANY_BYTES = 1 << 60


class GaveWayError(Exception):
    """The child has given up waiting for its disks."""


class _Running(NamedTuple):
    paths: frozenset[str]  # of the disks that the job reads
    hangs: bool = False  # in the kernel, although it has been killed


class Children:
    """The jobs under way, by the id of the disk that each is for."""

    def __init__(self) -> None:
        self._running: dict[str, _Running] = {}

    def works_for(self, disk_id: str) -> bool:
        return (own := self._running.get(disk_id)) is not None and not own.hangs

    def hang_in_way(self, disks: list[Disk]) -> bool:
        return any(one.hangs for one in self._in_way(disks))

    def have_room(self, disks: list[Disk]) -> bool:
        working = sum(not one.hangs for one in self._running.copy().values())
        return working < _CHILDREN_MAX and not self._in_way(disks)

    def _in_way(self, disks: list[Disk]) -> list[_Running]:
        """A second child on a disk would make the first yield, or would join it in its hang."""
        paths, running = {disk.path for disk in disks}, self._running.copy()
        return [one for key, one in running.items() if key == disks[0].id or one.paths & paths]

    def start(self, disks: list[Disk], work: Callable[[], None], then: Callable[[], None]) -> None:
        """Do work for the first of the disks in a thread, and wait for it for one turn."""

        def run() -> None:
            work()
            del self._running[disks[0].id]
            then()

        self._running[disks[0].id] = _Running(frozenset(disk.path for disk in disks))
        thread = threading.Thread(target=run, name="search", daemon=True)
        thread.start()
        thread.join(_TURN_S)

    def outwait(self, disk_id: str, gone: threading.Event) -> None:
        """Keep other jobs off the disks of a killed child until it is gone."""
        if disk_id in self._running:
            self._running[disk_id] = self._running[disk_id]._replace(hangs=True)
            gone.wait()


def ask_child(
    job: ChildJob[Answer], disks: list[Disk], traps: dict[str, RangeSet], wait_s_max: float
) -> list[Answer]:
    """The job is about the first of the disks. The strictest of their policies holds."""
    drives = {disk.stat_dirs for disk in disks}
    with ExitStack() as stack:
        threads = [t for drive in drives for t in stack.enter_context(own_reads(drive, _ANY_BYTES))]
        assignment = Assignment(
            parent_pid=os.getpid(),
            disk_id=disks[0].id,
            device=disks[0].path,
            traps=traps,
            wait_s_max=wait_s_max,
            stat_dirs=list({folder for drive in drives for folder in drive}),
            scrubbers=[f"/proc/{os.getpid()}/task/{thread}" for thread in threads],
            idle_wait_s=max(disk.policy.idle_wait_s for disk in disks),
            busy_share=min(disk.policy.busy_share for disk in disks),
        )
        result = run_tool(
            module_argv("scrubd.daemon.locator_child"),
            timeout_s=_CHILD_S_MAX + (SORT_S_MAX if isinstance(job, SortDifferences) else 0),
            output_bytes_max=_ANSWER_BYTES_MAX,
            stdin=json.dumps(encode([type(job).__name__, job, assignment])).encode(),
            env_extra=module_env(),
            plain_locale=False,
        )
    if result.exit_code == os.EX_TEMPFAIL:
        raise GaveWayError
    if result.exit_code:
        raise ScrubdError(complaint(result))
    return [decode(_answer_type(job), answer) for answer in json.loads(result.stdout)]


def _answer_type(job: Any) -> Any:
    """Return the type that the job's class has given to `ChildJob`."""
    return get_args(job.__orig_bases__[0])[0]
