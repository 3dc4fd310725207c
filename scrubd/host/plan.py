"""Gathers what `scrubd plan` shows: each disk's pace, and what is likely to bite."""

import math
import os
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache

from scrubd.advice.protection import drop_in
from scrubd.config.report import config_warnings
from scrubd.config.settings import Config
from scrubd.core.text import first_few
from scrubd.core.units import YEAR_S, format_speed
from scrubd.disk.history import last_seen
from scrubd.host.offline import path_may_be_asleep, places_by_id, stored_disks
from scrubd.linux import conditions, container
from scrubd.linux.discovery.inventory import Skipped as Skipped
from scrubd.linux.discovery.inventory import take_inventory
from scrubd.linux.disk import Disk
from scrubd.linux.mounts import all_mounts, mount_of
from scrubd.linux.smart.arguments import writes_to_disk
from scrubd.linux.smart.query import ask_disk
from scrubd.linux.tools import find_tool
from scrubd.policy.power.sleep import presumed_sleeper
from scrubd.policy.schedule.pace import Pace, pace_for
from scrubd.protect.parity.store.files import room_bytes, store_path
from scrubd.protect.parity.store.placing import refusal

_POLLS_AT_ONCE_MAX = 16
_NAMES_MAX = 4
_NO_SMARTCTL = "smartctl is not installed"


@dataclass(frozen=True)
class ParityPlan:
    folder: str
    room_bytes: int
    checked: bool  # or else the folder's disk may be asleep
    refusal: str | None
    drop_in: list[str] | None  # for the unit, unless the folder is state_dir


@dataclass(frozen=True)
class DiskPlan:
    disk: Disk
    pace: Pace
    first_pace: Pace
    sleeper: bool
    why_no_smart: str | None
    held: str | None  # why the daemon would stand down just now
    parity: ParityPlan | None = None

    @property
    def smart(self) -> bool:
        return self.why_no_smart is None

    @property
    def yearly_bytes(self) -> int:
        return round(self.disk.size_bytes * YEAR_S / self.pace.pass_s)


@dataclass(frozen=True)
class ScrubPlan:
    disks: list[DiskPlan]
    skipped: tuple[Skipped, ...]
    warnings: list[str]


def some_of(names: list[str]) -> str:
    """Return a list that stays short however many there are."""
    return first_few(names, _NAMES_MAX - (len(names) > _NAMES_MAX))


def _within_host_speed(paces: list[Pace], config: Config) -> list[Pace]:
    """Share host_speed as the daemon does: evenly, and what one disk leaves goes to the rest."""
    left_bytes_per_s, shared = config.host_bytes_per_s or math.inf, list(paces)
    slowest_first = sorted(range(len(paces)), key=lambda index: paces[index].bytes_per_s)
    for served, index in enumerate(slowest_first):
        pace, share = paces[index], left_bytes_per_s / (len(paces) - served)
        if share < pace.bytes_per_s:
            shared[index] = Pace(share, pace.pass_s * pace.bytes_per_s / share, "host_speed")
        left_bytes_per_s -= shared[index].bytes_per_s
    return shared


def _paces(disks: tuple[Disk, ...], config: Config, *, first_pass: bool) -> list[Pace]:
    wanted = [pace_for(disk.policy, disk.size_bytes, "normal", first_pass) for disk in disks]
    return _within_host_speed(wanted, config)


def make_plan(config: Config) -> ScrubPlan:
    inventory = take_inventory(config)
    records = [stored.record for stored in stored_disks(config, inventory.disks)]
    if records:
        seen = [last_seen(record) for record in records if not record.forgotten]
        inventory = take_inventory(config, places_by_id(records), seen)
    learnt = {record.id: record.memory.learnt_sleeper for record in records}
    has_smartctl = find_tool("smartctl") is not None
    battery = "the host is on battery" if conditions.on_battery() else None
    paces = _paces(inventory.disks, config, first_pass=False)
    first_paces = _paces(inventory.disks, config, first_pass=True)
    parity = dict(_parity_plans(inventory.disks, config))
    plans = [
        DiskPlan(
            disk,
            pace,
            first_pace,
            sleeper=presumed_sleeper(
                disk.policy, disk.drive, conditions.runtime_suspended(disk) or learnt.get(disk.id)
            ),
            why_no_smart=_why_no_smart(disk, has_smartctl=has_smartctl),
            held=conditions.array_hold(disk) or battery,
            parity=parity.get(disk.id),
        )
        for disk, pace, first_pace in zip(inventory.disks, paces, first_paces, strict=True)
    ]
    warnings = [*config_warnings(config), *inventory.warnings]
    warnings += [*_access(plans), *_error_recovery(plans)]
    warnings += [*_sleep(config, plans), *_host_speed(config, plans), *_parity(plans)]
    return ScrubPlan(plans, inventory.skipped, warnings)


