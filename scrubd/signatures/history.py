"""When each generation of a table's signatures was taken, and what has happened to the disk since.

It is kept beside the table. Without it, only the table's present generation counts.
"""

import json
from bisect import bisect_right
from dataclasses import dataclass, field
from typing import NamedTuple

from scrubd.core.codec import decode, encode
from scrubd.devices import refuse_device
from scrubd.errors import ScrubdError
from scrubd.output import replacing
from scrubd.policy.differences import Signed, Tally
from scrubd.signatures.signature import sign

_PERIODS_MAX = 256


class Period(NamedTuple):
    generation: int  # this one, and all up to the next period's
    signed: Signed


@dataclass
class History:
    """Each number is a generation, and holds for the signatures from that one on."""

    latest: int
    first: int  # nothing is known of older ones
    returned: int  # taken since the disk last came back
    unwritten: int  # no write has been seen or found since
    stayed: int  # nor has the disk gone anywhere, as far as can be told
    periods: list[Period] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    # The segments that were left unsorted: the numbers of the first few, and how many more.
    unsorted: list[int] = field(default_factory=list)
    more_unsorted: int = 0

    @classmethod
    def new(cls, generation: int) -> "History":
        return cls(generation, generation, generation, generation, generation)

    def outlived(self, generation: int) -> bool:
        """Say whether a signature is from before the disk was away."""
        return self.first <= generation < self.returned

    def signed(self, generation: int) -> Signed | None:
        index = bisect_right(self.periods, generation, key=lambda period: period.generation)
        return self.periods[index - 1].signed if index else None

    def note_write(self) -> None:
        """Call this too where a write could have passed unnoticed."""
        self.unwritten = self.stayed = self.latest

    def note_return(self, *, stayed: bool) -> None:
        self.returned, self.tally, self.more_unsorted = self.latest, Tally(), 0
        self.stayed = self.stayed if stayed else self.latest

    def note_signed(self, generation: int, signed: Signed) -> None:
        periods = self.periods
        if periods and periods[-1].generation == generation:
            periods.pop()
        periods.append(Period(generation, signed))
        if len(periods) > _PERIODS_MAX:
            # Its signatures then pass for a little older than they are, which raises no alarm.
            gaps = range(1, len(periods) - 1)
            del periods[
                min(gaps, key=lambda n: periods[n].signed.at_s - periods[n - 1].signed.at_s)
            ]

    def packed(self) -> bytes:
        text = json.dumps(encode(self)).encode()
        return b"%08x %s\n" % (sign(text), text)


def history_path(table_path: str) -> str:
    return f"{table_path}.history"


def load_history(table_path: str, generation: int) -> History:
    """`generation` is the table's. A crash may have come between the saves of the two."""
    try:
        refuse_device(history_path(table_path))
        with open(history_path(table_path), "rb") as file:
            check, _, text = file.read().rstrip().partition(b" ")
        history = decode(History, json.loads(text))
        if int(check, 16) != sign(text) or history.first > generation:
            return History.new(generation)
    except (OSError, ScrubdError, ValueError, TypeError):
        return History.new(generation)
    if history.latest != generation:
        history.periods = [one for one in history.periods if one.generation <= generation]
        history.latest, history.returned = generation, min(history.returned, generation)
        history.note_write()
    return history


def save_history(table_path: str, packed: bytes) -> None:
    with replacing(history_path(table_path)) as file:
        file.write(packed)
