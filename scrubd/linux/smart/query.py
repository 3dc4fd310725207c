"""One look at a disk's SMART report, for a command that has no history of the disk's use."""

import time
from contextlib import closing
from functools import partial

from scrubd.core.errors import ScrubdError
from scrubd.linux.conditions import runtime_suspended
from scrubd.linux.disk import Disk
from scrubd.linux.io.counters import CounterFiles
from scrubd.linux.smart.parse import NO_POWER_STATE, Power, SmartAnswer
from scrubd.linux.smart.smartctl import Smartctl
from scrubd.policy.power.sleep import may_be_asleep

_WATCH_S = 0.5


def ask_disk(disk: Disk, *, wake: bool) -> SmartAnswer:
    """An answer with neither report nor problem is of a disk that was left to sleep."""
    if disk.policy.smart_every_s is None:
        raise ScrubdError(f"SMART is off for {disk.path}", "remove `smart_every: off` to read it")
    if disk.smart_harm:
        raise ScrubdError(f"smartctl is not run on {disk.path}: {disk.smart_harm}")
    if disk.smart_type is None:
        raise ScrubdError(
            f"{disk.path} has no drive to ask",
            "name the disk beneath it, or set smart_type for it in the config",
        )
    smartctl = Smartctl.of(disk)
    if not wake:
        if runtime_suspended(disk):
            return SmartAnswer(Power.ASLEEP)
        if disk.can_ask_power:
            answer = smartctl.poll(ask_power=True)
            if answer.problem != NO_POWER_STATE:
                return answer
        # With nothing learnt of it, whatever is not known to be flash may have a motor.
        drive = disk.drive._replace(hard_disk=disk.medium != "flash" and disk.smart_type != "nvme")
        asleep = partial(may_be_asleep, disk.policy, drive, suspended=False)
        if asleep(seen_up=False) and asleep(seen_up=_in_use(disk)):
            return SmartAnswer(Power.UNKNOWN)
    return smartctl.poll(ask_power=False, self_tests=disk.gets_self_tests)


def _in_use(disk: Disk) -> bool:
    """Say whether data moves. Flushes and smartctl's own commands prove no spinning."""
    with closing(CounterFiles(disk.stat_dirs)) as files:
        before = files.read()
        time.sleep(_WATCH_S)
        after = files.read()
    return (
        after.read_sectors > before.read_sectors or after.changed_sectors > before.changed_sectors
    )
