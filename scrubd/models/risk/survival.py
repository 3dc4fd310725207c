"""The survival of data kept on several disks, systems and sites (Li, Miller and Long, section 3).

Each system holds one whole copy, and nothing is repaired. All figures are chances of loss, not
of survival, because a float keeps the digits of 1e-20 but not those of 1 - 1e-20.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from scrubd.models.risk.stripe import failure_counts, more_fail_than
from scrubd.models.weibull import YEAR_H, Fit, Life

_TIME_STEPS = 2**40
# A smaller gain from a replacement is rounding.
_GAIN_MIN = 1e-9


@dataclass(frozen=True)
class ProductionBatch:
    """Disks that age alike."""

    name: str
    life: Life
    fit: Fit | None = None  # if `life` comes from failure records


PAPER_BATCH = ProductionBatch("default", Life())


@dataclass(frozen=True)
class LayoutDisk:
    name: str
    age_h: float = 0.0
    batch: ProductionBatch = PAPER_BATCH
    warned: bool = False
    failed: bool = False

    def failure(self, within_h: float) -> float:
        if self.failed:
            return 1.0
        return self.batch.life.failure(within_h, age_h=self.age_h, warned=self.warned)


@dataclass(frozen=True)
class System:
    name: str
    disks: tuple[LayoutDisk, ...]
    parity: int  # how many of its disks may fail
    events_per_h: float = 0.0  # that destroy its copy: a controller, a bug, a slip

    def loss(self, within_h: float) -> float:
        by_disks = more_fail_than(self.parity, [disk.failure(within_h) for disk in self.disks])
        return _or_event(by_disks, self.events_per_h, within_h)


@dataclass(frozen=True)
class Site:
    name: str
    systems: tuple[System, ...]
    events_per_h: float = 0.0  # that destroy every copy here

    def loss(self, within_h: float) -> float:
        all_systems = math.prod(system.loss(within_h) for system in self.systems)
        return _or_event(all_systems, self.events_per_h, within_h)


@dataclass(frozen=True)
class StorageLayout:
    sites: tuple[Site, ...]
    horizon_h: float = 5 * YEAR_H
    target: float | None = None  # the chance of survival that the owner wants
    batches: tuple[ProductionBatch, ...] = (PAPER_BATCH,)

    @property
    def disks(self) -> list[LayoutDisk]:
        return [disk for site in self.sites for system in site.systems for disk in system.disks]

    def loss(self, within_h: float) -> float:
        return math.prod(site.loss(within_h) for site in self.sites)

    def below_target_after_h(self) -> float | None:
        """Return when survival falls below the target, or None if not within the horizon."""
        if self.target is None or self.loss(self.horizon_h) <= 1 - self.target:
            return None
        step_h = self.horizon_h / _TIME_STEPS
        steps = range(1, _TIME_STEPS)
        return step_h * bisect_right(steps, 1 - self.target, key=lambda n: self.loss(n * step_h))


@dataclass(frozen=True)
class Replacement:
    site: Site
    system: System
    disk: LayoutDisk
    loss: float  # of the data within the horizon, with this one disk replaced


def replacements(layout: StorageLayout, at_h: float = 0.0) -> list[Replacement]:
    """Return the swaps of one disk for a new one of its batch at `at_h` that help, best first.

    Equal disks of one system are listed once.
    """
    horizon_h = layout.horizon_h
    site_losses = [site.loss(horizon_h) for site in layout.sites]
    found = []
    for site, other_sites in zip(layout.sites, _products_of_others(site_losses), strict=True):
        others = _products_of_others([system.loss(horizon_h) for system in site.systems])
        for system, other_systems in zip(site.systems, others, strict=True):
            for disk, system_loss in dict(_losses_after_swap(system, at_h, horizon_h)).items():
                site_loss = _or_event(system_loss * other_systems, site.events_per_h, horizon_h)
                found.append(Replacement(site, system, disk, site_loss * other_sites))
    as_it_is = math.prod(site_losses)
    helpful = [swap for swap in found if swap.loss < as_it_is * (1 - _GAIN_MIN)]
    # Rounded, so that ties stay in the order of the file.
    return sorted(helpful, key=lambda swap: float(f"{swap.loss:.10e}"))


def _losses_after_swap(
    system: System, at_h: float, horizon_h: float
) -> Iterator[tuple[LayoutDisk, float]]:
    """Yield each disk with the system's loss if that disk is swapped at `at_h`.

    The paper's section 3.6 just puts the new disk in the old one's place. That revives a system
    which was dead before the swap, so the term `too_late` is added.
    """
    parity = system.parity
    by_swap = [disk.failure(at_h) for disk in system.disks]
    by_end = [disk.failure(horizon_h) for disk in system.disks]
    lasting = [1 - failure for failure in by_end]
    for disk, (at_limit, over_limit), (at_limit_since_swap, _) in zip(
        system.disks,
        _failures_of_others(parity, by_end, lasting),
        _failures_of_others(parity, by_swap, lasting),
        strict=True,
    ):
        new_fails = disk.batch.life.failure(horizon_h - at_h)
        too_late = at_limit_since_swap * disk.failure(at_h) * (1 - new_fails)
        by_disks = min(1.0, over_limit + at_limit * new_fails + too_late)
        yield disk, _or_event(by_disks, system.events_per_h, horizon_h)


def _failures_of_others(
    parity: int, failures: Sequence[float], survivals: Sequence[float]
) -> Iterator[tuple[float, float]]:
    """Yield for each disk the chances that exactly `parity`, and that more, of the others fail."""
    first = failure_counts(failures, parity, survivals)
    last = failure_counts(failures[::-1], parity, survivals[::-1])
    for before, after in zip(first[:-1], last[-2::-1], strict=True):
        yield float(before[:-1] @ after[-2::-1]), float(before @ np.cumsum(after[::-1]))


def _products_of_others(factors: list[float]) -> list[float]:
    return [math.prod(factors[:i]) * math.prod(factors[i + 1 :]) for i in range(len(factors))]


def _or_event(loss: float, events_per_h: float, within_h: float) -> float:
    return loss - (1 - loss) * math.expm1(-events_per_h * within_h)
