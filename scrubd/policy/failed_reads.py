"""Sorts the failed reads of a verification into outages of the link, and all others."""

from dataclasses import dataclass
from typing import Literal

from scrubd.core.reads import Outcome

_ONE_OUTAGE_S = 60.0  # a link that has been reset may go down again before it is steady


@dataclass
class FailedReads:
    """A failed read is followed at once by one of a good place. If that fails too, the link was
    down. The names of the fields are stored.
    """

    outages: int = 0
    lone: int = 0  # the reads that failed while the disk answered elsewhere
    last: Literal["good", "lone", "outage"] = "good"
    down_s: float | None = None  # when a read last failed in an outage

    def note_read(self, outcome: Outcome, now_s: float) -> None:
        if outcome is Outcome.OK:
            self.last = "good"
        elif outcome is Outcome.BAD and self.last == "good":
            self.lone, self.last = self.lone + 1, "lone"
        else:
            if self.last == "lone":
                self.lone -= 1  # it was the first of this outage
            is_recent = self.down_s is not None and now_s <= self.down_s + _ONE_OUTAGE_S
            if self.last != "outage" and not is_recent:
                self.outages += 1
            self.last, self.down_s = "outage", now_s

    def excuse_lone(self) -> None:
        self.lone, self.last = 0, "good" if self.last == "lone" else self.last
