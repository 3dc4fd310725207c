"""Notices that disks may have come, gone or changed, at far less cost than an inventory."""

import os

from scrubd.config.settings import Config
from scrubd.linux.block import Block, block_at, whole_blocks
from scrubd.linux.discovery.candidates import with_other_paths
from scrubd.linux.discovery.inventory import looks_at_all_disks
from scrubd.linux.discovery.mount_points import disk_mounts
from scrubd.linux.discovery.rules import expand
from scrubd.linux.sysfs import list_dir, read_bytes, read_text, system_path

# In calls, of which there is one a second.
_GLANCE_EVERY = 5  # a container may see no events, and an image file causes none
_LOOK_EVERY = 30  # for what causes no event anywhere, such as a mount or a path that goes offline
_SETTLE_CALLS = 3  # udev writes its entry and links a moment after the kernel's event
_DETAILS = ("device/state", "device/access_state", "loop/backing_file")


def _count_events() -> str | None:
    return read_text(system_path("/sys/kernel/uevent_seqnum"))


def _signature(path: str) -> tuple[int, ...] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_rdev, status.st_size


def _details(block: Block) -> tuple[object, ...]:
    holders = list_dir(f"{block.folder}/holders")
    return holders, os.path.exists(block.node), *map(block.text, _DETAILS)


class ChangeWatch:
    """Make one before taking the inventory, so that no change falls between the two."""

    def __init__(self, config: Config) -> None:
        self._patterns = list(dict.fromkeys(rule.path for rule in config.disks if rule.path))
        self._everything = looks_at_all_disks(config)
        self._by_label = any(rule.label for rule in config.disks)
        self._calls = 0
        self._settling = 0
        self._events = _count_events()
        self._listing: list[str] = []
        self._blocks: list[Block] = []
        self._attributes: list[str] = []
        self._udev_files: list[str] = []
        self._outline: object = None
        self._details: object = None
        self._survey()

    def changed(self, *, closely: bool = False) -> bool:
        """Say whether the inventory is worth taking again. Call this once a second."""
        self._calls += 1
        events = _count_events()
        if events != self._events:
            self._events, self._settling = events, _SETTLE_CALLS
        if self._calls % _LOOK_EVERY == 0 and self._look() != self._details:
            return self._survey()
        if not (self._settling or closely) and self._calls % _GLANCE_EVERY:
            return False
        self._settling = max(self._settling - 1, 0)
        listing = list_dir(system_path("/sys/block"))
        moved = listing != self._listing or self._glance(self._named()) != self._outline
        return moved and self._survey()

    def _named(self) -> dict[str, object]:
        return {path: _signature(path) for pattern in self._patterns for path in expand(pattern)}

    def _glance(self, named: dict[str, object]) -> object:
        # udev replaces an entry to change it, so the inode tells.
        entries = list(map(_signature, self._udev_files))
        return named, entries, list(map(read_bytes, self._attributes))

    def _look(self) -> object:
        return list(map(_details, self._blocks)), disk_mounts() if self._blocks else None

    def _survey(self) -> bool:
        """Work out anew what to watch, which is the costly part, and say whether it differs."""
        self._listing, named = list_dir(system_path("/sys/block")), self._named()
        blocks = [block for path in named if (block := block_at(path))]
        wholes = whole_blocks() if self._everything else with_other_paths(b.whole for b in blocks)
        self._blocks = list(dict.fromkeys(blocks + wholes))
        self._attributes = [f"{block.folder}/size" for block in self._blocks]
        self._attributes += [f"{block.folder}/diskseq" for block in wholes]
        # A shelf disk's label may be in a partition's entry, which udev writes later.
        labelled = [block for block in wholes if block.usb_dir or self._by_label]
        parts = [part for block in labelled for part in block.partitions]
        self._udev_files = [block.udev_file for block in wholes + parts]
        before = self._outline, self._details
        self._outline, self._details = self._glance(named), self._look()
        return (self._outline, self._details) != before
