"""When the disks of a mostly-off archive are read, simulated access by access. Times are hours."""

import math
import random
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scrubd.models.weibull import YEAR_H

RETIREMENT_H = (5 * YEAR_H, 7 * YEAR_H)
# Lives are simulated until they hold this many accesses and wakes, which settles about 1%.
EVENTS = 100_000
LIVES_MAX = 10_000
_SHARE_MIN = 1e-9


@dataclass(frozen=True)
class Scheme:
    """A ride is a read while an access has the disk up, and a wake is a power-up just to read.

    Both waits count from when the oldest data was read.
    """

    name: str
    ride_after_h: float = math.inf
    wake_after_h: float = math.inf
    wakes_at_random: bool = False  # `wake_after_h` is then the mean
    ride_share: float = 1.0  # the most of the disk that one ride reads
    pass_h: float | None = None  # the pace that rides keep to, if any


@dataclass(frozen=True)
class Schedule:
    """What a scheme does to the average disk."""

    wakes_per_year: float
    passes_per_year: float
    unread_h: NDArray[np.float64]  # each time that data lay unread, until a read or retirement
    shares: NDArray[np.float64]  # the share of the disk that did so

    @property
    def mean_unread_h(self) -> float:
        """Return the time since a random byte was read, at a random moment."""
        return float(np.average(self.unread_h / 2, weights=self.unread_h * self.shares))


class _Simulation:
    def __init__(self, scheme: Scheme, access_gap_h: float, seed: int) -> None:
        self._scheme = scheme
        self._access_gap_h = access_gap_h
        # Two streams, so that every scheme meets the same accesses.
        self._world = random.Random(2 * seed)
        self._timer = random.Random(2 * seed + 1)
        self._pieces: deque[tuple[float, float]] = deque()  # (share, read at), oldest first
        self._unread_h: list[float] = []
        self._shares: list[float] = []
        self._events = self._wakes = 0
        self._passes = 0.0

    def run(self) -> Schedule:
        years = 0.0
        for _ in range(LIVES_MAX):
            life_h = self._world.uniform(*RETIREMENT_H)
            self._live(life_h)
            years += life_h / YEAR_H
            if self._events >= EVENTS:
                break
        unread_h, shares = np.array(self._unread_h), np.array(self._shares)
        return Schedule(self._wakes / years, self._passes / years, unread_h, shares)

    def _live(self, life_h: float) -> None:
        self._pieces = deque([(1.0, 0.0)])
        paid_until_h = 0.0  # the time up to which reading has kept to the pace
        access_h, wake_h = self._next_access_h(0.0), self._next_wake_h()
        while (now_h := min(access_h, wake_h)) < life_h:
            self._events += 1
            if wake_h < access_h:
                self._wakes += 1
                share, paid_until_h = 1.0, now_h
            else:
                access_h = self._next_access_h(now_h)
                share, paid_until_h = self._ride(now_h, paid_until_h)
            if share > _SHARE_MIN:
                self._passes += share
                self._read(share, now_h)
                wake_h = self._next_wake_h()
        self._read(1.0, life_h)  # retirement ends the wait of every piece, and is no pass

    def _next_access_h(self, now_h: float) -> float:
        return now_h + self._world.expovariate(1 / self._access_gap_h)

    def _next_wake_h(self) -> float:
        stretch = self._timer.expovariate(1) if self._scheme.wakes_at_random else 1
        return self._pieces[0][1] + self._scheme.wake_after_h * stretch

    def _ride(self, now_h: float, paid_until_h: float) -> tuple[float, float]:
        """Return the share of the disk to read on this access, and the new `paid_until_h`."""
        scheme = self._scheme
        if now_h - self._pieces[0][1] < scheme.ride_after_h:
            return 0.0, paid_until_h
        if scheme.pass_h is None:
            return scheme.ride_share, paid_until_h
        # At most one pass is owed, and a ride may run ahead by the usual gap between accesses.
        paid_until_h = max(paid_until_h, now_h - scheme.pass_h)
        share = min(scheme.ride_share, (now_h + self._access_gap_h - paid_until_h) / scheme.pass_h)
        return share, paid_until_h + share * scheme.pass_h

    def _read(self, share: float, now_h: float) -> None:
        left = share
        while left > _SHARE_MIN and self._pieces:
            piece, read_at_h = self._pieces.popleft()
            if piece - left > _SHARE_MIN:
                self._pieces.appendleft((piece - left, read_at_h))
                piece = left
            self._unread_h.append(now_h - read_at_h)
            self._shares.append(piece)
            left -= piece
        self._pieces.append((share - left, now_h))


def simulate(scheme: Scheme, access_gap_h: float, seed: int) -> Schedule:
    """Simulate disks from new to retirement. Accesses come at random, `access_gap_h` apart."""
    return _Simulation(scheme, access_gap_h, seed).run()
