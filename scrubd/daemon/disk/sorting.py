"""Where a disk's `Verifier` leaves differences for the `Locator`, which has them sorted."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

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

    @property
    def waiting(self) -> SortJob | None:
        return None if (job := self.job) is self.answered else job

    @property
    def busy(self) -> bool:
        """Say whether verdicts are on their way."""
        return (self.job is not None and not self.obstacle) or self.confirming

    @property
    def report(self) -> Tally:
        tally = self.tally
        return replace(tally, problem=self.obstacle) if self.job and self.obstacle else tally
