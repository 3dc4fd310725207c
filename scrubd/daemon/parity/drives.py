"""The drives under a folder of parity: whether they are awake, and whether others use them."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from scrubd.config.settings import Config
from scrubd.core.errors import ScrubdError
from scrubd.disk.state import DiskState
from scrubd.linux.block import Block, reach
from scrubd.linux.conditions import holds_path, runtime_suspended
from scrubd.linux.discovery.inventory import find_disk
from scrubd.linux.discovery.mount_points import below, mounted_at
from scrubd.linux.disk import Disk
from scrubd.linux.mounts import all_mounts, mount_of
from scrubd.policy.idle import Gate, Use
from scrubd.policy.power.sleep import Sleep, may_be_asleep
from scrubd.reader.traffic import TrafficWatch

_MOUNTS_FRESH_S = 3.0
_LOOK_FRESH_S = 10.0  # after longer, a counter that has moved does not show that the disk spins
# Others cannot be seen during a turn, so the next one does not follow at once.
_WATCH_FIRST_S = 0.02


class _Drive:
    def __init__(self, disk: Disk, state_dir: str) -> None:
        self.disk, self.watch = disk, TrafficWatch(disk.stat_dirs)
        self.gate, self.sleep = Gate(), Sleep()
        self.holds_state = holds_path(disk, state_dir)  # which each burst of reads writes anyway
        self._looked_s = -math.inf

    def look(self) -> None:
        """scrubd's own reads of this drive are no use of it."""
        use, now_s, policy = self.watch.look(), time.monotonic(), self.disk.policy
        touched = use.read or use.wrote or use.requests > 0
        self.gate.note_use(Use(touched=touched), now_s, policy)
        if (use.read or use.wrote) and now_s - self._looked_s < _LOOK_FRESH_S:
            self.sleep.note_spinning(now_s)
        self._looked_s = now_s

    def may_be_asleep(self, state: DiskState | None, *, is_asked: bool) -> bool:
        disk, now_s, suspended = self.disk, time.monotonic(), runtime_suspended(self.disk)
        if state and state.disk and not state.may_be_asleep(suspended=suspended):
            self.sleep.note_spinning(now_s)
        learnt = state.parity.learnt_to_sleep if state else None
        if self.holds_state or (is_asked and not (disk.policy.sleeps or learnt or suspended)):
            return False
        self.sleep.expire_ride(now_s, disk.policy)
        is_up = (self.sleep.spinning if is_asked else self.sleep.riding)(now_s, disk.policy)
        return may_be_asleep(
            disk.policy, disk.drive, seen_up=is_up, suspended=suspended, learnt=learnt
        )


class ParityDisk:
    """For one thread. A folder on no local drive is always awake and idle."""

    def __init__(self, states: Callable[[], list[DiskState]]) -> None:
        self._states = states
        self._drives: list[_Drive] = []
        self._found_for: tuple[list[Block], Config] | None = None
        self._followed: tuple[object, float] = None, -math.inf
        self._turn_ended_s = -math.inf
        self.awaits_automount = False  # so a look into the folder would wake drives not yet known

    def follow(self, folder: str | None, config: Config) -> None:
        """Find the drives that lie under the folder now."""
        followed, followed_s = self._followed
        if (folder, config) == followed and time.monotonic() - followed_s < _MOUNTS_FRESH_S:
            return
        self._followed = (folder, config), time.monotonic()
        mount = mount_of(os.path.realpath(folder), all_mounts()) if folder else None
        self.awaits_automount = mount is not None and mount.type == "autofs"
        stack = reach(mounted_at(mount.point), below) if mount else []
        blocks = [block for block in stack if not below(block)]
        if (blocks, config) == self._found_for:
            return
        for drive in self._drives:
            drive.watch.close()
        self._found_for, self._drives = (blocks, config), []
        for block in blocks:
            with suppress(ScrubdError):
                self._drives.append(_Drive(find_disk(block.node, config), config.state_dir))

    def may_be_asleep(self, *, is_asked: bool) -> bool:
        """`is_asked`: a person wants the parity, so only a drive known to sleep is spared."""
        answers = []
        for drive in self._drives:
            drive.look()
            own = (s for s in self._states() if drive.disk.id == s.id)
            answers.append(drive.may_be_asleep(next(own, None), is_asked=is_asked))
        return any(answers)

    def was_just_used(self) -> bool:
        """Say whether parity has just been stored there, which hides the use that allowed it."""
        since_s = time.monotonic() - _LOOK_FRESH_S
        return all(drive.watch.file_io_ended_s > since_s for drive in self._drives)

    def turn_in_s(self) -> float:
        """Return how long to wait before asking again, or 0 if the drives may be used now."""
        if (wait_s := self._turn_ended_s + _WATCH_FIRST_S - time.monotonic()) > 0 and self._drives:
            return wait_s
        waits_s = [0.0]
        for drive in self._drives:
            drive.look()
            waits_s.append(drive.gate.wait_s(time.monotonic(), drive.disk.policy, brief=True))
        return max(waits_s)

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Do I/O that the scrubs of these drives take for scrubd's own."""
        began_s = time.monotonic()
        try:
            with ExitStack() as stack:
                for drive in self._drives:
                    stack.enter_context(drive.watch.own_file_io())
                yield
        finally:
            self._turn_ended_s = now_s = time.monotonic()
            for drive in self._drives:
                drive.look()
                drive.gate.note_read(now_s - began_s, now_s, drive.disk.policy)
                drive.sleep.note_own_read(now_s)