def _parity_plans(disks: tuple[Disk, ...], config: Config) -> Iterator[tuple[str, ParityPlan]]:
    """Disks whose parity shares a filesystem get its room in turn, as they do in the daemon."""
    promised_bytes: Counter[object] = Counter()
    is_asleep = cache(lambda folder: path_may_be_asleep(folder, disks))
    mounts, state_dir = all_mounts(), config.state_dir
    for disk in disks:
        if not (folder := disk.policy.parity_folder(state_dir)):
            continue
        segment_bytes, mount = disk.policy.segment_bytes, mount_of(os.path.realpath(folder), mounts)
        room, filesystem = room_bytes(disk.size_bytes, segment_bytes), mount and mount.number
        obstacle = None
        if checked := conditions.holds_path(disk, folder) or not is_asleep(folder):
            obstacle = refusal(disk, folder, state_dir, segment_bytes, promised_bytes[filesystem])
            if not (obstacle or os.path.exists(store_path(folder, state_dir, disk.id))):
                promised_bytes[filesystem] += room
        lines = None if folder == state_dir else drop_in(folder)
        yield (
            disk.id,
            ParityPlan(folder, room, checked, obstacle.cause if obstacle else None, lines),
        )


def _parity(plans: list[DiskPlan]) -> Iterator[str]:
    refused: dict[str, list[str]] = {}
    for plan in plans:
        if plan.parity and plan.parity.refusal:
            refused.setdefault(plan.parity.refusal, []).append(plan.disk.path)
    for cause, paths in refused.items():
        yield f"parity is refused for {some_of(paths)}: {cause}"


def _why_no_smart(disk: Disk, *, has_smartctl: bool) -> str | None:
    if disk.policy.smart_every_s is None:
        return "smart_every is off"
    if disk.smart_type is None:
        return disk.smart_harm or "there is no drive to ask"
    if writes_to_disk(disk.smart_type):
        return f"smart_type {disk.smart_type} would have smartctl write to the disk"
    return container.why_no_smart(disk.smart_type) if has_smartctl else _NO_SMARTCTL


def _is_readable(disk: Disk) -> bool:
    return os.access(disk.path, os.R_OK)  # asks without opening


def _access(plans: list[DiskPlan]) -> Iterator[str]:
    if denied := [plan.disk.path for plan in plans if not _is_readable(plan.disk)]:
        yield (
            f"this user may not read {some_of(denied)}; the daemon needs root, and so do the "
            "checks that ask a drive"
        )
    if any(plan.why_no_smart == _NO_SMARTCTL for plan in plans):
        yield (
            f"{_NO_SMARTCTL}, so there is no SMART and no power check; install "
            "smartmontools, or set `smart_every: off`"
        )


def _recovers_for_long(disk: Disk) -> bool:
    report = ask_disk(disk, wake=False).report
    return report is not None and report.error_recovery_limited is False


def _error_recovery(plans: list[DiskPlan]) -> Iterator[str]:
    members = [
        plan.disk
        for plan in plans
        if plan.smart and plan.disk.medium != "flash" and plan.disk.can_ask_power
        if _is_readable(plan.disk) and conditions.is_array_member(plan.disk)
    ]
    with ThreadPoolExecutor(_POLLS_AT_ONCE_MAX) as pool:
        answers = list(pool.map(_recovers_for_long, members))
    for path, is_slow in zip((disk.path for disk in members), answers, strict=True):
        if is_slow:
            yield (
                f"{path} is in an array with error recovery control off, so one bad sector can "
                f"cost the array this disk; at each boot run `smartctl -l scterc,70,70 {path}`, "
                "or if the drive refuses, write 180 to its device/timeout in sysfs"
            )


def _sleep(config: Config, plans: list[DiskPlan]) -> Iterator[str]:
    if any(plan.disk.medium == "hdd" for plan in plans) and conditions.hd_idle_running():
        yield (
            "hd-idle is running; some versions do not see scrubd's reads, stop a disk in "
            "mid-scrub and then leave it spinning; prefer the drive's own timer (hdparm -S)"
        )
    sleepers = [plan.disk for plan in plans if plan.sleeper]
    for key, path, effect in (
        ("state_dir", config.state_dir, "saving state wakes it"),
        ("metrics.textfile", config.metrics_textfile, "a write every minute keeps it awake"),
    ):
        if path and (under := [d.path for d in sleepers if conditions.holds_path(d, path)]):
            yield (
                f"{key} ({path}) is on {some_of(under)}, taken for a disk that sleeps, and "
                f"{effect}; move {key}, or set `sleeps: no` if it never stops"
            )


def _host_speed(config: Config, plans: list[DiskPlan]) -> Iterator[str]:
    slowed = [plan.disk.path for plan in plans if plan.pace.limit == "host_speed"]
    if slowed and config.host_bytes_per_s:
        yield (
            f"host_speed ({format_speed(config.host_bytes_per_s)}) holds {some_of(slowed)} below "
            "the rate asked for; raise it, or lower the rates"
        )
