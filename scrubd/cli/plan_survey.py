"""Gathers what `scrubd plan` shows: each disk's pace, and what is likely to bite."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from scrubd.config.report import config_warnings
from scrubd.config.settings import Config
from scrubd.linux import conditions
from scrubd.linux.disk import Disk
from scrubd.linux.inventory import Skipped, take_inventory
from scrubd.linux.smart_ask import ask_disk
from scrubd.linux.tools import find_tool
from scrubd.policy.pace import Pace, pace_for
from scrubd.policy.sleep import presumed_sleeper
from scrubd.store.database import Store, StoreError
from scrubd.store.records import DiskRecord
from scrubd.units import YEAR_S, format_speed

_POLLS_AT_ONCE_MAX = 16
_NAMES_MAX = 4


@dataclass(frozen=True)
class DiskPlan:
    disk: Disk
    pace: Pace
    first_pace: Pace
    sleeper: bool
    smart: bool
    held: str | None  # why the daemon would stand down just now

    @property
    def yearly_bytes(self) -> int:
        return round(self.disk.size_bytes * YEAR_S / self.pace.pass_s)


@dataclass(frozen=True)
class Plan:
    disks: list[DiskPlan]
    skipped: tuple[Skipped, ...]
    warnings: list[str]


def some_of(names: list[str]) -> str:
    """Return a list that stays short however many there are."""
    if len(names) <= _NAMES_MAX:
        return ", ".join(names)
    return f"{', '.join(names[: _NAMES_MAX - 1])} and {len(names) - _NAMES_MAX + 1:,} more"


def _is_sleeper(disk: Disk, learnt: bool | None) -> bool:
    hard_disk = disk.medium == "hdd"
    return presumed_sleeper(disk.policy, hard_disk=hard_disk, usb=disk.usb, learnt=learnt)


def _stored_records(config: Config, disks: tuple[Disk, ...]) -> list[DiskRecord]:
    """Return what the daemon has learnt, if that can be had without waking a known sleeper."""
    for disk in disks:
        may_be_down = _is_sleeper(disk, learnt=False) or conditions.runtime_suspended(disk)
        if may_be_down and conditions.holds_path(disk, config.state_dir):
            return []
    try:
        return [stored.record for stored in Store(config.state_dir).load().disks]
    except StoreError:
        return []  # the plan is then that of a first start; `status` says what is wrong


def make_plan(config: Config) -> Plan:
    inventory = take_inventory(config)
    records = _stored_records(config, inventory.disks)
    if records:
        inventory = take_inventory(config, {record.id: record.place for record in records})
    learnt = {record.id: record.memory.sleep.learnt for record in records}
    has_smartctl = find_tool("smartctl") is not None
    battery = "the host is on battery" if conditions.on_battery() else None
    plans = [
        DiskPlan(
            disk,
            pace_for(disk.policy, disk.size_bytes, "normal"),
            pace_for(disk.policy, disk.size_bytes, "normal", first_pass=True),
            sleeper=_is_sleeper(disk, learnt.get(disk.id)),
            smart=has_smartctl and disk.smart_type is not None,
            held=conditions.array_hold(disk) or battery,
        )
        for disk in inventory.disks
    ]
    warnings = [*config_warnings(config), *inventory.warnings]
    warnings += [*_access(plans), *_error_recovery(plans)]
    warnings += [*_sleep(config, plans), *_host_speed(config, plans)]
    return Plan(plans, inventory.skipped, warnings)


def _is_readable(disk: Disk) -> bool:
    return os.access(disk.path, os.R_OK)  # asks without opening


def _access(plans: list[DiskPlan]) -> Iterator[str]:
    if denied := [plan.disk.path for plan in plans if not _is_readable(plan.disk)]:
        yield (
            f"this user may not read {some_of(denied)}; the daemon needs root, and so do the "
            "checks that ask a drive"
        )
    if any(plan.disk.smart_type and not plan.smart for plan in plans):
        yield (
            "smartctl is not installed, so there is no SMART and no power check; install "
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
    if under := [disk.path for disk in sleepers if conditions.holds_path(disk, config.state_dir)]:
        yield (
            f"state_dir ({config.state_dir}) is on {some_of(under)}, taken for a disk that "
            "sleeps, and saving state wakes it; move state_dir, or set `sleeps: no` if it never "
            "stops"
        )


def _host_speed(config: Config, plans: list[DiskPlan]) -> Iterator[str]:
    wanted_bytes_per_s = sum(plan.pace.bytes_per_s for plan in plans)
    if config.host_bytes_per_s and wanted_bytes_per_s > config.host_bytes_per_s:
        yield (
            f"these paces add up to {format_speed(wanted_bytes_per_s)}, more than host_speed "
            f"({format_speed(config.host_bytes_per_s)}), so passes may take longer than shown"
        )
