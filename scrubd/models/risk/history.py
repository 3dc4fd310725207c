"""Replays drives' past SMART readings through the daemon's own verdict, and scores the result."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from scrubd.core.units import DAY_S, YEAR_S
from scrubd.models.risk.readings import DriveHistory
from scrubd.policy.health.fitted import FITTED
from scrubd.policy.health.prediction import Predictor
from scrubd.policy.health.trend import Trend
from scrubd.policy.health.verdict import Evidence, Health, judge
from scrubd.policy.smart.report import SmartReport


@dataclass(frozen=True, slots=True)
class Replay:
    drive: DriveHistory
    health: Health  # on its last day
    first_replace_day: int | None


def replay(drive: DriveHistory, predictor: Predictor = FITTED) -> Replay:
    trend, first_replace_day = Trend(), None
    known: dict[str, Any] = {}

    def health_on(day: int) -> Health:
        evidence = Evidence(SmartReport("ATA", **known), trend, drive.flash)
        return judge(evidence, day * DAY_S, predictor)

    for day, counts in drive.readings():
        known.update(counts)
        trend.observe(known, day * DAY_S, predictor=predictor)
        if not first_replace_day and trend.growth and health_on(day).level == "replace":
            first_replace_day = day
    known.update(drive.last_counts)
    return Replay(drive, health_on(drive.last_day), first_replace_day)


@dataclass
class TrackRecord:
    """How well `replace` did on drives whose fate is known."""

    failures: int = 0
    foretold: int = 0  # at least a day before
    false_alarms: int = 0  # drives that were to be replaced, and never failed
    survivor_years: float = 0.0

    @classmethod
    def of(cls, replays: Iterable[Replay]) -> "TrackRecord":
        record = cls()
        for one in replays:
            drive, warned_day = one.drive, one.first_replace_day
            if drive.failed:
                record.failures += 1
                record.foretold += warned_day is not None and warned_day < drive.last_day
            else:
                record.false_alarms += warned_day is not None
                record.survivor_years += (drive.last_day - drive.first_day) * DAY_S / YEAR_S
        return record

    @property
    def false_alarms_per_100_years(self) -> float:
        return 100 * self.false_alarms / self.survivor_years if self.survivor_years else 0.0
