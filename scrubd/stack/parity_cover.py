"""Keeps a parity file out of the advice on files that are newer than it."""

from collections.abc import Sequence
from dataclasses import replace

from scrubd.core.errors import ScrubdError
from scrubd.policy.old_data import is_newer
from scrubd.stack.file_times import dates_of
from scrubd.stack.location import Location
from scrubd.stack.queries import TimeLimit

_TIME_LIMIT_S = 120


def without_outdated_parity(locations: Sequence[Location]) -> list[Location]:
    """Where the times cannot be had, the parity stays, and `scrubd-mend` gives the way on."""
    checked = list(locations)
    numbers = [n for n, one in enumerate(checked) if one.protection and one.kind == "file"]
    try:
        found = dates_of([checked[number] for number in numbers], TimeLimit(_TIME_LIMIT_S))
    except ScrubdError:
        return checked
    for number, dates in zip(numbers, found, strict=True):
        protection = checked[number].protection
        made_s = protection.made_s if protection else None
        if made_s is not None and any(is_newer(times, made_s) for times in dates):
            checked[number] = replace(checked[number], protection=None)
    return checked
