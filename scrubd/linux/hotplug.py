"""Notices that disks may have come, gone or changed, at far less cost than an inventory."""

import os

from scrubd.config.settings import Config
from scrubd.linux.block import Block, block_at, whole_blocks
from scrubd.linux.candidates import with_other_paths
from scrubd.linux.inventory import looks_at_all_disks
from scrubd.linux.rules import expand
from scrubd.linux.sysfs import list_dir, read_text, system_path

# In calls, of which there is one a second.
_LOOK_EVERY = 3  # a container may see no events, and an image file causes none
_SETTLE_CALLS = 3  # udev writes its entry and links a moment after the kernel's event
_ATTRIBUTES = ("size", "diskseq", "device/state", "device/access_state", "loop/backing_file")


def _count_events() -> str | None:
    return read_text(system_path("/sys/kernel/uevent_seqnum"))


def _fingerprint(block: Block) -> tuple[object, ...]:
    try:
        described_ns = os.stat(block.udev_file).st_mtime_ns
    except OSError:
        described_ns = None
    holders = list_dir(f"{block.folder}/holders")
    return (
        block.folder,
        described_ns,
        holders,
        os.path.exists(block.node),
        *map(block.text, _ATTRIBUTES),
    )


def _signature(path: str) -> tuple[object, ...]:
    try:
        status = os.stat(path)
    except OSError:
        return (path,)
    return path, status.st_ino, status.st_rdev, status.st_size


class ChangeWatch:
    """Make one before taking the inventory, so that no change falls between the two."""

    def __init__(self, config: Config) -> None:
        self._patterns = list(dict.fromkeys(rule.path for rule in config.disks if rule.path))
        self._everything = looks_at_all_disks(config)
        self._calls = 0
        self._settling = 0
        self._events = _count_events()
        self._names: object = None
        self._blocks: list[Block] = []
        self._seen: object = None
        self._look()

    def changed(self) -> bool:
        """Say whether the inventory is worth taking again. Call this once a second."""
        self._calls += 1
        events = _count_events()
        if events != self._events:
            self._events, self._settling = events, _SETTLE_CALLS
        if not self._settling and self._calls % _LOOK_EVERY:
            return False
        self._settling = max(self._settling - 1, 0)
        return self._look()

    def _look(self) -> bool:
        paths = [path for pattern in self._patterns for path in expand(pattern)]
        signatures, listing = list(map(_signature, paths)), list_dir(system_path("/sys/block"))
        seen = signatures, list(map(_fingerprint, self._blocks))
        if seen == self._seen and listing == self._names:
            return False
        # Following links is the costly part, so it is done only when something has moved.
        blocks = [block for path in paths if (block := block_at(path))]
        wholes = whole_blocks() if self._everything else with_other_paths(b.whole for b in blocks)
        self._blocks, self._names = list(dict.fromkeys(blocks + wholes)), listing
        before, self._seen = self._seen, (signatures, list(map(_fingerprint, self._blocks)))
        return self._seen != before
