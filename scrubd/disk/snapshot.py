"""What a disk looks like from outside. `status` and the metrics are both made of this."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from scrubd.core.codec import Timestamp
from scrubd.disk.clock import Clock
from scrubd.disk.findings import with_damage
from scrubd.policy.decisions import State
from scrubd.policy.differences import Tally
from scrubd.policy.forecast import is_due, overdue_s, pass_left_s
from scrubd.policy.power.heat import limit_celsius
from scrubd.policy.scrubber import Scrubber
from scrubd.status import DiskStatus, PaceStatus, Spinups
from scrubd.store.records import DiskRecord

_NO_END_IN_SIGHT = ("paused", "failing", "stuck", "missing", "unusable", "locked")


class Activity(NamedTuple):
    state: State
    reason: str
    until_s: float | None = None


@dataclass(frozen=True)
class Snapshot:
    status: DiskStatus
    read_counts: tuple[int, ...]
    read_total_s: float
    read_bytes: int  # since the daemon started: the stored total steps back after a crash
    comparing: bool  # a pass has just ended, and its last signatures are still being compared


def why_hot(scrubber: Scrubber, state: State, reason: str, *, told: bool) -> str | None:
    """`told` says that its heat has been announced, and `reason` is that of its state."""
    limit = limit_celsius(scrubber.policy, flash=scrubber.drive.flash)
    if state == "hot" or (told and scrubber.heat.lingers(limit)):
        return reason
    return "the drive warns that its temperature is out of range" if scrubber.heat.alarm else None


def is_overdue(scrubber: Scrubber, state: State, now_s: float) -> bool:
    """An unplugged USB disk raises no alarm."""
    unplugged = scrubber.drive.usb and state == "missing"
    return not unplugged and now_s > overdue_s(scrubber, now_s)


def status_of(
    record: DiskRecord,
    scrubber: Scrubber,
    activity: Activity,
    problems: dict[str, str],
    verified_share: float | None,
    differences: Tally,
    clock: Clock,
) -> DiskStatus:
    memory, now_s, state = record.memory, clock.now_s(), activity.state
    progress, smart, (phase, pace) = memory.progress, record.smart, scrubber.pace(now_s)
    left_s = None if state in _NO_END_IN_SIGHT else pass_left_s(scrubber, now_s)

    def dated(moment_s: float | None) -> Timestamp | None:
        return None if moment_s is None else Timestamp(clock.unix_s(moment_s))

    status = DiskStatus(
        id=record.id,
        device=record.device,
        aliases=record.aliases,
        model=record.model,
        serial=record.serial,
        label=record.label,
        name=record.name,
        mount_point=None if state == "missing" else record.mount_point,
        home=None if state == "missing" else record.home,
        size_bytes=memory.size_bytes,
        sector_bytes=memory.geometry.logical_bytes,
        removable=record.usb,
        sleeps=scrubber.sleeper,
        state=state,
        reason=activity.reason,
        state_until=dated(activity.until_s if state in ("resting", "paused", "held") else None),
        phase=phase,
        pace=PaceStatus(*pace),
        pass_progress=progress.share,
        passes=progress.passes,
        last_pass_at=dated(progress.last_pass_s),
        oldest_read_at=Timestamp(clock.unix_s(memory.oldest_read_s)),
        pass_eta=dated(None if left_s is None else now_s + left_s),
        overdue=is_overdue(scrubber, state, now_s),
        due=state == "missing" and is_due(scrubber.policy, memory.oldest_read_s, now_s),
        degrading=memory.degrading(now_s),
        heat_alarm=scrubber.heat.alarm,
        read_bytes=record.read_bytes,
        unread_bytes=progress.unread_bytes,
        recheck_bytes=progress.recheck_bytes
        + sum(f.extent.length for f in scrubber.findings.of("corrupt") if f.reread),
        rechecks_left=progress.rechecks_left,
        failed_reads=progress.failed_reads,
        locked_bytes=memory.locked.size_bytes,
        last_pass_read_s=record.surface.last_pass_read_s,
        spinups=Spinups(*progress.spinups),
        verified_share=verified_share,
        differences=differences,
        smart=smart.report and replace(smart.report, read_at=Timestamp(smart.read_unix_s or 0)),
        problems=tuple(f"{part}: {problem}" for part, problem in problems.items()),
    )
    return with_damage(status, record, scrubber.findings)
