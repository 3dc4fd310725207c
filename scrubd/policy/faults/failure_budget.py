"""The give-up rule: how many failed reads a disk is put through."""

from dataclasses import dataclass, field

from scrubd.core.units import DAY_S, MINUTE_S
from scrubd.policy.window_sum import WindowSum

FAILING_S_MAX = 30 * MINUTE_S


@dataclass
class FailureBudget:
    """Failed reads of the last 24 hours, and the time spent in them.

    The newest are only held, since they count only if they lead to a finding.
    """

    reads: WindowSum = field(default_factory=lambda: WindowSum(DAY_S))
    spent_s: WindowSum = field(default_factory=lambda: WindowSum(DAY_S))
    _held_reads: int = 0
    _held_s: float = 0.0

    def hold(self, duration_s: float, reads: int = 1) -> None:
        self._held_reads += reads
        self._held_s += duration_s

    def settle(self, now_s: float, *, counts: bool) -> None:
        if counts and (self._held_reads or self._held_s):
            self.reads.add(self._held_reads, now_s)
            self.spent_s.add(self._held_s, now_s)
        self._held_reads, self._held_s = 0, 0.0

    def renew(self) -> None:
        self.reads.buckets, self.spent_s.buckets = [], []

    def used_share(self, give_up_after: int, now_s: float) -> float:
        """Return how much of the allowance is gone; at 1 the disk is failing."""
        return max(
            (self.reads.total(now_s) + self._held_reads) / give_up_after,
            (self.spent_s.total(now_s) + self._held_s) / FAILING_S_MAX,
        )
