"""What scrubd reports. `core.codec` turns these into the JSON of the socket, the commands and the
state, so the names of the fields are fixed. A new field needs a default, for older states.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

from scrubd.core.codec import Timestamp
from scrubd.core.findings import Reason, Source, Status
from scrubd.core.protection import ParityObstacle
from scrubd.core.ranges import Extent
from scrubd.core.sites import DamageSite, OwnSectors
from scrubd.policy.decisions import State
from scrubd.policy.differences import Tally
from scrubd.policy.health.verdict import Health
from scrubd.policy.schedule.pace import Phase
from scrubd.policy.smart.summary import SmartSummary


@dataclass(frozen=True)
class PaceStatus:
    bytes_per_s: float
    pass_s: float
    limit: str


@dataclass(frozen=True)
class Unacknowledged:
    unreadable: int = 0
    corrupt: int = 0
    smart: int = 0

    @property
    def total(self) -> int:
        return sum(vars(self).values())


@dataclass(frozen=True)
class Spinups:
    other: int = 0
    scrubd: int = 0


@dataclass(frozen=True)
class Remedy:
    """What lies at some findings, and what to do. It may name a file, so it is for root alone."""

    summary: str
    command: str | None


@dataclass(frozen=True)
class ParityStoreStatus:
    """The parity that the daemon keeps."""

    share: float = 0.0
    as_of: Timestamp | None = None
    folder: str | None = None  # None for state_dir
    waiting_bytes: int = 0
    obstacle: ParityObstacle | None = None


@dataclass(frozen=True)
class ParityFileStatus:
    """A file of `scrubd parity make`."""

    path: str
    share: float  # at least
    as_of: Timestamp  # when it was made, or last checked
    state: Literal["kept", "written", "unknown", "missing"]


@dataclass(frozen=True)
class ProtectionStatus:
    """A share is None where nothing is meant to give that protection."""

    signed_share: float | None = None
    signed_at: Timestamp | None = None
    parity_share: float | None = None  # by the store or by a file, whichever covers more
    parity_at: Timestamp | None = None
    store: ParityStoreStatus | None = None
    files: tuple[ParityFileStatus, ...] = ()


@dataclass(frozen=True, kw_only=True)
class DiskStatus:
    id: str
    device: str
    aliases: tuple[str, ...] = ()
    model: str | None = None
    serial: str | None = None
    label: str | None = None
    name: str | None = None  # from the config; `wording.shown_name` says what to call a disk
    mount_point: str | None = None
    home: str | None = None  # the mount point, if it is this disk's alone and is meant to stay
    size_bytes: int
    sector_bytes: int = 512
    removable: bool = False
    sleeps: bool = False
    state: State
    reason: str = ""
    state_until: Timestamp | None = None
    phase: Phase = "normal"
    pace: PaceStatus
    pass_progress: float = 0.0
    passes: int = 0
    last_pass_at: Timestamp | None = None
    oldest_read_at: Timestamp
    pass_eta: Timestamp | None = None
    overdue: bool = False
    due: bool = False  # it is absent, and should be plugged in and verified
    degrading: bool = False
    heat_alarm: bool = False  # the drive itself warns of its temperature
    health: Health = field(default_factory=Health)
    read_bytes: int = 0
    unread_bytes: int = 0
    recheck_bytes: int = 0
    rechecks_left: int = 0  # ranges that the last recheck left out, to spare the drive
    unreadable_bytes: int = 0
    corrupt_bytes: int = 0
    weak_places: int = 0
    new_weak_places: int = 0  # that nobody has acknowledged
    failed_reads: int = 0
    cable: bool = False  # is suspected
    locked_bytes: int = 0
    last_pass_read_s: float | None = None  # the mean time for a segment
    errors_found: dict[str, int] = field(default_factory=dict)  # by source
    unacknowledged: Unacknowledged = field(default_factory=Unacknowledged)
    remedies: tuple[Remedy, ...] = ()  # the first few, for what is not acknowledged
    smart_warnings: tuple[str, ...] = ()
    spinups: Spinups = field(default_factory=Spinups)
    verified_share: float | None = None
    differences: Tally = field(default_factory=Tally)
    protection: ProtectionStatus = field(default_factory=ProtectionStatus)
    smart: SmartSummary | None = None
    problems: tuple[str, ...] = ()


@dataclass(frozen=True)
class HostStatus:
    running: bool
    disks: list[DiskStatus]
    former_disks: list[DiskStatus]  # forgotten, or no longer in the config
    warnings: list[str]
    saved_at: Timestamp | None = None  # while the daemon is down
    state_damaged: bool = False  # and nobody has acknowledged that; a warning says more
    has_fault: bool = False  # the saving, a receiver or a reload fails; a warning says more


@dataclass(frozen=True)
class FindingStatus:
    disk: str
    device: str
    offset_bytes: int
    length_bytes: int
    sector_bytes: int
    exact: bool
    status: Status
    found_at: Timestamp
    source: Source
    acknowledged: bool
    locations: tuple[dict[str, Any], ...]  # as `scrubd locate --json` gives them
    errno: str | None = None
    trap: bool = False
    reason: Reason | None = None  # of a weak place

    @property
    def resets_drive(self) -> bool:
        """Say whether it is a trap still."""
        return self.trap and self.status == "unreadable"

    @property
    def extent(self) -> Extent:
        return Extent(self.offset_bytes, self.offset_bytes + self.length_bytes)


@dataclass(frozen=True)
class Places:
    """Weak places stand apart, since programs take every entry of `errors` for lost data."""

    errors: list[FindingStatus]
    weak: list[FindingStatus] = field(default_factory=list)


@dataclass(frozen=True)
class PastPass:
    time: Timestamp
    size_bytes: int
    duration_s: float
    complete: bool
    unread_bytes: int
    unreadable_bytes: int
    mean_read_s: float | None = None


@dataclass(frozen=True)
class PastReading:
    time: Timestamp
    healthy: bool | None = None
    reallocated_sectors: int | None = None
    pending_sectors: int | None = None
    uncorrectable_errors: int | None = None
    power_on_hours: int | None = None
    temperature_celsius: int | None = None
    reported_uncorrectable: int | None = None


@dataclass(frozen=True)
class DiskDetail:
    """What `status DISK` adds to a disk's status."""

    errors: list[FindingStatus]
    weak: list[FindingStatus]
    locked: list[Extent]
    zone_read_us: list[int]  # the mean time for a segment, from the disk's start; 0 is unknown
    pass_history: list[PastPass]
    smart_history: list[PastReading]


@dataclass(frozen=True)
class Loss:
    extent: Extent
    locations: tuple[DamageSite, ...] = ()


@dataclass(frozen=True)
class Mended:
    """What `scrubd-mend` has to tell of one disk."""

    healed: list[Extent] = field(default_factory=list)  # it has just read these
    refreshed: list[Extent] = field(default_factory=list)
    lost: list[Loss] = field(default_factory=list)  # these may read, but not with their data
    restored: list[Extent] = field(default_factory=list)  # these have their proven data again
    own_sectors: list[OwnSectors] = field(default_factory=list)


@dataclass(frozen=True)
class ActionResult:
    disk: str
    device: str
    done: bool
    message: str
    shown_as: str


@dataclass(frozen=True)
class ActionReply:
    results: list[ActionResult]
    unsaved: str | None = None  # why it will not outlast a restart
    unchanged: tuple[str, ...] = ()  # the disks on which there was nothing to do
