"""The risk to this host's disks, from the daemon's `status` document."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from scrubd.models.weibull import YEAR_H, Life
from scrubd.units import HOUR_S, parse_time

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
    has_smart: bool
    warnings: tuple[str, ...]
    unread_h: float | None  # the longest that any byte has gone unread; None before a whole pass

    @property
    def name(self) -> str:
        return self.device or self.id

    @property
    def assumed_age_h(self) -> float:
        return UNKNOWN_AGE_H if self.age_h is None else self.age_h

    def failure(self, life: Life, within_h: float) -> float:
        return life.failure(within_h, age_h=self.assumed_age_h, warned=bool(self.warnings))

    @property
    def latent(self) -> float:
        """Return the chance of a bad sector that no read has met yet."""
        unread_h = self.assumed_age_h if self.unread_h is None else self.unread_h
        return -math.expm1(-unread_h / BLOCK_MTBF_H)


def host_disks(status: Mapping[str, Any], now_s: float) -> list[HostDisk]:
    return [_disk(entry, now_s) for entry in status["disks"]]


def _disk(entry: Mapping[str, Any], now_s: float) -> HostDisk:
    smart = entry.get("smart") or {}
    age_h = smart.get("power_on_hours")
    unread_h = None
    # Before the first pass ends, `oldest_read_at` is only when the disk was first seen.
    if entry.get("passes") and entry.get("oldest_read_at"):
        unread_h = max(0.0, now_s - parse_time(entry["oldest_read_at"])) / HOUR_S
    return HostDisk(
        id=entry["id"],
        # The name of a missing disk may be another's by now.
        device=None if entry["state"] == "missing" else entry["device"],
        age_h=age_h if age_h is not None and 0 <= age_h <= _AGE_H_MAX else None,
        has_smart=bool(smart),
        warnings=_warnings(entry, smart),
        unread_h=unread_h,
    )


def _warnings(entry: Mapping[str, Any], smart: Mapping[str, Any]) -> tuple[str, ...]:
    signs = {
        "too many failed reads": entry["state"] == "failing",
        "failed SMART health": smart.get("healthy") is False,
        "degrading": entry.get("degrading"),
        "unreadable sectors": entry.get("unreadable_bytes"),
    }
    misnamed = smart.get("misnamed") or ()
    signs |= {sign: smart.get(key) for key, sign in _SMART_COUNTS.items() if key not in misnamed}
    signs["new SMART errors"] = entry.get("smart_warnings")
    return tuple(sign for sign, seen in signs.items() if seen)
