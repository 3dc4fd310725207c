"""How fast a disk is read, and the bursts that spread the reading over time."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

from scrubd.config.settings import Policy
from scrubd.core.units import YEAR_S

BURSTS_PER_PASS = 720
CATCH_UP_FACTOR_MAX = 8
LONG_AGO_S = -1e18  # for "never so far"; unlike an infinity, JSON can hold it
_REST_S_MIN = 1e-4

Phase = Literal["young", "normal", "accelerated", "after_error"]
PHASES: tuple[Phase, ...] = get_args(Phase)


class Pace(NamedTuple):
    bytes_per_s: float  # during the allowed hours
    pass_s: float  # by the calendar
    limit: str  # the key of the setting that sets this pace


def pace_for(policy: Policy, size_bytes: int, phase: Phase, first_pass: bool = False) -> Pace:
    share = policy.hours.share
    rate = {
        "young": policy.rate_young,
        "normal": policy.rate_normal,
        "accelerated": policy.rate_accelerated,
        "after_error": policy.rate_after_error,
    }[phase]
    speed, limit = rate.speed_for(size_bytes, share), f"rate.{phase}"
    if phase == "accelerated":
        pass
    elif first_pass:
        if policy.first_pass_s and (least := size_bytes / policy.first_pass_s / share) > speed:
            speed, limit = least, "first_pass"
    elif (
        policy.yearly_budget_bytes and (most := policy.yearly_budget_bytes / YEAR_S / share) < speed
    ):
        speed, limit = most, "yearly_budget"
    return Pace(speed, size_bytes / speed / share, limit)


@dataclass
class Pacer:
    """Bytes fall due as time passes, and are read in bursts. A burst is read ahead of its time."""

    owed_bytes: float = 0.0
    burst_left_bytes: int = 0
    burst_began_s: float = LONG_AGO_S

    def rest_s(
        self, now_s: float, bytes_per_s: float, burst_bytes: int, lead_bytes: float | None = None
    ) -> float:
        """Return the time to the next burst, or 0 within one.

        With a `lead_bytes`, reading may run that far ahead, and catches up without rests.
        """
        if self.burst_left_bytes > 0:
            return 0.0
        rest_s = -(self.owed_bytes + (lead_bytes or 0)) / bytes_per_s
        if lead_bytes is None:
            spacing_s = burst_bytes / bytes_per_s / CATCH_UP_FACTOR_MAX
            rest_s = max(rest_s, self.burst_began_s + spacing_s - now_s)
        if rest_s > _REST_S_MIN:
            return rest_s
        self.burst_left_bytes, self.burst_began_s = burst_bytes, now_s
        return 0.0

    def spend(self, length_bytes: int) -> None:
        self.owed_bytes -= length_bytes
        self.burst_left_bytes -= length_bytes
