"""Watches the parity that no reads keep up: files, and the stores of disks that are away."""

import os
from collections.abc import Callable

from scrubd.core.background import JobQueue
from scrubd.core.log import log_bug
from scrubd.daemon.registry import Registry
from scrubd.disk.state import DiskState
from scrubd.host.named_files import NamedFiles
from scrubd.store.folder import links_folder

_EVERY_TICKS = 3
_WAIT_S_MAX = 1.0


class ParityFileWatch:
    """It does nothing on a host that has neither, until a command tells of the first file."""

    def __init__(
        self, registry: Registry, state_dir: str, are_up: Callable[[set[str]], bool]
    ) -> None:
        self.is_needed = os.path.isdir(links_folder(state_dir))
        self._registry, self._state_dir, self._files = registry, state_dir, NamedFiles(are_up)
        self._jobs = JobQueue("parity files")  # the state's disk may hang
        self._ticks = 0

    @property
    def _has_work(self) -> bool:
        return self.is_needed or any(map(_has_lone_store, self._registry.shown))

    def tick(self) -> None:
        self._ticks += 1
        if self._ticks % _EVERY_TICKS == 0 and self._has_work and not len(self._jobs):
            self._jobs.submit(self._look)

    def refresh(self) -> None:
        """Call it before a report. A look that is under way may have begun too early."""
        if self._has_work and len(self._jobs) < 2:
            self._jobs.submit(self._look)
            self._jobs.wait_until_done(_WAIT_S_MAX)

    def _look(self) -> None:
        from scrubd.protect.parity.file.cover import parity_files_of

        for state in self._registry.shown:
            disk = state.id, state.layout.size_bytes, state.disk
            try:
                state.protection.files = parity_files_of(self._state_dir, *disk, self._files.exist)
                if _has_lone_store(state):
                    from scrubd.protect.parity.store.files import is_store_whole

                    is_whole = is_store_whole(self._state_dir, state.id, self._files.stat_each)
                    if is_whole is not None:
                        state.protection.lacks_store = not is_whole
            except Exception:
                log_bug(disk=state.id)
                state.protection.files = ()


def _has_lone_store(state: DiskState) -> bool:
    return not state.disk and bool(state.parity.stores.path)
