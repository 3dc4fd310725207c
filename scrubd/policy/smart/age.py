"""How long a drive has been powered on, given that its count of hours may wrap or be reset."""

from dataclasses import dataclass
from typing import Final, Literal

from scrubd.core.ranges import round_up
from scrubd.policy.smart.report import SmartReport

Witness = Literal["farm", "statistics", "earlier", "self-test"]
WRAP_HOURS = 2**16
_SLACK_HOURS, _SLACK_SHARE = 48, 0.01  # two honest counts may differ by both together
# These tell of a moment in the past, and the drive may have run for this long since. They are the
# same count, which some drives wrap at other values or keep in other units, so they prove no reset.
_OF_THE_PAST, _SINCE_HOURS_MAX = ("earlier", "self-test"), 365 * 24


@dataclass(frozen=True)
class DriveAge:
    hours: int | None = None  # at least; it never falls
    counter: Literal["wrapped", "reset", "behind"] | None = None  # why SMART's own count is lower
    shown_by: Witness | None = None  # what shows that
    accepted: bool = False  # the owner has acknowledged the reset


def age_after(report: SmartReport, before: DriveAge) -> DriveAge:
    logged = (test.power_on_hours or 0 for test in report.self_tests or ())
    witnesses: dict[Witness, int] = {  # the surest comes first
        "farm": report.farm_hours or 0,
        "statistics": report.statistics_hours or 0,
        "earlier": before.hours or 0,
        "self-test": max((hours for hours in logged if hours < WRAP_HOURS - 1), default=0),
    }
    if before.shown_by not in (None, *_OF_THE_PAST) and witnesses[before.shown_by]:
        witnesses["earlier"] = 0  # it came from that log, which may have been misread then
    if (said := report.power_on_hours) is None:
        hours = max(witnesses.values()) or None
        return DriveAge(hours, before.counter, before.shown_by, before.accepted)
    hours = max(said, *witnesses.values())
    witness = next((name for name, known in witnesses.items() if said < _least(known)), None)
    if witness is None:
        return DriveAge(hours)
    known = witnesses[witness]
    unwrapped = said + round_up(_least(known) - said, WRAP_HOURS)
    ahead_max = _SINCE_HOURS_MAX if witness in _OF_THE_PAST else known - _least(known)
    shown_by = (before.shown_by or witness) if witness == "earlier" else witness
    if unwrapped <= known + ahead_max and before.counter in (None, "wrapped"):
        return DriveAge(max(hours, unwrapped), "wrapped", shown_by)
    counter: Final = "behind" if shown_by in _OF_THE_PAST else "reset"
    return DriveAge(hours, counter, shown_by, before.accepted)


def age_despite_a_leap(report: SmartReport, last: DriveAge, before_that: DriveAge) -> DriveAge:
    """One report whose hours are far above those before and after it was misread."""
    age, without_last = age_after(report, last), age_after(report, before_that)
    is_leap = before_that.hours is not None and not (last.counter or without_last.counter)
    return without_last if age.counter and is_leap else age


def _least(hours: int) -> int:
    """Return the lowest count that agrees with this one."""
    return hours - _SLACK_HOURS - int(hours * _SLACK_SHARE)
