"""What the policy is told, and what it answers."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

from scrubd.core.findings import Finding
from scrubd.core.ranges import Extent
from scrubd.policy.schedule.passes import PassRecord

State = Literal[
    "reading", "resting", "yielding", "asleep", "paused", "held", "hot", "failing", "stuck",
    "missing", "unusable", "locked",
]  # fmt: skip
STATES: tuple[State, ...] = get_args(State)


class Drive(NamedTuple):
    """What kind of disk it is. A loop device or an image file is neither hard disk nor flash."""

    id: str
    hard_disk: bool = False
    flash: bool = False
    usb: bool = False
    scsi: bool = False  # the drive itself speaks SCSI, as a SAS drive does and a SATA one does not
    caches: int = 0  # of the drives that it is, or lies on


class Facts(NamedTuple):
    now_s: float
    week_s: float = 0.0  # since Monday 00:00, local time
    hold: str | None = None  # why the host wants the disk left alone: battery, a busy array
    blind: bool = False  # the disk's counters do not show I/O
    retry_in_s: float = 0.0  # the disk gave trouble, and is not to be tried again before then
    needs_data: bool = False  # somebody looks at the bytes that are read


class Read(NamedTuple):
    extent: Extent
    reason: str


class Wait(NamedTuple):
    """Ask again after `wait_s`, or as soon as anything changes."""

    state: State
    reason: str
    wait_s: float
    open_ended: bool = False  # `wait_s` is when to look again, not when the state ends


class Trouble(NamedTuple):
    """The disk does not answer. It is `resting` while that may be no more than a reset."""

    state: Literal["missing", "unusable", "resting"]
    retry_in_s: float | None = None  # None leaves it to the caller, who may wait ever longer


@dataclass
class Changes:
    """What a read brought to light."""

    found: list[Finding] = field(default_factory=list)
    healed: list[Finding] = field(default_factory=list)
    weak: list[Finding] = field(default_factory=list)
    ended: PassRecord | None = None
    restarted: bool = False  # the pass begins anew, so its counts do
    skipped: Extent | None = None  # left unread, for an error that is not the medium's
    told_failures: int = 0  # failed reads that the owner hears of, so that SMART may count them
    store_first: bool = False  # nothing more is to be read until the state is stored
    sprang_trap: bool = False
    unlocked: bool = False
    trouble: Trouble | None = None
