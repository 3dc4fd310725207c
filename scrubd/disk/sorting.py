"""Where a disk's `Comparer` leaves differences for the `Locator`, which has them sorted."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from scrubd.core.units import format_size
from scrubd.policy.differences import Differences, Sorted, Tally


class SortJob(NamedTuple):
    differences: Differences
    deliver: Callable[[list[Sorted]], None]


@dataclass
class Sorting:
    """Each field is replaced whole, so it needs no lock."""

    job: SortJob | None = None  # until the verifier has taken its verdicts
    answered: SortJob | None = None  # the last that the locator has done
    confirming: bool = False  # segments that were sorted as corrupt await their second read
    obstacle: str | None = None  # why the locator cannot search this disk for now
    tally: Tally = field(default_factory=Tally)
    uncompared_bytes: int = 0  # that the last verification read, but could not compare
    written_s: float | None = None  # when the disk was last written, if signatures tell that
    review: object | None = None  # set anew whenever corrupt findings are to be looked at again
    reviewed: object | None = None

    @property
    def waiting(self) -> SortJob | None:
        return None if (job := self.job) is self.answered else job

    @property
    def to_review(self) -> object | None:
        return None if (review := self.review) is self.reviewed else review

    @property
    def busy(self) -> bool:
        """Say whether verdicts are on their way."""
        is_wanted = self.job is not None or self.to_review is not None
        return (is_wanted and not self.obstacle) or self.confirming

    @property
    def report(self) -> Tally:
        if self.job and self.obstacle:
            return replace(self.tally, problem=self.obstacle)
        if self.uncompared_bytes and not self.tally.problem:
            size = format_size(self.uncompared_bytes, binary=True)
            return replace(self.tally, problem=f"{size} was not compared; verify it again")
        return self.tally
