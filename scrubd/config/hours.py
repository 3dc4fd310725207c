"""The hours of the week in which scrubbing is allowed.

A moment is given as `week_s`: seconds since Monday 00:00, local time.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from scrubd.core.text import quoted
from scrubd.core.units import DAY_S, HOUR_S, MINUTE_S, WEEK_S

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_TIME = r"([0-9]{1,2})[:.]([0-9]{2})"
_WINDOW = re.compile(rf"([a-z, -]*?) ?(?:{_TIME}-{_TIME})?")
_EXAMPLES = 'write "22:00-06:00", "Sat,Sun" or "Mon-Fri 01:00-05:00"'
_TEXT_LENGTH_MAX = 200

Span = tuple[int, int]


@dataclass(frozen=True)
class Hours:
    spans_s: tuple[Span, ...] = ((0, WEEK_S),)  # sorted, and apart from each other
    written: tuple[str, ...] = ("always",)

    @cached_property
    def share(self) -> float:
        """The part of the week that is allowed."""
        return sum(end_s - start_s for start_s, end_s in self.spans_s) / WEEK_S

    def closed_for_s(self, week_s: float) -> float:
        """Return the time until reading is allowed, which is 0 if it is now."""
        for start_s, end_s in self.spans_s:
            if week_s < end_s:
                return max(start_s - week_s, 0)
        return WEEK_S - week_s + self.spans_s[0][0]

    def allowed_s(self, until_week_s: float, duration_s: float) -> float:
        """Return how much of the `duration_s` before a moment was allowed."""
        if self.share == 1:
            return duration_s
        return self._allowed_until_s(until_week_s) - self._allowed_until_s(
            until_week_s - duration_s
        )

    def _allowed_until_s(self, moment_s: float) -> float:
        weeks, week_s = divmod(moment_s, WEEK_S)
        this_week_s = sum(max(min(week_s, end_s) - start_s, 0) for start_s, end_s in self.spans_s)
        return weeks * self.share * WEEK_S + this_week_s


def parse_window(text: str) -> list[Span]:
    """Parse days, times or both. A window past midnight belongs to the day it starts on."""
    if len(text) > _TEXT_LENGTH_MAX:
        raise ValueError(f"{quoted(text)} is too long; give each window its own list item")
    plain = re.sub(r" ?(?:[-\u2013\u2014]|\bto\b) ?", "-", " ".join(text.lower().split()))
    if plain == "always":
        return [(0, WEEK_S)]
    match = _WINDOW.fullmatch(plain)
    if not plain.strip(", ") or not match:
        raise ValueError(f"{quoted(text)} is not a range of days or times; {_EXAMPLES}")
    start_s, end_s = 0, DAY_S
    if match[2]:
        start_s, end_s = _time_s(match[2], match[3]), _time_s(match[4], match[5])
        if start_s == end_s or (start_s, end_s) == (DAY_S, 0):
            raise ValueError(f"{quoted(text)} ends when it starts; for all day write 00:00-24:00")
        end_s += DAY_S if end_s < start_s else 0
    spans = []
    for day in _days(match[1]):
        begin_s = (day * DAY_S + start_s) % WEEK_S
        finish_s = begin_s + end_s - start_s
        spans.append((begin_s, min(finish_s, WEEK_S)))
        if finish_s > WEEK_S:
            spans.append((0, finish_s - WEEK_S))
    return spans


def join_windows(spans: Iterable[Span], written: Iterable[str]) -> Hours:
    joined: list[Span] = []
    for start_s, end_s in sorted(spans):
        if joined and start_s <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(end_s, joined[-1][1]))
        else:
            joined.append((start_s, end_s))
    return Hours(tuple(joined), tuple(written))


def _time_s(hours: str, minutes: str) -> int:
    time_s = int(hours) * HOUR_S + int(minutes) * MINUTE_S
    if int(minutes) > 59 or time_s > DAY_S:
        raise ValueError(f"{hours}:{minutes} is not a time of day; use 00:00 to 24:00")
    return time_s


def _days(text: str) -> set[int]:
    days: set[int] = set()
    for part in text.replace(",", " ").split():
        first, dash, last = part.partition("-")
        start, end = _day(first), _day(last if dash else first)
        days.update((start + step) % 7 for step in range((end - start) % 7 + 1))
    return days or set(range(7))


def _day(name: str) -> int:
    for number, day in enumerate(_DAYS):
        if len(name) >= 2 and day.startswith(name):
            return number
    raise ValueError(f"{quoted(name)} is not a day; {_EXAMPLES}")
