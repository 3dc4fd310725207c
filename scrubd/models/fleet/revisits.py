"""Revisits, as the simulator sees them: windows round known errors, read on a schedule."""

import math
from dataclasses import dataclass

import numpy as np

from scrubd.core.ranges import Extent
from scrubd.core.units import HOUR_S
from scrubd.models.fleet.columns import NO_FLOATS, NO_INTS, OfDisks, pairs
from scrubd.models.fleet.sector_errors import Floats, Ints, Mask
from scrubd.models.fleet.strategies import Rules
from scrubd.policy.schedule.order import Layout
from scrubd.policy.schedule.revisits import Revisits

_SLACK_H = 1e-6  # so that rounding never repeats the visit that was just made


def _visits_h() -> Floats:
    """Ask the daemon's policy how long after an error its visits come."""
    revisits, layout, error = Revisits(), Layout(1, 1, 1, staggered=False), Extent(0, 1)
    revisits.add(error, layout, 0)
    visits_s = [0.0]
    while (wait_s := revisits.due_in_s(layout, visits_s[-1])) < math.inf:
        if wait_s:
            visits_s.append(visits_s[-1] + wait_s)
        else:
            revisits.note_read(error)
    return np.array([visit_s / HOUR_S for visit_s in visits_s[1:]])


VISITS_H = _visits_h()
_VISITS_AND_NEVER_H = np.append(VISITS_H, np.inf)


@dataclass
class _Sites(OfDisks):
    low_bytes: Floats
    high_bytes: Floats
    since_h: Floats
    visits: Ints  # made so far


class Watches:
    def __init__(self, rules: Rules, size_bytes: int, disks: int) -> None:
        self._rules, self._size_bytes, self._disks = rules, size_bytes, disks
        self._sites = _Sites(NO_INTS, NO_FLOATS, NO_FLOATS, NO_FLOATS, NO_INTS)

    def _holding(self, disk: Ints, offset_bytes: Floats) -> tuple[Ints, Ints]:
        """Return the pairs of an offset and a site that it lies in."""
        sites = self._sites
        error, site = pairs(disk, sites.disk, self._disks)
        offset_bytes = offset_bytes[error]
        inside = (sites.low_bytes[site] <= offset_bytes) & (offset_bytes < sites.high_bytes[site])
        return error[inside], site[inside]

    def next_visit_h(self, disk: Ints, offset_bytes: Floats) -> Floats:
        error, site = self._holding(disk, offset_bytes)
        visit_h = np.full(len(disk), np.inf)
        due_h = self._sites.since_h[site] + _VISITS_AND_NEVER_H[self._sites.visits[site]]
        np.minimum.at(visit_h, error, due_h)
        return visit_h

    def advance(self, now_h: Floats) -> Floats:
        """Make the visits that are due, and return the bytes that they read of each disk."""
        sites = self._sites
        visits = np.searchsorted(VISITS_H, now_h[sites.disk] - sites.since_h + _SLACK_H)
        read_bytes = (visits - sites.visits) * (sites.high_bytes - sites.low_bytes)
        sites.visits = visits
        self._sites = sites.rows(visits < len(VISITS_H))
        return np.bincount(sites.disk, read_bytes, self._disks).astype(np.float64)

    def add(self, disk: Ints, offset_bytes: Floats, now_h: Floats) -> None:
        """Start one site round each disk's new errors, which takes over the sites they lie in."""
        sites, (_, merged) = self._sites, self._holding(disk, offset_bytes)
        low, high = np.full(self._disks, np.inf), np.zeros(self._disks)
        segment, region = self._rules.segment_bytes, self._rules.region_bytes
        start = offset_bytes - offset_bytes % segment
        np.minimum.at(low, disk, np.maximum(start - region, 0))
        np.maximum.at(high, disk, np.minimum(start + segment + region, self._size_bytes))
        np.minimum.at(low, sites.disk[merged], sites.low_bytes[merged])
        np.maximum.at(high, sites.disk[merged], sites.high_bytes[merged])
        kept, hit = np.bincount(merged, minlength=len(sites)) == 0, np.flatnonzero(high)
        new = _Sites(hit, low[hit], high[hit], now_h[hit], np.zeros_like(hit))
        self._sites = _Sites.joined([sites.rows(kept), new])

    def keep(self, kept: Mask) -> None:
        self._sites, self._disks = self._sites.of_disks(kept), int(kept.sum())
