"""How disks age (Li, Miller and Long, sections 3.4 to 3.7), and the fit to one's own records."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from scrubd.core.text import quoted
from scrubd.core.units import HOUR_S, YEAR_S, parse_duration, parse_percent

YEAR_H = YEAR_S / HOUR_S
# A disk with a SMART warning is this many times as likely to fail, at every later moment.
WARNED_HAZARD = 10
_NORMAL_95TH_PERCENTILE = 1.645
# As datasheets print it: 1200000h, 1,200,000 hours or 1.2e6 h. A single comma may be a decimal one.
_LARGE_TIME = re.compile(
    r"([0-9]+|[0-9]{1,3}(?:,[0-9]{3}){2,}|[0-9](?:\.[0-9]+)?e[0-9])\s*(h|hours?|y|yrs?|years?)",
    re.IGNORECASE,
)
_MEAN_H_MAX = 1e9 * YEAR_H


@dataclass(frozen=True)
class Life:
    """A Weibull distribution of lives. The defaults are the paper's."""

    shape: float = 1.12
    scale_h: float = 100_000.0

    @classmethod
    def with_first_year_failure(cls, probability: float, shape: float) -> "Life":
        return cls(shape, YEAR_H / (-math.log1p(-probability)) ** (1 / shape))

    def failure(self, within_h: float, *, age_h: float = 0.0, warned: bool = False) -> float:
        """Return the chance that a disk which works at `age_h` fails within `within_h` more."""
        spent = math.pow(age_h / self.scale_h, self.shape)
        if within_h < age_h:  # the plain difference would cancel
            hazard = spent * math.expm1(self.shape * math.log1p(within_h / age_h))
        else:
            hazard = math.pow((age_h + within_h) / self.scale_h, self.shape) - spent
        return -math.expm1(-hazard * (WARNED_HAZARD if warned else 1))


def parse_afr(text: str) -> float:
    """Parse the share of new disks that fail in their first year."""
    if not 1e-5 <= (afr := parse_percent(text)) <= 0.99:
        raise ValueError(f"{quoted(text)} is not a failure rate from 0.001% to 99%")
    return afr


def parse_hours(text: str) -> float:
    """Parse a duration for which seconds would be no help as a hint."""
    if re.fullmatch(r"[0-9.]{1,20}", number := text.strip()):
        raise ValueError(f"{quoted(text)} needs a unit, like {number}h or {number}y")
    return parse_duration(text) / HOUR_S


def parse_span_h(text: str) -> float:
    """Parse a horizon into hours."""
    if (span_h := parse_hours(text)) < 24:
        raise ValueError(f"{quoted(text)} must be at least 1d (m is minutes, mo is months)")
    return span_h


def parse_mean_h(text: str) -> float:
    """Parse a life or the time between disasters, which may be longer than other durations."""
    if match := _LARGE_TIME.fullmatch(text.strip()):
        mean_h = float(match[1].replace(",", "")) * parse_hours(f"1{match[2]}")
        if 24 <= mean_h <= _MEAN_H_MAX:
            return mean_h
    return parse_span_h(text)


@dataclass(frozen=True)
class LifeRecord:
    """Disks that failed at this age, or that were last seen working at it."""

    age_h: float
    count: int
    failed: bool


@dataclass(frozen=True)
class Fit:
    life: Life
    shortest: Life  # these two bound a range of about 90%
    longest: Life
    failed: int
    alive: int


def fit(prior: Life, records: Sequence[LifeRecord], prior_weight: float = 1.0) -> Fit:
    """Fit the scale, at the prior's shape. The prior counts as `prior_weight` failed disks.

    Disks that still work count with their age so far. The paper's equation 15 leaves them out,
    and so makes a young fleet look ten times as frail as it is.
    """
    failed = sum(record.count for record in records if record.failed)
    alive = sum(record.count for record in records if not record.failed)
    failures = prior_weight + failed
    exposure = prior_weight + math.fsum(
        record.count * math.pow(record.age_h / prior.scale_h, prior.shape) for record in records
    )

    def life(expected: float) -> Life:
        return Life(prior.shape, prior.scale_h * math.pow(exposure / expected, 1 / prior.shape))

    # Wilson and Hilferty's approximation to the percentiles of a gamma distribution.
    centre = 1 - 1 / (9 * failures)
    spread = _NORMAL_95TH_PERCENTILE / (3 * math.sqrt(failures))
    most, fewest = (failures * (centre + sign * spread) ** 3 for sign in (1, -1))
    return Fit(life(failures), life(most), life(fewest), failed, alive)
