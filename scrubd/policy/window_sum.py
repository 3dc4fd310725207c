"""A sum over a sliding window of time, in bounded memory."""

from dataclasses import dataclass, field

_BUCKETS_MAX = 48


@dataclass
class WindowSum:
    window_s: float
    buckets: list[tuple[float, float]] = field(default_factory=list)  # (when it ends, amount)

    def add(self, amount: float, now_s: float) -> None:
        if self.buckets and now_s < self.buckets[-1][0]:
            end_s, earlier = self.buckets[-1]
            self.buckets[-1] = (end_s, earlier + amount)
        else:
            self.buckets = [*self._recent(now_s), (now_s + self.window_s / _BUCKETS_MAX, amount)]

    def total(self, now_s: float) -> float:
        """Return the sum. An amount may count a little longer than the window, never shorter."""
        return sum(amount for _, amount in self._recent(now_s))

    def _recent(self, now_s: float) -> list[tuple[float, float]]:
        return [bucket for bucket in self.buckets if bucket[0] > now_s - self.window_s]
