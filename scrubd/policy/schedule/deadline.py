"""How long a pass may take before it is overdue."""

from dataclasses import dataclass

from scrubd.config.settings import Policy

_PASS_FACTOR, _WAKE_FACTOR = 2.0, 1.5
_LIMIT_S_MIN = 5.0


@dataclass
class Deadline:
    """The longest pass time in force in this pass and the last: by the pace, or by the disk.

    What reads cost includes the pauses that `busy_share` and `host_speed` put between them.
    """

    paced_s: float = 0.0
    cost_s: float = 0.0
    cost_bytes: int = 0
    last_pass_s: float = 0.0

    def note_pace(self, pass_s: float) -> None:
        self.paced_s = max(self.paced_s, pass_s)

    def note_read(self, length_bytes: int, cost_s: float) -> None:
        self.cost_bytes += length_bytes
        self.cost_s += cost_s

    def reading_s(self, size_bytes: int, policy: Policy) -> float:
        """Return the time that so many bytes take with no rests, at the speed seen in this pass."""
        if not self.cost_bytes:
            return 0.0
        return size_bytes * self.cost_s / self.cost_bytes / policy.hours.share

    def note_pass_end(self, size_bytes: int, policy: Policy) -> None:
        self.last_pass_s = max(self.paced_s, self.reading_s(size_bytes, policy))
        self.paced_s, self.cost_s, self.cost_bytes = 0.0, 0.0, 0

    def age_limit_s(
        self, size_bytes: int, policy: Policy, pass_s: float, *, sleeper: bool
    ) -> float:
        """`pass_s` is the pass time in force now."""
        reading_s = self.reading_s(size_bytes, policy)
        if sleeper and policy.wake_after_s:
            # A wake reads by address, so some of the oldest data waits until its end.
            woken_s = policy.wake_after_s + _PASS_FACTOR * reading_s
            return max(_WAKE_FACTOR * policy.wake_after_s, woken_s)
        return max(
            _PASS_FACTOR * max(pass_s, self.paced_s, reading_s, self.last_pass_s), _LIMIT_S_MIN
        )
