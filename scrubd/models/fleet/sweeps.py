"""Acceleration, as the simulator sees it: a stretch that has been read, growing round an error.

The paper's sweep starts afresh at each new error. The daemon's goes on from the newest error
without reading anything twice, and past its allowance it stays near the errors. If a revisit
finds an error in what it has read, it sets that stretch aside and reads near the error first.
"""

from dataclasses import dataclass

import numpy as np

from scrubd.core.units import HOUR_S
from scrubd.models.fleet.columns import NO_FLOATS, NO_INTS, ArrayTable, OfDisks
from scrubd.models.fleet.sector_errors import Floats, Ints, Mask
from scrubd.models.fleet.strategies import SLACK_BYTES, Rules
from scrubd.policy.schedule.acceleration import NEAR_BYTES, Acceleration

ALLOWANCE_WINDOW_H = Acceleration().used_bytes.window_s / HOUR_S


@dataclass
class _State(ArrayTable):
    """One row per disk. All but the first are offsets in bytes."""

    until_h: Floats
    focus: Floats
    read_low: Floats
    read_high: Floats
    near_low: Floats  # what is read whatever the allowance
    near_high: Floats
    aside_low: Floats  # no stretch is set aside if this is not below the next
    aside_high: Floats


@dataclass
class _Spent(OfDisks):
    until_h: Floats  # it counts against the allowance
    length_bytes: Floats


class Sweeps:
    """Each step calls `plan`, then `ahead_bytes` and `advance`, then `start` for what it found."""

    def __init__(self, rules: Rules, size_bytes: int, disks: int) -> None:
        self._rules, self._size_bytes = rules, float(size_bytes)
        self._state = _State(*np.zeros((8, disks)))
        self._spent = _Spent(NO_INTS, NO_FLOATS, NO_FLOATS)
        self._low = self._high = self._left_bytes = NO_FLOATS
        self.active: Mask = np.zeros(disks, dtype=bool)

    def plan(self, now_h: Floats) -> None:
        """Work out which disks sweep, between which bounds, and how much more."""
        state = self._state
        allowance_bytes = np.full(len(state), np.inf)
        if self._rules.like_daemon:
            spent = self._spent = self._spent.rows(self._spent.until_h > now_h[self._spent.disk])
            used_bytes = np.bincount(spent.disk, spent.length_bytes, len(state))
            allowance_bytes = self._size_bytes - used_bytes
        allowed = (allowance_bytes > SLACK_BYTES) & ~self._still_aside()
        self._low = np.where(allowed, 0, np.minimum(state.near_low, state.read_low))
        self._high = np.where(
            allowed, self._size_bytes, np.maximum(state.near_high, state.read_high)
        )
        unread_bytes = self._high - self._low - (state.read_high - state.read_low)
        self._left_bytes = np.minimum(unread_bytes, np.where(allowed, allowance_bytes, np.inf))
        self.active = (now_h < state.until_h) & (unread_bytes > SLACK_BYTES)
        state.until_h *= self.active  # an allowance that comes back revives no sweep

    def _still_aside(self) -> Mask:
        """Take back each stretch that was set aside, once the new error's surroundings are read."""
        state = self._state
        aside = state.aside_low < state.aside_high
        unread = np.maximum(state.read_low - state.near_low, state.near_high - state.read_high)
        done = np.flatnonzero(aside & (unread <= SLACK_BYTES))
        state.read_low[done] = np.minimum(state.read_low[done], state.aside_low[done])
        state.read_high[done] = np.maximum(state.read_high[done], state.aside_high[done])
        state.aside_high[done], aside[done] = 0, False
        return aside

    def ends_h(self, now_h: Floats, bytes_per_h: Floats) -> Floats:
        """Return when each plan runs out."""
        end_h = np.minimum(self._state.until_h, now_h + self._left_bytes / bytes_per_h)
        # A clock too coarse for what is left must still move.
        return np.where(self.active, np.maximum(end_h, np.nextafter(now_h, np.inf)), np.inf)

    def ahead_bytes(self, disk: Ints, offset_bytes: Floats) -> Floats:
        """Return how much a sweep reads before it comes to each offset, if it ever does."""
        state = self._state
        focus, read_low, read_high = state.focus[disk], state.read_low[disk], state.read_high[disk]
        low, high, distance = self._low[disk], self._high[disk], np.abs(offset_bytes - focus)
        below = np.maximum(read_low - np.maximum(focus - distance, low), 0)
        above = np.maximum(np.minimum(focus + distance, high) - read_high, 0)
        unread = (offset_bytes <= read_low) | (offset_bytes >= read_high)
        within = (offset_bytes >= low) & (offset_bytes <= high)
        return np.where(unread & within, below + above, np.inf)

    def advance(self, scrubbed_bytes: Floats, now_h: Floats) -> None:
        """Grow each active sweep, on the side that is nearer to its focus."""
        state, disk = self._state, np.flatnonzero(self.active)
        read_low, read_high = state.read_low[disk], state.read_high[disk]
        length = read_high - read_low + scrubbed_bytes[disk]
        low = np.maximum(state.focus[disk] - length / 2, read_high - length)
        low = np.minimum(np.maximum(low, self._low[disk]), read_low)
        low = np.minimum(low, self._high[disk] - length)
        state.read_low[disk], state.read_high[disk] = low, low + length
        if self._rules.like_daemon:
            spent = _Spent(disk, now_h[disk] + ALLOWANCE_WINDOW_H, scrubbed_bytes[disk])
            self._spent = _Spent.joined([self._spent, spent])

    def start(self, disk: Ints, offset_bytes: Floats, until_h: Floats) -> None:
        """Take one new error for each of these disks."""
        state = self._state
        read_low, read_high = state.read_low[disk], state.read_high[disk]
        # A sweep finds errors at its edges. Any other was found by a revisit.
        depth_bytes = np.minimum(offset_bytes - read_low, read_high - offset_bytes)
        sweeping = self.active[disk] & self._rules.like_daemon
        goes_on = sweeping & (np.abs(depth_bytes) <= SLACK_BYTES)
        state.aside_high[disk] *= sweeping
        aside = sweeping & (depth_bytes > SLACK_BYTES)
        aside &= state.aside_low[disk] >= state.aside_high[disk]
        state.aside_low[disk[aside]] = read_low[aside]
        state.aside_high[disk[aside]] = read_high[aside]
        for lows, highs, reach_bytes in (
            (state.read_low, state.read_high, 0),
            (state.near_low, state.near_high, NEAR_BYTES),
        ):
            low = np.maximum(offset_bytes - reach_bytes, 0)
            high = np.minimum(offset_bytes + reach_bytes, self._size_bytes)
            lows[disk] = np.where(goes_on, np.minimum(lows[disk], low), low)
            highs[disk] = np.where(goes_on, np.maximum(highs[disk], high), high)
        state.focus[disk], state.until_h[disk] = offset_bytes, until_h

    def keep(self, kept: Mask) -> None:
        self._state, self._spent = self._state.rows(kept), self._spent.of_disks(kept)
