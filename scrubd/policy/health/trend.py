"""How a drive's counts of damage have grown, in a few numbers that are kept across restarts."""

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass, field

from scrubd.core.units import DAY_S
from scrubd.policy.health.fitted import FITTED
from scrubd.policy.health.prediction import Predictor

FADE_S = 30 * DAY_S  # growth counts e times less after this long
ALARM_S = 180 * DAY_S


@dataclass
class Trend:
    # Counts flicker, and pending sectors go when they are written, so only a new high is growth.
    highs: dict[str, int] = field(default_factory=dict)
    growth: dict[str, float] = field(default_factory=dict)  # faded until `grew_s`
    grew_s: float | None = None
    alarm_s: float | None = None  # when growth was last like that of drives that fail

    def observe(
        self,
        counts: Mapping[str, int],
        now_s: float,
        excused: Container[str] = (),
        predictor: Predictor = FITTED,
    ) -> None:
        """Take a reading. A count's first is a baseline, and the `excused` may grow harmlessly."""
        for name, count in counts.items():
            high = self.highs.get(name, count)
            self.highs[name] = max(high, count)
            if count > high and name not in excused:
                self.growth, self.grew_s = self.growth_at(now_s), now_s
                self.growth[name] = self.growth.get(name, 0) + count - high
                if predictor.score(self.growth) >= predictor.replace_score:
                    self.alarm_s = now_s

    def growth_at(self, now_s: float) -> dict[str, float]:
        left = math.exp(-max(now_s - (self.grew_s or 0), 0) / FADE_S)
        return {name: amount * left for name, amount in self.growth.items()}

    def alarming(self, now_s: float) -> bool:
        return self.alarm_s is not None and now_s < self.alarm_s + ALARM_S
