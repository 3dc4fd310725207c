"""The give-up rule: how many failed reads a disk is put through."""

from dataclasses import dataclass, field

from scrubd.policy.window_sum import WindowSum
from scrubd.units import DAY_S, MINUTE_S

FAILING_S_MAX = 30 * MINUTE_S


@dataclass
class FailureBudget:
    """Failed reads of the last 24 hours, and the time spent in them.

    The newest are only held, since they do not count if the disk turns out to fail everywhere.
    """

    reads: WindowSum = field(default_factory=lambda: WindowSum(DAY_S))
    spent_s: WindowSum = field(default_factory=lambda: WindowSum(DAY_S))
    _held_reads: int = 0
    _held_s: float = 0.0

    def hold(self, duration_s: float) -> None:
        self._held_reads += 1
        self._held_s += duration_s

    def settle(self, now_s: float, *, counts: bool) -> None:
        if counts and self._held_reads:
            self.reads.add(self._held_reads, now_s)
            self.spent_s.add(self._held_s, now_s)
        self._held_reads, self._held_s = 0, 0.0

    def used_share(self, give_up_after: int, now_s: float) -> float:
        """Return how much of the allowance is gone; at 1 the disk is failing."""
        return max(
            (self.reads.total(now_s) + self._held_reads) / give_up_after,
            (self.spent_s.total(now_s) + self._held_s) / FAILING_S_MAX,
        )
