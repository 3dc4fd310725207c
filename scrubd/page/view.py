"""What the template is given of each disk."""

from dataclasses import dataclass
from functools import cached_property

from scrubd.advice.steps import Advice, advice_for
from scrubd.advice.surface import KINDS
from scrubd.page.charts import SurfaceChart, TrendChart, surface_chart, trends
from scrubd.policy.health.verdict import LEVELS
from scrubd.status import DiskDetail, DiskStatus, FindingStatus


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

    @cached_property
    def advice(self) -> list[Advice]:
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
    def rank(self) -> tuple[int, bool]:
        return -LEVELS.index(self.status.health.level), not self.advice
