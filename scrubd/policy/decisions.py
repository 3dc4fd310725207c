"""What the policy is told, and what it answers."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

from scrubd.core.findings import Finding
from scrubd.core.ranges import Extent
from scrubd.policy.schedule.passes import PassRecord

State = Literal[
    "reading", "resting", "yielding", "asleep", "paused", "held", "hot", "failing", "stuck",
    "missing", "unusable",
]  # fmt: skip
STATES: tuple[State, ...] = get_args(State)


class Drive(NamedTuple):
    """What kind of disk it is. A loop device or an image file is neither hard disk nor flash."""

    id: str
    hard_disk: bool = False
    flash: bool = False
    usb: bool = False


class Facts(NamedTuple):
    now_s: float
    week_s: float = 0.0  # since Monday 00:00, local time
    hold: str | None = None  # why the host wants the disk left alone: battery, a busy array
    blind: bool = False  # the disk's counters do not show I/O
    retry_in_s: float = 0.0  # the disk gave trouble, and is not to be tried again before then


class Read(NamedTuple):
    extent: Extent
    reason: str


class Wait(NamedTuple):
    """Ask again after `wait_s`, or as soon as anything changes."""

    state: State
    reason: str
    wait_s: float
    open_ended: bool = False  # `wait_s` is when to look again, not when the state ends


@dataclass
class Changes:
    """What a read brought to light."""

    found: list[Finding] = field(default_factory=list)
    healed: list[Finding] = field(default_factory=list)
    ended: PassRecord | None = None
    skipped: Extent | None = None  # left unread, for an error that is not the medium's
    trouble: Literal["missing", "unusable"] | None = None
