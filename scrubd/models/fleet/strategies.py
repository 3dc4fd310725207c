"""The scrubbing policies that are compared, as the simulator needs them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scrubd.config.settings import Policy
from scrubd.core.units import HOUR_S, MIB
from scrubd.models.fleet.sector_errors import Floats
from scrubd.models.weibull import YEAR_H
from scrubd.policy.schedule.pace import PHASES, pace_for

SLACK_BYTES = 512  # a distance of less than a sector is a rounding error


class Rates(NamedTuple):
    """The paper's five parameters: four speeds in bytes per hour, and a duration."""

    young: float
    normal: float
    accelerated: float
    after_error: float
    accelerate_h: float

    @classmethod
    def fixed(cls, bytes_per_h: float) -> "Rates":
        return cls(bytes_per_h, bytes_per_h, bytes_per_h, bytes_per_h, 0)


@dataclass(frozen=True)
class Rules:
    """All of a policy but its rates. The defaults are the paper's adaptive policy."""

    staggered: bool = True
    segment_bytes: int = MIB
    region_bytes: int = 128 * MIB
    adapts: bool = True  # if not, it reads at the normal rate whatever happens
    like_daemon: bool = False  # acceleration is capped, and after_error ends
    revisit: bool = False

    def pass_position_bytes(self, offset_bytes: Floats, size_bytes: int) -> Floats:
        """Return how far into a pass each offset is read: `Layout.step_of`, for arrays."""
        per_region = self.region_bytes // self.segment_bytes if self.staggered else 1
        steps = -(-size_bytes // self.segment_bytes)
        regions = -(-steps // per_region)
        full_rounds = steps - (regions - 1) * per_region
        region, lap = np.divmod(offset_bytes.astype(np.int64) // self.segment_bytes, per_region)
        step = lap * regions + region - np.maximum(lap - full_rounds, 0)
        return np.asarray((step + 0.5) * (size_bytes / steps))


class Strategy(NamedTuple):
    rules: Rules
    rates: Rates


def budget_bytes_per_h(policy: Policy) -> float:
    return (policy.yearly_budget_bytes or np.inf) / YEAR_H


def configured(policy: Policy, size_bytes: int) -> Strategy:
    """Return what the daemon does with these settings, its fast first pass left out."""
    rules = Rules(
        staggered=policy.order == "staggered",
        segment_bytes=policy.segment_bytes,
        region_bytes=policy.region_bytes,
        like_daemon=True,
        revisit=policy.revisit,
    )
    # Means over the week: the simulator knows no times of day.
    speeds = {
        phase: size_bytes / pace_for(policy, size_bytes, phase).pass_s * HOUR_S for phase in PHASES
    }
    rates = Rates(**speeds, accelerate_h=(policy.accelerate_for_s or 0) / HOUR_S)
    return Strategy(rules, rates)


def contenders(policy: Policy, size_bytes: int) -> dict[str, Strategy]:
    """Return the four policies of `scrubd simulate`, all at the same base rate."""
    scrubd = configured(policy, size_bytes)
    base = Rates.fixed(scrubd.rates.normal)
    pieces = policy.segment_bytes, policy.region_bytes
    return {
        "sequential": Strategy(Rules(False, *pieces, adapts=False), base),
        "staggered": Strategy(Rules(True, *pieces, adapts=False), base),
        "adaptive": Strategy(Rules(True, *pieces), scrubd.rates),
        "scrubd": scrubd,
    }
