"""Schwarz et al.'s closed forms: how often a disk holds a bad block, and what mirrors then lose.

Bad blocks arrive at random at `rate`. Any unit of time serves, if all arguments share it.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Below this, the series is more exact than the difference that it stands for.
_SERIES_BELOW = 1e-5


def _latent_share(expected_blocks: ArrayLike) -> NDArray[np.float64]:
    """Return the share of one interval between scrubs that follows its first bad block."""
    x = np.asarray(expected_blocks, dtype=np.float64)
    direct = 1 + np.expm1(-x) / np.maximum(x, _SERIES_BELOW)
    return np.where(x < _SERIES_BELOW, x / 2 - x * x / 6, direct)


def latent_observed(
    rate: float, intervals: NDArray[np.float64], shares: NDArray[np.float64]
) -> float:
    """Return the chance of a bad block at a random moment, from the times that data lay unread.

    Each interval applies to its share of the disk.
    """
    return float(np.average(_latent_share(rate * intervals), weights=intervals * shares))


def latent_deterministic(rate: float, interval: float) -> float:
    return float(_latent_share(rate * interval))


def latent_random(rate: float, interval: float) -> float:
    return rate * interval / (1 + rate * interval)


def earliest_ride(interval: float, access_gap: float) -> float:
    """Return the wait after which scrubbing at the next access gives `interval` on average."""
    return max(interval - access_gap, 0.0)


def forced_share(earliest: float, deadline: float, access_gap: float) -> float:
    """Return the share of scrubs for which no access comes in time."""
    return math.exp(-(deadline - earliest) / access_gap)


def mean_interval(earliest: float, deadline: float, access_gap: float) -> float:
    return earliest + access_gap * (1 - forced_share(earliest, deadline, access_gap))


def latent_riding(rate: float, earliest: float, deadline: float, access_gap: float) -> float:
    """Scrub at the first access after `earliest`, and at `deadline` (may be inf) at the latest."""
    # The chance of a bad block within one interval: before `earliest`, or in the wait after it.
    in_wait = -math.expm1(-(rate + 1 / access_gap) * (deadline - earliest))
    in_wait *= latent_random(rate, access_gap)
    in_interval = -math.expm1(-rate * earliest) + math.exp(-rate * earliest) * in_wait
    return 1 - in_interval / (rate * mean_interval(earliest, deadline, access_gap))


def group_losses(
    disks: int, failure_rate: float, latent: float, rebuild: float, group: int = 2
) -> float:
    """Return the rate of losses, 1/MTBF, in fixed groups with one disk's worth of redundancy.

    A rebuild fails if another disk of the group holds a bad block, or dies before the end.
    """
    one_fails = latent + (1 - latent) * min(failure_rate * rebuild, 1.0)
    any_fails = math.fsum(one_fails * (1 - one_fails) ** sound for sound in range(group - 1))
    return disks * failure_rate * any_fails


def declustered_losses(disks: int, failure_rate: float, latent: float, rebuild: float) -> float:
    """Return the rate of losses where each disk's mirror is spread over all the others."""
    first, second, repair = disks * failure_rate, (disks - 1) * failure_rate, 1 / rebuild
    return first * (second + latent * repair) / (repair + second + (1 - latent) * first)
