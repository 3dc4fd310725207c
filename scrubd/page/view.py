"""What the template is given of each disk."""

import os
import time
from dataclasses import dataclass
from functools import cached_property
from urllib.parse import quote

from scrubd.advice.conditions import CONDITIONS, ConditionRow, conditions_of
from scrubd.advice.drive_past import self_tests_text
from scrubd.advice.health import disk_health_text, shown_level
from scrubd.advice.steps import advice_for
from scrubd.advice.surface import KINDS
from scrubd.advice.wording import ago, local_time
from scrubd.core.sites import NextStep
from scrubd.core.units import HOUR_S
from scrubd.disk.smart_tracker import NO_SMART
from scrubd.host.monitoring import public_detail, public_status
from scrubd.page.charts import SurfaceChart, TrendChart, surface_chart, trends
from scrubd.status import DiskDetail, DiskStatus, FindingStatus

STANDINGS = {
    "critical": "Act now",
    "warning": "Needs attention",
    "watch": "Has had errors",
    "unknown": "Not checked in full",
    "ok": "No fault found",
}
_NOT_OF_THE_DRIVE = ("missing", "doubt", "parity", "overdue", "due", "paused")
_FRESH_S = 2 * HOUR_S


@dataclass(frozen=True)
class WarrantyEvidence:
    """What a report adds, for a warranty claim."""

    firmware: str | None
    smartctl_text: str | None
    smartctl_unix_s: float | None
    verifications: list[tuple[float, list[str]]]  # when each ended, and its result in sentences


@dataclass(frozen=True)
class DiskView:
    status: DiskStatus
    detail: DiskDetail
    evidence: WarrantyEvidence | None = None
    for_seller: bool = False

    @cached_property
    def advice(self) -> list[NextStep]:
        return list(advice_for(self.status))

    @cached_property
    def findings(self) -> list[FindingStatus]:
        """The gravest come first."""
        return sorted(
            self.detail.errors + self.detail.weak,
            key=lambda f: (KINDS.index(f.status), f.acknowledged, f.offset_bytes),
        )

    @cached_property
    def surface(self) -> SurfaceChart:
        return surface_chart(self.status, self.detail)

    @property
    def trends(self) -> list[TrendChart]:
        return trends(self.status.smart, self.detail.smart_history) if self.status.smart else []

    @property
    def unlocated(self) -> int:
        return sum(not (f.locations or f.trap or f.status == "healed") for f in self.findings)

    @cached_property
    def conditions(self) -> list[ConditionRow]:
        rows = conditions_of(self.status)
        return [row for row in rows if not (self.for_seller and row.kind in _NOT_OF_THE_DRIVE)]

    @property
    def troubles(self) -> list[ConditionRow]:
        """The conditions that need attention."""
        return [row for row in self.conditions if row.severity != "info"]

    @property
    def standing(self) -> str:
        """Its severity, or its health if it needs no attention."""
        return self.troubles[0].severity if self.troubles else shown_level(self.status)

    @property
    def rank(self) -> tuple[int, int]:
        """The worst disk has the lowest."""
        gravest = CONDITIONS.index(self.conditions[0]) if self.conditions else len(CONDITIONS)
        return list(STANDINGS).index(self.standing), gravest

    @property
    def state_reason(self) -> str:
        """The cause of its state, if that state is itself a trouble."""
        is_trouble = any(row.kind == self.status.state for row in self.troubles)
        return self.status.reason if is_trouble else ""

    @property
    def reason(self) -> str:
        """Why it is not simply `ok`, for its row."""
        lost_smart = ["It gives no SMART report now."] * self.lost_smart
        return self.state_reason or " ".join([*self.status.health.reasons[:2], *lost_smart])

    @property
    def health(self) -> str:
        return disk_health_text(self.status)

    @property
    def has_verdict(self) -> bool:
        """Whether a report on many disks tells of this one at its top."""
        return self.standing not in ("ok", "unknown") or self.failed_verification

    @property
    def verdict(self) -> str:
        """What a report says after the disk's name."""
        phrases = [row.phrase for row in self.conditions[:1]]
        if self.failed_verification:
            phrases.append("failed its last verification")
        elif self.failed_self_test:
            phrases.append("has failed a self-test")
        otherwise = "has shown no fault" if self.standing == "ok" else "could not be judged"
        return f"{', and '.join(phrases) or otherwise}."

    @property
    def tone(self) -> str:
        if self.standing not in ("ok", "unknown"):
            return self.standing
        if self.failed_verification:
            return "warning"
        return "good" if self.standing == "ok" and not self.conditions else "info"

    @property
    def anchor(self) -> str:
        return "disk-" + quote(os.fsencode(self.status.id), safe="")

    @property
    def model(self) -> str | None:
        """The drive's own word counts, since a USB bridge may give another."""
        return (self.status.smart and self.status.smart.model) or self.status.model

    @property
    def serial(self) -> str | None:
        return (self.status.smart and self.status.smart.serial) or self.status.serial

    @property
    def verifications(self) -> list[tuple[float, list[str]]]:
        return self.evidence.verifications if self.evidence else []

    @property
    def failed_verification(self) -> bool:
        return any(sentences[0] == "FAILED." for _, sentences in self.verifications[-1:])

    @property
    def failed_self_test(self) -> bool:
        tests = self.status.smart and self.status.smart.self_tests
        return any(test.result == "failed" for test in tests or ())

    @property
    def lost_smart(self) -> bool:
        """It has given SMART reports before, but gave none when it was last asked."""
        disk = self.status
        return bool(disk.smart) and any(text.startswith(NO_SMART) for text in disk.problems)

    @property
    def own_check(self) -> str | None:
        if not (smart := self.status.smart) or smart.healthy is None:
            return None
        words = local_time if self.evidence else ago  # a report is read long after it was made
        when = f", {words(smart.read_at)}" if smart.read_at else ""
        return ("Passed" if smart.healthy else "FAILED") + when

    @property
    def self_tests(self) -> str | None:
        if not ((smart := self.status.smart) and smart.self_tests):
            return None
        return "FAILED. " * self.failed_self_test + self_tests_text(smart)

    @property
    def temperature(self) -> str:
        """The kernel's sensor can find a disk hot long after the last report. `reason` has that."""
        if self.status.state == "hot":
            return "too hot"
        if not ((smart := self.status.smart) and smart.temperature_celsius):
            return "-"
        is_old = smart.read_at and (self.lost_smart or time.time() - smart.read_at > _FRESH_S)
        age = f", {ago(smart.read_at or 0)}" if is_old else ""
        return f"{smart.temperature_celsius} °C{age}"


def public_view(disk: DiskStatus, detail: DiskDetail) -> DiskView:
    return DiskView(public_status(disk), public_detail(detail))
