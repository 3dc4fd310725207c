"""The part of a SMART report that is stored, and that `status` and the metrics show."""

from dataclasses import dataclass, field, replace

from scrubd.core.codec import Timestamp, decode
from scrubd.policy.smart.age import DriveAge
from scrubd.policy.smart.report import SelfTest, SmartReport


@dataclass(frozen=True)
class SmartSummary:
    """Most fields are those of `SmartReport`. Their names are stored, and are keys of the JSON."""

    protocol: str | None = None
    model: str | None = None
    serial: str | None = None
    healthy: bool | None = None
    power_on_hours: int | None = None
    temperature_celsius: int | None = None
    reallocated_sectors: int | None = None
    pending_sectors: int | None = None
    uncorrectable_errors: int | None = None
    error_lbas: tuple[int, ...] = ()
    reported_uncorrectable: int | None = None
    crc_errors: int | None = None
    wear_percent: int | None = None
    spare_percent: int | None = None
    misnamed: tuple[str, ...] = ()
    read_at: Timestamp | None = None
    farm_hours: int | None = None
    farm_problem: str | None = None
    helium_percent: int | None = None
    self_tests: tuple[SelfTest, ...] | None = None
    self_test_running: bool = False
    age: DriveAge = field(default_factory=DriveAge)

    @classmethod
    def of(cls, report: SmartReport, age: DriveAge) -> "SmartSummary":
        return replace(decode(cls, report.to_json()), misnamed=report.misnamed, age=age)

    def trusted(self, field: str) -> int | None:
        """Return a value, unless its attribute holds something else on this drive."""
        return None if field in self.misnamed else getattr(self, field)
