"""What the template is given of each disk."""

from dataclasses import dataclass
from functools import cached_property

from scrubd.advice.conditions import ConditionRow, troubles_of
from scrubd.advice.steps import advice_for
from scrubd.advice.surface import KINDS
from scrubd.core.sites import NextStep
from scrubd.host.monitoring import public_detail, public_status
from scrubd.page.charts import SurfaceChart, TrendChart, surface_chart, trends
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

    @cached_property
    def trouble(self) -> ConditionRow | None:
        """The gravest condition that needs attention."""
        return next(iter(troubles_of(self.status)), None)

    @property
    def standing(self) -> str:
        """Its severity. A disk that needs no attention has the health `ok` or `watch`."""
        return self.trouble.severity if self.trouble else self.status.health.level


def public_view(disk: DiskStatus, detail: DiskDetail) -> DiskView:
    return DiskView(public_status(disk), public_detail(detail))
