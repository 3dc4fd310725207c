"""What is stored. Field names are part of the format: see `core.codec`."""

from dataclasses import dataclass, field
from typing import Any

from scrubd.core.codec import Timestamp
from scrubd.core.findings import Finding
from scrubd.core.proof import Check
from scrubd.core.protection import ProtectionLog
from scrubd.core.ranges import RangeSet
from scrubd.core.surface import Surface
from scrubd.policy.comparison import SignatureLog
from scrubd.policy.differences import Tally
from scrubd.policy.erasure import Erasure
from scrubd.policy.failed_reads import FailedReads
from scrubd.policy.health.verdict import Health
from scrubd.policy.memory import Memory
from scrubd.policy.smart.age import DriveAge
from scrubd.policy.smart.report import SmartReport
from scrubd.policy.smart.summary import SmartSummary
from scrubd.policy.smart.watch import SmartWatch

ON_EVENT_LIST = "outbox"  # the name of the events that wait for `on_event`


@dataclass
class SmartLog:
    watch: SmartWatch = field(default_factory=SmartWatch)
    report: SmartSummary | None = None  # the last
    whole_report: SmartReport | None = None  # the same with its logs, for the verdict
    read_unix_s: float | None = None
    noted_unix_s: float | None = None  # when the history last got an entry
    warnings: list[str] = field(default_factory=list)  # not yet acknowledged
    self_test_s: float | None = None  # when the last one of either kind began
    long_self_test_s: float | None = None
    # For each error that SMART gave and no read has met yet, the offsets that it named.
    counted_bytes: list[list[int]] = field(default_factory=list)
    asked_as: str | None = None  # the smart_type of the last report

    @property
    def serial(self) -> str | None:
        return self.watch.serial

    @property
    def age(self) -> DriveAge:
        return self.watch.age

    def accept_reset(self) -> bool:
        return self.watch.accept_reset()

    def note_serial(self, serial: str) -> None:
        self.watch.serial = serial

    def note_tries(self, count: int, now_s: float) -> None:
        self.watch.note_tries(count, now_s)

    def note_failed_reads(self, count: int, now_s: float) -> None:
        self.watch.note_failed_reads(count, now_s)


@dataclass(frozen=True)
class Relative:
    """The drive of a partition that is verified, or a partition of such a drive."""

    id: str
    drive_serial: str | None  # by SMART
    health: Health
    corrupt: bool  # in the sectors that the two share


@dataclass(frozen=True)
class ParityStores:
    """The files of the daemon's parity for one disk."""

    path: str = ""
    left: tuple[str, ...] = ()  # since `parity` was turned off, or given another folder


@dataclass(frozen=True)
class VerifyRequest:
    token: str  # by which the command finds its verification again
    path: str
    erased: bool = False
    part: str | None = None  # what the device is, if it is no whole drive: "a partition"
    relatives: tuple[Relative, ...] = ()  # those whose health is not ok
    # The process that waits for the result, as `process_name` gives it. The daemon fills it in.
    asker: str | None = field(default=None, compare=False)


@dataclass
class Verification:
    """One run of `scrubd verify`. Once it has ended, it is also an entry of the history."""

    request: VerifyRequest
    began_at: Timestamp
    ended_at: Timestamp | None = None
    duration_s: float = 0.0
    problem: str | None = None  # why not all of the disk was read
    read_through: bool = False  # its pass has ended
    size_bytes: int = 0
    done_bytes: int = 0  # how far the pass came
    unread_bytes: int = 0  # of those, for a lock or for errors that are not the medium's
    failed_reads: int = 0
    unreadable_bytes: int = 0
    corrupt_bytes: int = 0
    weak_places: int = 0
    verified_share: float | None = None  # None unless the comparison came to its end
    differences: Tally = field(default_factory=Tally)
    smart_before: SmartSummary | None = None
    smart_after: SmartSummary | None = None
    health: Health = field(default_factory=Health)
    erasure: Erasure | None = None  # with `--erased`
    other_size_bytes: int | None = None  # a size that it has had in this run, and was not read at
    drive_bytes: int | None = None  # by SMART
    total_bytes: int | None = None  # of an NVMe drive, whether in a namespace or not
    written: bool = False  # by another program, after the read had begun
    cut_off_findings: int = 0  # past the end of a disk that has shrunk, and not acknowledged
    findings_lost: bool = False  # with a damaged part of the state
    failures: FailedReads = field(default_factory=FailedReads)
    cable: bool = False  # is blamed
    unproven_returns: int = 0  # how often it came back with nothing to show which drive it is
    signatures: bool = False  # were on
    signatures_problem: str | None = None
    parity: ProtectionLog | None = None  # as it stood at the end, if parity was on
    parity_left: tuple[str, ...] = ()
    smart_expected: bool = False  # the drive was asked, and has given reports before
    smart_problem: str | None = None
    checks: tuple[Check, ...] = ()  # the verdict; see `disk.verdict`

    @property
    def may_be_swapped(self) -> bool:
        """After the first such return, the read begins anew."""
        return self.unproven_returns > 1


@dataclass
class DiskRecord:
    id: str
    memory: Memory
    device: str = ""
    aliases: tuple[str, ...] = ()
    model: str | None = None
    serial: str | None = None
    label: str | None = None
    name: str | None = None
    mount_point: str | None = None
    home: str | None = None
    place: str = ""
    medium: str = "none"
    transport: str | None = None
    usb: bool = False
    named_by: tuple[str, ...] = ()
    forgotten: bool = False
    fails_every_read: bool = False  # until one succeeds, so that a restart does not hide it
    read_bytes: int = 0
    errors_found: dict[str, int] = field(default_factory=dict)  # by source
    announced: list[str] = field(default_factory=list)  # conditions that hold, and were told of
    announced_level: str = "ok"  # of its health, in the last event about that
    smart: SmartLog = field(default_factory=SmartLog)
    signatures: SignatureLog = field(default_factory=SignatureLog)
    protection: ProtectionLog = field(default_factory=ProtectionLog)
    parity_stores: ParityStores = field(default_factory=ParityStores)
    surface: Surface = field(default_factory=Surface)
    # Taken from the records of its partitions, and only once, so that a recheck can clear them.
    taken_traps: RangeSet = field(default_factory=RangeSet)
    verification: Verification | None = None  # the one under way, or the last


@dataclass(frozen=True)
class HistoryEntry:
    kind: str  # pass, smart, verify; or smartctl, its whole text, of which only the last is kept
    unix_s: float
    data: dict[str, Any]


@dataclass
class StoredDisk:
    record: DiskRecord
    status: dict[str, Any]  # as `scrubd status --json` last gave it
    findings: list[Finding]


@dataclass
class DiskChange:
    """One disk's part of a save."""

    id: str
    record: dict[str, Any]  # an encoded DiskRecord
    status: dict[str, Any]
    findings: tuple[Finding, ...] = ()  # all of them; the store writes those that are new
    history: tuple[HistoryEntry, ...] = ()


@dataclass
class Stored:
    disks: list[StoredDisk] = field(default_factory=list)
    meta: dict[str, Any] = field(default_factory=dict)
    events: dict[str, list[dict[str, Any]]] = field(default_factory=dict)  # by their receiver
