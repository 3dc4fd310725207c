"""The stores that are no longer kept up. They may be evidence, so only their owner removes them."""

import os
from collections.abc import Callable
from contextlib import suppress

from scrubd.config.settings import Config
from scrubd.core.errors import ScrubdError
from scrubd.daemon.parity.drives import ParityDisk
from scrubd.daemon.parity.queues import Upkeep
from scrubd.disk.state import DiskState
from scrubd.protect.parity.store.files import slot_in
from scrubd.protect.parity.store.index import Index
from scrubd.protect.parity.store.slot import Slot
from scrubd.store.records import ParityStores


class LeftStores:
    def __init__(self, state: DiskState, drives: ParityDisk, config: Callable[[], Config]) -> None:
        self._state, self._drives, self._config = state, drives, config

    def slot_for(self, upkeep: Upkeep) -> Slot | None:
        """The store in the folder that was set before may hold the evidence for a difference."""
        shape, path = upkeep.index.shape, upkeep.index.header.earlier_path
        if upkeep.standing in ("unsorted", "open") and path and self._is_up(path):
            with suppress(OSError, ScrubdError):
                slot = slot_in(path, shape.segment_of(upkeep.place), shape)
                return slot if slot and slot.segment_bytes == shape.segment_bytes else None
        return None

    def tell(self, index: Index, *, is_on: bool) -> None:
        """Give the disk's state the paths of those that are still there, and of the one in use."""
        left = {"earlier_path": index.header.earlier_path}
        if not is_on:
            left["path"] = index.header.path
        gone = [k for k, p in left.items() if p and self._is_up(p) and not os.path.lexists(p)]
        index.note(**dict.fromkeys(gone, ""))
        paths = tuple(path for key, path in left.items() if path and key not in gone)
        self._state.parity.note_stores(ParityStores(index.header.path if is_on else "", paths))

    def _is_up(self, path: str) -> bool:
        self._drives.follow(os.path.dirname(path), self._config())
        return not self._drives.may_be_asleep(is_asked=bool(self._state.verifying))
