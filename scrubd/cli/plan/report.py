"""A plan as JSON, and as lines to read."""

import os
from collections.abc import Iterator

from scrubd.advice.wording import in_words, shown_name
from scrubd.core.codec import encode
from scrubd.core.text import counted, wrapped
from scrubd.core.units import format_size, format_speed
from scrubd.host.plan import DiskPlan, ScrubPlan, Skipped, some_of

_SLEEPER_NOTE = (
    "A disk that sleeps is read only while something else has spun it up, so its passes can take "
    "longer. With `sleeps: auto`, scrubd assumes that a hard disk sleeps until it finds it still "
    "spinning after six hours without I/O."
)
_DROP_IN_NOTE = (
    "The service may write only where its unit allows. Unless you have done so, make the "
    "parity's folder as root, add these lines with `systemctl edit scrubd`, and run "
    "`systemctl restart scrubd`:"
)


def plan_json(plan: ScrubPlan) -> dict[str, object]:
    return {
        "disks": [_disk_json(disk) for disk in plan.disks],
        "skipped": [{"device": skip.path, "reason": skip.reason} for skip in plan.skipped],
        "warnings": plan.warnings,
    }


def _disk_json(plan: DiskPlan) -> dict[str, object]:
    disk = plan.disk
    return {
        "id": disk.id,
        "device": disk.path,
        "model": disk.model,
        "serial": disk.serial,
        "name": disk.name,
        "size_bytes": disk.size_bytes,
        "bytes_per_second": plan.pace.bytes_per_s,
        "pass_seconds": round(plan.pace.pass_s, 3),
        "limit": plan.pace.limit,
        "first_pass_seconds": round(plan.first_pace.pass_s, 3),
        "yearly_bytes": plan.yearly_bytes,
        "sleeper": plan.sleeper,
        "smart": plan.smart,
        "smart_type": disk.smart_type,
        "held": plan.held,
        "parity": encode(plan.parity),
    }


def plan_lines(plan: ScrubPlan) -> Iterator[str]:
    if plan.disks:
        yearly = format_size(sum(disk.yearly_bytes for disk in plan.disks))
        yield f"scrubd would read {counted(len(plan.disks), 'disk')}, {yearly} a year in all."
    else:
        yield "scrubd would read no disk. To add one, name it under `disks:` in the config."
    alike: dict[tuple[str, ...], list[DiskPlan]] = {}
    for disk in plan.disks:
        alike.setdefault(tuple(_details(disk)), []).append(disk)
    for details, disks in alike.items():
        yield ""
        for disk in disks:
            yield from _heading(disk)
        for line in details:
            yield from wrapped(line, "  ", " " * 14)
    if any(disk.sleeper for disk in plan.disks):
        yield ""
        yield from wrapped(_SLEEPER_NOTE)
    yield from _drop_in_lines(plan)
    if plan.skipped:
        yield from ("", "Left out:")
        yield from _skipped_lines(plan.skipped)


def _drop_in_lines(plan: ScrubPlan) -> Iterator[str]:
    drop_ins = (disk.parity.drop_in or () for disk in plan.disks if disk.parity)
    if lines := dict.fromkeys(line for drop_in in drop_ins for line in drop_in):
        yield from ("", *wrapped(_DROP_IN_NOTE), "", *lines)


def _heading(plan: DiskPlan) -> list[str]:
    disk = plan.disk
    what = " ".join(filter(None, (format_size(disk.size_bytes), disk.model)))
    known_as = shown_name(disk, short=True)
    name = "" if known_as == os.path.basename(disk.path) else f"{known_as}  "
    return wrapped(f"{disk.path}  {name}{what}  {disk.id}", rest="    ")


def _details(plan: DiskPlan) -> Iterator[str]:
    pace, policy = plan.pace, plan.disk.policy
    during = "" if policy.hours.share == 1 else f" during {'; '.join(policy.hours.written)}"
    yield f"speed       {format_speed(pace.bytes_per_s)}{during}, set by {pace.limit}"
    first = in_words(plan.first_pace.pass_s)
    if plan.first_pace.limit == "host_speed" != pace.limit:
        first += ", set by host_speed"
    yield (
        f"full read   every {in_words(pace.pass_s)} (the first in {first}), "
        f"{format_size(plan.yearly_bytes)} a year"
    )
    yield f"sleeps      {_sleep_words(plan)}"
    smart = f"yes, type {plan.disk.smart_type}" if plan.smart else f"no: {plan.why_no_smart}"
    yield f"SMART       {smart}"
    if parity := plan.parity:
        share = parity.room_bytes / max(plan.disk.size_bytes, 1)
        room = f"{format_size(parity.room_bytes)} ({share:.2%} of the disk) in {parity.folder}"
        if parity.refusal:
            room += f"; refused: {parity.refusal}"
        elif not parity.checked:
            room += "; not checked, since the disk that holds it may be asleep"
        yield f"parity      {room}"
    if plan.held:
        yield f"on hold     {plan.held}"


def _sleep_words(plan: DiskPlan) -> str:
    wake_after_s = plan.disk.policy.wake_after_s
    if not plan.sleeper:
        return "no"
    if wake_after_s is None:
        return "yes; never woken"
    return f"yes; woken once data has gone unread for {in_words(wake_after_s)}"


def _skipped_lines(skipped: tuple[Skipped, ...]) -> Iterator[str]:
    by_reason: dict[str, list[str]] = {}
    for skip in skipped:
        by_reason.setdefault(skip.reason, []).append(skip.path)
    for reason, paths in by_reason.items():
        yield from wrapped(f"{some_of(paths)}: {reason}", "  ", "      ")
