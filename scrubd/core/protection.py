"""How much of a disk its signatures and its parity cover."""

from dataclasses import dataclass
from typing import Literal

from scrubd.core.codec import Timestamp

# `asleep` is no fault: the parity's own disk is not woken for it.
ParityHitch = Literal["asleep", "refused", "unwritable", "full", "hung", "damaged"]


@dataclass(frozen=True)
class Covered:
    size_bytes: int = 0  # of the disk
    as_of: Timestamp | None = None  # all of it was read at this time or later


@dataclass(frozen=True)
class ParityObstacle:
    kind: ParityHitch
    cause: str  # a clause, such as "/mnt/parity lies on the disk that it would protect"


@dataclass
class ProtectionLog:
    """What the state keeps of it, for when the disk is away or the daemon is down."""

    signed: Covered | None = None
    parity: Covered | None = None
    waiting_bytes: int = 0  # of the disk, that were read while their parity could not be stored
    obstacle: ParityObstacle | None = None
