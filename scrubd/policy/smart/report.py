"""What a drive says of itself, in the same terms for ATA, SCSI and NVMe."""

from dataclasses import dataclass, field
from typing import Literal

from scrubd.core.codec import encode

LOG_ENTRIES_MAX = 32  # kept of each of a drive's logs
# The fields that count damage, and what a sentence calls them.
COUNTS = {
    "pending_sectors": "pending sectors",
    "reallocated_sectors": "reallocated sectors",
    "uncorrectable_errors": "uncorrectable errors",
    "reported_uncorrectable": "reported uncorrectable errors",
}
# The causes of failed health that do not mean that the drive is about to fail.
HOT = "its temperature is out of range"
WORN = "it has used up its rated life"
SPARE_LOW = "it is running out of spare blocks"
NEARLY_WORN_PERCENT = 90
_LITTLE_SPARE_PERCENT = 20
_LOW_HELIUM_PERCENT = 90  # sound drives may show a little under 100

_JSON_KEYS = (
    "protocol", "model", "serial", "healthy", "power_on_hours", "temperature_celsius",
    "reallocated_sectors", "pending_sectors", "uncorrectable_errors", "error_lbas",
    "reported_uncorrectable", "past_errors", "crc_errors", "failing_attributes", "alarms",
    "wear_percent", "spare_percent", "sector_bytes", "farm_hours", "farm_problem",
    "helium_percent", "self_tests", "self_test_running",
)  # fmt: skip

SelfTestKind = Literal["short", "long", "other"]
SelfTestResult = Literal["passed", "failed", "aborted", "running"]


@dataclass(frozen=True)
class SelfTest:
    kind: SelfTestKind
    result: SelfTestResult
    power_on_hours: int | None  # as logged, which may have wrapped


@dataclass(frozen=True)
class FailedSelfTest:
    power_on_hours: int | None  # as logged, which may have wrapped
    lba: int | None


@dataclass(frozen=True)
class SmartReport:
    """None is "not reported", which is different from 0."""

    protocol: str | None = None  # ATA, SCSI or NVMe
    model: str | None = None
    serial: str | None = None
    healthy: bool | None = None  # False also for an NVMe critical warning
    power_on_hours: int | None = None
    temperature_celsius: int | None = None
    reallocated_sectors: int | None = None  # ATA 5; SCSI grown defects
    pending_sectors: int | None = None  # ATA 197; SCSI pending defects
    uncorrectable_errors: int | None = None  # ATA 198; SCSI uncorrected reads; NVMe media errors
    # Those of the three counts above whose ATA attribute has a name that means something else on
    # this drive. They are shown, and never acted on.
    misnamed: tuple[str, ...] = ()
    reported_uncorrectable: int | None = None  # ATA 187, if its name fits
    failed_self_tests: tuple[FailedSelfTest, ...] = ()  # newest first
    # Errors of the medium in the drive's error log, newest first: (entry number, LBA if logged).
    logged_errors: tuple[tuple[int, int | None], ...] = ()
    pending_lbas: tuple[int, ...] = ()  # from the list of pending defects, where a drive has one
    self_test_running: bool = False
    error_recovery_limited: bool | None = None  # SCT ERC for reads; False if off or unsupported
    # What the drive warns of, where it says: HOT, WORN, SPARE_LOW, or a clause of that form.
    alarms: tuple[str, ...] = ()
    # The names of the ATA attributes that are at their threshold now.
    failing_attributes: tuple[str, ...] = ()
    # Errors of the medium that no count above holds: those in ATA's device statistics, and SCSI's
    # uncorrected writes and verifies and the medium errors of its background scans.
    past_errors: int | None = None
    crc_errors: int | None = None  # on the cable, not the medium: ATA 199
    wear_percent: int | None = None  # of flash's rated life; it may pass 100
    spare_percent: int | None = None  # of flash's spare blocks, that are left
    flash: bool | None = None
    size_bytes: int | None = None
    total_bytes: int | None = None  # of an NVMe drive, whose `size_bytes` is one namespace's
    sector_bytes: int | None = None  # the unit of the addresses here, whatever a bridge shows
    physical_sector_bytes: int | None = None
    # The newest few, and the newest of each kind and result. None if the log was not read.
    self_tests: tuple[SelfTest, ...] | None = field(default=None, compare=False)
    farm_hours: int | None = None  # by Seagate's FARM log, which a reset of SMART leaves alone
    farm_problem: str | None = None  # why that was not read, of a drive that may have it
    statistics_hours: int | None = None  # by ATA's device statistics, which have 32 bits for them
    helium_percent: int | None = None
    spinups: int | None = None  # in all its life

    @property
    def expects_to_fail(self) -> bool:
        """Its health has failed, and not for heat or wear alone."""
        harmless = bool(self.alarms) and set(self.alarms) <= {HOT, WORN, SPARE_LOW}
        return self.healthy is False and not harmless

    @property
    def too_hot(self) -> bool:
        """By the drive's own limit."""
        return HOT in self.alarms

    @property
    def worn_out(self) -> bool:
        return WORN in self.alarms or SPARE_LOW in self.alarms or (self.wear_percent or 0) >= 100

    @property
    def nearly_worn_out(self) -> bool:
        little_spare = self.spare_percent in range(_LITTLE_SPARE_PERCENT + 1)
        return little_spare or (self.wear_percent or 0) >= NEARLY_WORN_PERCENT

    @property
    def loses_helium(self) -> bool:
        return self.helium_percent is not None and self.helium_percent < _LOW_HELIUM_PERCENT

    @property
    def counts(self) -> dict[str, int]:
        """The counts of damage that this drive reports under a name that fits, by field."""
        values = {name: getattr(self, name) for name in COUNTS if name not in self.misnamed}
        return {name: value for name, value in values.items() if value is not None}

    @property
    def knows_no_bad_sector(self) -> bool:
        """No read has failed on the medium, as far as the drive has logged."""
        counts = (count for name, count in self.counts.items() if name != "reallocated_sectors")
        return not (self.expects_to_fail or any(counts) or self.logged_errors or self.pending_lbas)

    @property
    def has_readings(self) -> bool:
        """False for a RAID volume or a bridge that gives little more than its name."""
        values = (self.healthy, self.power_on_hours, self.temperature_celsius, self.past_errors)
        logs = self.failed_self_tests or self.logged_errors or self.failing_attributes
        return bool(self.counts or logs or self.farm_hours) or any(
            value is not None for value in values
        )

    @property
    def error_lbas(self) -> list[int]:
        """Logical sectors that the drive has complained of. Hints: a read confirms them."""
        lbas = [test.lba for test in self.failed_self_tests]
        lbas += [lba for _, lba in self.logged_errors]
        lbas += self.pending_lbas
        return [lba for lba in dict.fromkeys(lbas) if lba is not None]

    def to_json(self) -> dict[str, object]:
        return {key: encode(getattr(self, key)) for key in _JSON_KEYS}
