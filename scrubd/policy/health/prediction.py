"""Hughes and Murray's idea: foretell a failure from a drive's raw counts, not from its thresholds.

Their rank-sum test is replaced by a weighted sum, which does as well on Backblaze's drives and
needs four numbers. No weight is negative, so more damage never gives a lower risk.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from scrubd.policy.smart.report import COUNTS

# The worst drives were often taken out before they could fail, so nothing shows a higher chance.
_CHANCE_MAX = 0.9


def logarithms(amounts: Mapping[str, float]) -> list[float]:
    """Return a term for each count. The step from 0 to 8 says more than that from 800 to 808."""
    return [math.log1p(amounts.get(name, 0)) for name in COUNTS]


def damage_terms(highs: Mapping[str, float], score: float, *, condemned: bool) -> list[float]:
    return [1, *logarithms(highs), math.log1p(score), condemned]


def _weighted(weights: Sequence[float], terms: Sequence[float]) -> float:
    return sum(weight * term for weight, term in zip(weights, terms, strict=True))


@dataclass(frozen=True)
class Predictor:
    """The numbers that `scripts/fit-health` fits."""

    growth_weights: tuple[float, ...]  # in the order of COUNTS
    replace_score: float
    clean_chance: float  # of failing within a year, with no damage
    damage_weights: tuple[float, ...]  # of the log odds of that, one for each of `damage_terms`

    def score(self, growth: Mapping[str, float]) -> float:
        return _weighted(self.growth_weights, logarithms(growth))

    def chance(self, highs: Mapping[str, float], score: float, *, condemned: bool) -> float:
        """Return the chance that a hard disk with damage fails within a year."""
        log_odds = _weighted(self.damage_weights, damage_terms(highs, score, condemned=condemned))
        return min(1 / (1 + math.exp(-log_odds)), _CHANCE_MAX)
