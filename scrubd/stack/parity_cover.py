"""Keeps a parity file out of the advice on files that are newer than it, and on older damage."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, partial

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet
from scrubd.policy.old_data import is_newer
from scrubd.stack.file_times import dates_of
from scrubd.stack.location import Location
from scrubd.stack.queries import TimeLimit

_TIME_LIMIT_S = 120
Lost = Iterable[tuple[Extent, float]]  # what cannot be read, and when that was found


def lost_before(lost: Lost, made_s: float | None) -> RangeSet:
    """Return what a parity file has most likely left out. A command is told only whole seconds."""
    if made_s is None or made_s > time.time():  # a wrong clock shows no order
        return RangeSet()
    return RangeSet.of(extent for extent, found_s in lost if found_s + 1 <= made_s)


def without_outdated_parity(locations: Sequence[Location], lost: Lost = ()) -> list[Location]:
    """Where the times cannot be had, the parity stays, and `scrubd-mend` gives the way on."""
    left_out = cache(partial(lost_before, list(lost)))
    checked = [
        replace(one, protection=None)
        if one.protection and not left_out(one.protection.made_s).gaps(one.extent)
        else one
        for one in locations
    ]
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
