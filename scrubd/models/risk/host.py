"""The risk to this host's disks, from their status."""

import math
from dataclasses import dataclass

from scrubd.advice.health import shown_level
from scrubd.core.units import HOUR_S
from scrubd.models.weibull import YEAR_H, Life
from scrubd.policy.health.verdict import Health
from scrubd.policy.smart.summary import SmartSummary
from scrubd.status import DiskStatus

# Schwarz et al., section 2.2: the mean time to a bad block, on a drive rated at a million hours.
BLOCK_MTBF_H = 300_000.0
# Midway through a service life, for a disk that does not tell its age.
UNKNOWN_AGE_H = 3 * YEAR_H
# Some drives count minutes or seconds where hours belong.
_AGE_H_MAX = 30 * YEAR_H
_SMART_COUNTS = {
    "pending_sectors": "pending sectors",
    "uncorrectable_errors": "uncorrectable errors",
    "reallocated_sectors": "reallocated sectors",
}


@dataclass(frozen=True)
class HostDisk:
    id: str
    device: str | None
    age_h: float | None
    health: Health
    warnings: tuple[str, ...]  # fixed words for programs; they judge nothing
    unread_h: float | None  # the longest that any byte has gone unread; None before a whole pass
    is_judged: bool = True  # or else its `ok` rests on no reading of it

    @property
    def name(self) -> str:
        return self.device or self.id

    @property
    def assumed_age_h(self) -> float:
        return UNKNOWN_AGE_H if self.age_h is None else self.age_h

    def failure(self, life: Life | None, within_h: float) -> float | None:
        """Return the measured chance, unless the owner's own curve `life` has more to say."""
        yearly = self.health.fails_within_year
        measured = None if yearly is None else 1 - math.pow(1 - yearly, within_h / YEAR_H)
        if life is None:
            return measured
        if self.health.level == "ok":
            return life.failure(within_h, age_h=self.assumed_age_h)
        warned = measured is None
        return max(measured or 0, life.failure(within_h, age_h=self.assumed_age_h, warned=warned))

    @property
    def latent(self) -> float:
        """Return the chance of a bad sector that no read has met yet."""
        unread_h = self.assumed_age_h if self.unread_h is None else self.unread_h
        return -math.expm1(-unread_h / BLOCK_MTBF_H)


def host_disks(disks: list[DiskStatus], now_s: float) -> list[HostDisk]:
    return [_disk(disk, now_s) for disk in disks]


def _disk(disk: DiskStatus, now_s: float) -> HostDisk:
    age_h = (disk.smart.age.hours or disk.smart.power_on_hours) if disk.smart else None
    return HostDisk(
        id=disk.id,
        # The name of a missing disk may be another's by now.
        device=None if disk.state == "missing" else disk.device,
        age_h=age_h if age_h is not None and 0 <= age_h <= _AGE_H_MAX else None,
        health=disk.health,
        warnings=_warnings(disk, disk.smart or SmartSummary()),
        # Before the first pass ends, `oldest_read_at` is only when the disk was first seen.
        unread_h=max(0.0, now_s - disk.oldest_read_at) / HOUR_S if disk.passes else None,
        is_judged=shown_level(disk) != "unknown",
    )


def _warnings(disk: DiskStatus, smart: SmartSummary) -> tuple[str, ...]:
    signs = {
        "too many failed reads": disk.state == "failing",
        "failed SMART health": smart.healthy is False,
        "degrading": disk.degrading,
        "unreadable sectors": disk.unreadable_bytes,
        **{sign: smart.trusted(key) for key, sign in _SMART_COUNTS.items()},
        "new SMART errors": disk.smart_warnings,
    }
    return tuple(sign for sign, seen in signs.items() if seen)
