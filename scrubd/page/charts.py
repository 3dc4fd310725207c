"""The SVG paths of a disk's surface and of its SMART trends."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from statistics import median
from typing import NamedTuple

from scrubd.advice.surface import KINDS, gravest, zone_kinds
from scrubd.core.units import MIB
from scrubd.policy.smart.summary import SmartSummary
from scrubd.status import DiskDetail, DiskStatus, PastReading

_SIZE = 100  # of a chart, in the units of its path; the surface is as wide as it has zones
_TOP_MEDIANS_MAX = 5  # so that one slow zone does not flatten the others
_TEMPERATURE = "temperature_celsius"
_TEMPERATURE_MARGIN = 5
_REPORTED = "reported_uncorrectable"
_TRENDS = {
    "reallocated_sectors": "Reallocated sectors",
    "pending_sectors": "Pending sectors",
    "uncorrectable_errors": "Uncorrectable errors",
    _REPORTED: "Reported uncorrectable errors",
    _TEMPERATURE: "Temperature",
}


class SurfaceChart(NamedTuple):
    read_times: str  # an area, whose height in each zone is its mean read time
    median_us: float
    slowest_us: float
    marks: dict[str, str]  # upright lines by kind, the gravest last so that it is drawn on top


class TrendChart(NamedTuple):
    label: str
    value: int
    is_count: bool
    line: str
    low: int
    high: int
    growth: int
    since_unix_s: float


def surface_chart(disk: DiskStatus, detail: DiskDetail) -> SurfaceChart:
    lines: dict[str | None, str] = defaultdict(str)
    for zone, kinds in enumerate(zone_kinds(disk, detail)):
        if kinds:
            lines[gravest(kinds)] += f"M{zone}.5 0V{_SIZE}"
    marks = {kind: lines[kind] for kind in reversed(KINDS) if kind in lines}
    if not (known_us := list(filter(None, detail.zone_read_us))):
        return SurfaceChart("", 0, 0, marks)
    median_us, slowest_us = median(known_us), max(known_us)
    top_us = min(1.2 * slowest_us, _TOP_MEDIANS_MAX * median_us)
    times_us = _widened(detail.zone_read_us, disk.size_bytes)
    levels = (round(_SIZE * (1 - min(us / top_us, 1))) for us in times_us)
    steps = "".join(f"V{level}h{len(list(run))}" for level, run in groupby(levels))
    return SurfaceChart(f"M0 {_SIZE}{steps}V{_SIZE}z", median_us, slowest_us, marks)


def _widened(zone_us: list[int], size_bytes: int) -> list[int]:
    """On a disk as small as the demo's, a read covers several zones and is noted in the first."""
    if (width := math.ceil(len(zone_us) * MIB / size_bytes)) == 1:
        return zone_us
    nearest = (zone_us[zone::-1][:width] for zone in range(len(zone_us)))
    return [next(filter(None, times_us), 0) for times_us in nearest]


def trends(smart: SmartSummary, history: list[PastReading]) -> list[TrendChart]:
    found = []
    for key, label in _TRENDS.items():
        if (value := smart.trusted(key)) is None:
            continue
        past = ((reading.time, getattr(reading, key)) for reading in history)
        points = [*(point for point in past if point[1] is not None), (smart.read_at or 0, value)]
        if key != _REPORTED or any(count for _, count in points):
            found.append(_trend(label, points, is_count=key != _TEMPERATURE))
    return found


def _trend(label: str, points: Sequence[tuple[float, int]], *, is_count: bool) -> TrendChart:
    """A count is drawn in steps, and from zero."""
    times_s, values = [point[0] for point in points], [point[1] for point in points]
    low, high, since_s = min(values), max(values), min(times_s)
    margin = 0 if is_count else _TEMPERATURE_MARGIN
    bottom, top, span_s = 0 if is_count else low - margin, high + margin, max(times_s) - since_s

    def x(unix_s: float) -> float:
        return round(_SIZE * (unix_s - since_s) / (span_s or 1), 1)

    def y(value: int) -> int:
        return round(_SIZE * (1 - (value - bottom) / (top - bottom or 1)))

    if is_count:
        changes = [next(run) for _, run in groupby(points, lambda point: point[1])]
        steps = "".join(f"H{x(unix_s)}V{y(value)}" for unix_s, value in changes)
    else:
        steps = "".join(f"L{x(unix_s)} {y(value)}" for unix_s, value in points)
    line = f"M0 {y(values[0])}{steps}H{_SIZE}"
    return TrendChart(label, values[-1], is_count, line, low, high, values[-1] - values[0], since_s)
