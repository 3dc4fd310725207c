"""When each generation of a table's signatures was taken, and what has happened to the disk since.

It is kept beside the table. Without it, the signatures are still compared, but have no dates.
"""

import time
from bisect import bisect_right
from dataclasses import dataclass, field
from typing import NamedTuple

from scrubd.policy.differences import Exemption, Signed, Tally
from scrubd.protect.signatures.notes import load_note

_PERIODS_MAX = 256


class Period(NamedTuple):
    generation: int  # this one, and all up to the next period's
    signed: Signed


@dataclass
class VerifyMark:
    """One run of `scrubd verify`. Whatever it has compared has its generation, or a later one."""

    token: str
    generation: int
    ended: bool = False


@dataclass
class TableHistory:
    """Each number is a generation, and holds for the signatures from that one on."""

    latest: int
    returned: int  # taken since the disk last came back, so that all later writes were counted
    unwritten: int  # no write has been seen or found since
    stayed: int  # nor has the disk gone anywhere, as far as can be told
    unbroken: int = 0  # the counters themselves show that nobody wrote since
    periods: list[Period] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)  # of what was signed anew
    # The segments that were left unsorted: the numbers of the first few, and how many more.
    unsorted: list[int] = field(default_factory=list)
    more_unsorted: int = 0
    idle_s: float = 0.0  # when it was last seen with nothing that could have cached a write
    written_s: float = 0.0  # when a write was last seen or found
    verification: VerifyMark | None = None  # the last
    exempt: list[Exemption] = field(default_factory=list)
    # The table's own, from which a damaged header is made again.
    size_bytes: int = 0
    segment_bytes: int = 0
    grown_from_bytes: int = 0  # the disk's old end, where the signature of that segment stops
    # Signatures that cannot be compared, until the owner gives them up.
    shrunk_to_bytes: int = 0
    set_aside: str | None = None  # where a damaged table was put

    @classmethod
    def new(cls, generation: int) -> "TableHistory":
        return cls(generation, generation, generation, generation, generation)

    def holds_since(self, mark: int, generation: int) -> bool:
        """`mark` is one of the fields. A damaged record has a generation that never was."""
        return mark <= generation <= self.latest

    def signed(self, generation: int) -> Signed | None:
        index = bisect_right(self.periods, generation, key=lambda period: period.generation)
        return self.periods[index - 1].signed if index and generation <= self.latest else None

    def note_write(self) -> None:
        """Call this too where a write could have passed unnoticed."""
        self.unwritten = self.stayed = self.latest

    def note_return(self, *, stayed: bool) -> None:
        self.returned = self.unbroken = self.latest
        self.stayed = self.stayed if stayed else self.latest

    def note_signed(self, generation: int, signed: Signed) -> None:
        periods = self.periods
        if periods and periods[-1].generation == generation:
            periods.pop()
        periods.append(Period(generation, signed))
        if len(periods) > _PERIODS_MAX:
            # Of a file that was modified between the two, nobody can then tell which is older.
            gaps = range(1, len(periods) - 1)
            n = min(gaps, key=lambda n: periods[n].signed.at_s - periods[n - 1].signed.settled_s)
            (first, one), (_, other) = periods[n - 1 : n + 1]
            both = Signed(max(one.at_s, other.at_s), min(one.settled_s, other.settled_s))
            periods[n - 1 : n + 1] = [Period(first, both)]

    def note_table(self, generation: int) -> None:
        """Take the table's generation. A crash may have come between the saves of the two."""
        if generation > self.latest and self.periods:
            since = Signed(time.time(), self.periods[-1].signed.settled_s)
            self.periods.append(Period(self.latest + 1, since))
        if generation != self.latest:
            self.periods = [one for one in self.periods if one.generation <= generation]
            self.latest = self.returned = self.unbroken = generation
            self.verification = None
            self.note_write()
        self.unbroken = self.unbroken or generation


def history_path(table_path: str) -> str:
    return f"{table_path}.history"


def load_history(table_path: str, generation: int) -> TableHistory:
    """`generation` is the table's."""
    history = load_note(TableHistory, history_path(table_path)) or TableHistory.new(generation)
    history.note_table(generation)
    return history
