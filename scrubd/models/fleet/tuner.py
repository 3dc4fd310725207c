"""Oprea and Juels' search for the rates with the least MLET, on their grid and in their steps.

Each step is a race. All candidates meet the same errors on a small fleet, the better ones go on
to a larger fleet, and so on until one is left. Every heat costs about the same, so the search
takes the same time whether errors are rare or frequent.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from scrubd.models.fleet.runner import BeyondModelError, run_fleet, sample_disks, within_model
from scrubd.models.fleet.sector_errors import ErrorModel
from scrubd.models.fleet.strategies import Rates, Rules, Strategy
from scrubd.models.fleet.workers import THIS_PROCESS, Workers
from scrubd.models.weibull import YEAR_H

GRID_STEPS = 40
FASTEST_PASS_H = 25  # the paper's 20 GB/h on 500 GB, which it calls a pass a day
# What is never read stays latent only until the horizon, so the model is too kind to slower passes.
SLOWEST_PASS_H = YEAR_H
INTERVAL_STEP_H = 3
RACES = 5
HEAT_CLUSTERS = 40_000
_GOING_ON = 1 / 3


def grid(top_bytes_per_h: float) -> list[float]:
    return [top_bytes_per_h * step / GRID_STEPS for step in range(1, GRID_STEPS + 1)]


@dataclass(frozen=True)
class Search:
    model: ErrorModel
    rules: Rules
    seed: int
    budget_bytes_per_h: float = math.inf
    heat_clusters: int = HEAT_CLUSTERS
    workers: Workers = THIS_PROCESS
    advance: Callable[[float], None] = lambda races: None

    @property
    def ordinary(self) -> list[float]:
        """The rates that a pass may have. A budget shrinks the grid, which keeps all its steps."""
        rates = grid(min(self.model.size_bytes / FASTEST_PASS_H, self.budget_bytes_per_h))
        slowest = min(self.model.size_bytes / SLOWEST_PASS_H, rates[-1])
        return [rate for rate in rates if rate >= slowest]

    def best_fixed(self) -> float:
        """Return the best rate for scrubbing that never reacts. This is one race."""
        candidates = [Rates.fixed(rate) for rate in self.ordinary]
        return self._race(replace(self.rules, adapts=False), candidates).normal

    def best_adaptive(self, fixed_bytes_per_h: float) -> Rates:
        """Go on from the best fixed rate through the other races, one parameter at a time."""
        best = self._race(self.rules, self._accelerations(Rates.fixed(fixed_bytes_per_h)))
        ordinary = self.ordinary
        if self.model.young_h:
            best = self._race(self.rules, [best._replace(young=rate) for rate in ordinary])
        else:
            self.advance(1)
        best = self._race(self.rules, [best._replace(normal=rate) for rate in ordinary])
        return self._race(self.rules, [best._replace(after_error=rate) for rate in ordinary])

    def _accelerations(self, fixed: Rates) -> list[Rates]:
        size_bytes = self.model.size_bytes
        return [
            fixed._replace(accelerated=rate, accelerate_h=step * INTERVAL_STEP_H)
            for rate in grid(size_bytes / FASTEST_PASS_H)
            if rate >= fixed.normal
            for step in range(1, int(size_bytes / rate / INTERVAL_STEP_H) + 1)
        ]

    def _race(self, rules: Rules, candidates: Sequence[Rates]) -> Rates:
        candidates = [rates for rates in candidates if within_model(self.model, rules, rates)]
        if not candidates:
            raise BeyondModelError
        sizes = [len(candidates)]
        while sizes[-1] > 1:
            sizes.append(math.ceil(sizes[-1] * _GOING_ON))
        for going_on in sizes[1:]:
            strategies = [Strategy(rules, rates) for rates in candidates]
            tallies = run_fleet(
                self.model,
                rules,
                candidates,
                disks=sample_disks(self.model, strategies, self.heat_clusters),
                seed=self.seed,
                workers=self.workers,
                advance=lambda share: self.advance(share / (len(sizes) - 1)),
            )
            # Of two that are equally good, the one that reads less is better.
            scores = [(tally.mlet, tally.read_bytes) for tally in tallies]
            ranked = sorted(zip(scores, candidates, strict=True))
            candidates = [rates for _, rates in ranked[:going_on]]
        return candidates[0]
