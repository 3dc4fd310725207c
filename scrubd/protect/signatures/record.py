"""What is known of one segment, and its 32 bytes in the table. See docs/reference/formats.md.

Times are *stamps*: the time of day, and above it a count of the times that the clock was set back.
So a later stamp is always a greater one, and a wrong clock cannot hide a write.
"""

import math
import struct
from enum import IntEnum
from typing import NamedTuple

from scrubd.policy.differences import Signed
from scrubd.protect.signatures.signature import sign

RECORD_BYTES, STATE_OFFSET = 32, 28
STATE_BITS, _PINNED, _UNREADABLE = 0x0F, 0x40, 0x80
ERA = 1 << 50  # what a stamp gains when the clock goes back
STAMP_MAX = (1 << 63) - 1
_TICKS_PER_S = 100_000
_JITTER_TICKS = 1000
_LAG_UNIT_S, _LAG_MAX = 1e-6, 0xFFFF
_FIELDS = struct.Struct("<IQHIQHB")
STAMP_AND_STATE = struct.Struct("<4xQ16xB3x")


def stamp_at(unix_s: float, era: int) -> int:
    return era * ERA + min(max(int(unix_s * _TICKS_PER_S), 0), ERA - 1)


def next_stamp(latest: int, unix_s: float) -> int:
    stamp = stamp_at(unix_s, latest // ERA)
    if stamp < latest - _JITTER_TICKS and stamp + 2 * ERA <= STAMP_MAX:
        return stamp + ERA
    return max(stamp, latest + 1)


def unix_s_of(stamp: int) -> float:
    """Return 0 if it has no date."""
    return stamp % ERA / _TICKS_PER_S


class State(IntEnum):
    """The numbers are part of the format."""

    UNSIGNED = 0
    SIGNED = 1
    DIFFERS = 2  # and is yet to be sorted
    WAITING = 3  # for the end of the pass, since sorting it earlier has explained nothing
    IN_DOUBT = 4
    NOT_SHOWN = 5
    CORRUPT = 6
    DAMAGED = 7  # the record itself. Its signature proves a match, and nothing else.


UNSORTED, KEPT = (State.DIFFERS, State.WAITING), (State.IN_DOUBT, State.NOT_SHOWN)
OPEN = (*UNSORTED, *KEPT)


class Reading(NamedTuple):
    signature: int = 0
    stamp: int = 0
    lag: int = 0  # its cube is how long before that all writes had reached the disk, in µs

    @classmethod
    def of(cls, signature: int, stamp: int, lag_s: float) -> "Reading":
        lag = math.ceil((max(lag_s, 0) / _LAG_UNIT_S) ** (1 / 3))
        return cls(signature, stamp, min(lag, _LAG_MAX))

    @property
    def date(self) -> Signed | None:
        at_s = unix_s_of(self.stamp)
        return Signed(at_s, at_s - self.lag**3 * _LAG_UNIT_S) if at_s else None


class Record(NamedTuple):
    state: State = State.UNSIGNED
    signed: Reading = Reading()  # as of when it was taken, or last matched
    found: Reading = Reading()  # what it reads as instead, as of when that was first seen
    pinned: bool = False  # it has a finding, so no write replaces its signature
    unreadable: bool = False


def _check(index: int, fields: bytes) -> bytes:
    """It takes in the number, so that a record in another's place is damaged too."""
    return sign(b"\1" + index.to_bytes(8, "little") + fields).to_bytes(4, "little")[:3]


def pack_record(index: int, record: Record) -> bytes:
    state = record.state | _PINNED * record.pinned | _UNREADABLE * record.unreadable
    fields = _FIELDS.pack(*record.signed, *record.found, state)
    return fields + _check(index, fields) if state else bytes(RECORD_BYTES)


def unpack_record(index: int, data: bytes) -> Record:
    if not any(data):
        return Record()
    *numbers, state = _FIELDS.unpack_from(data)
    fields, check = data[: _FIELDS.size], data[_FIELDS.size :]
    if check != _check(index, fields) or state & STATE_BITS >= len(State):
        return Record(State.DAMAGED, Reading(numbers[0]))
    signed, found = Reading(*numbers[:3]), Reading(*numbers[3:])
    flags = bool(state & _PINNED), bool(state & _UNREADABLE)
    return Record(State(state & STATE_BITS), signed, found, *flags)
