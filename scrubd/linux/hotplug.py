"""Notices that disks may have come, gone or changed, at far less cost than an inventory."""

import os

from scrubd.config.settings import Config
from scrubd.linux.block import Block
from scrubd.linux.candidates import with_other_paths
from scrubd.linux.inventory import looks_at_all_disks
from scrubd.linux.rules import expand, resolve
from scrubd.linux.sysfs import list_dir, read_text, system_path

# In calls, of which there is one a second.
_LOOK_EVERY = 3  # a container may see no events, and an image file causes none
_SETTLE_CALLS = 3  # udev writes its entry and links a moment after the kernel's event
_ATTRIBUTES = ("size", "diskseq", "device/state", "device/access_state", "loop/backing_file")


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


class ChangeWatch:
    """Make one before taking the inventory, so that no change falls between the two."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._calls = 0
        self._settling = 0
        self._events = self._count_events()
        self._seen = self._look()

    def changed(self) -> bool:
        """Say whether the inventory is worth taking again. Call this once a second."""
        self._calls += 1
        events = self._count_events()
        if events != self._events:
            self._events, self._settling = events, _SETTLE_CALLS
        if not self._settling and self._calls % _LOOK_EVERY:
            return False
        self._settling = max(self._settling - 1, 0)
        before, self._seen = self._seen, self._look()
        return self._seen != before

    @staticmethod
    def _count_events() -> str | None:
        return read_text(system_path("/sys/kernel/uevent_seqnum"))

    def _look(self) -> list[object]:
        patterns = dict.fromkeys(rule.path for rule in self._config.disks if rule.path)
        named = [(path, resolve(path)) for pattern in patterns for path in expand(pattern)]
        blocks = [target for _, target in named if isinstance(target, Block)]
        if looks_at_all_disks(self._config):
            top = system_path("/sys/block")
            blocks += [Block(f"{top}/{name}") for name in list_dir(top)]
        else:
            blocks += with_other_paths(block.whole for block in blocks)
        return [named, *map(_fingerprint, dict.fromkeys(blocks))]
