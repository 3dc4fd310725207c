"""Tells a bad cable from a bad surface: a cable's failures fall anywhere, and do not repeat."""

from dataclasses import dataclass, field

from scrubd.core.units import DAY_S, WEEK_S
from scrubd.policy.schedule.pace import LONG_AGO_S
from scrubd.policy.window_sum import WindowSum

_STRAY_FAILURES_MIN = 4


@dataclass
class Link:
    """Failures are weighed anew each day, so that a wrong suspicion does not keep itself alive."""

    stray: WindowSum = field(default_factory=lambda: WindowSum(WEEK_S))
    repeating: WindowSum = field(default_factory=lambda: WindowSum(WEEK_S))
    suspected_s: float = LONG_AGO_S
    blamed_s: float = LONG_AGO_S
    medium_error_s: float = LONG_AGO_S  # when SMART last showed one that scrubd did not know of
    crc_errors_s: float = LONG_AGO_S
    warning_left_s: float = 0.0  # of time in which the disk is read
    # Places that failed and then read while the cable was suspected. A surface that fails in many
    # places looks just the same, so they weigh and age as one weak place does.
    unexplained: int = 0
    acknowledged: bool = False
    quiet_s: float | None = None

    def note_failure(self, now_s: float, *, repeats: bool) -> None:
        """Take a failure that was no bad sector's."""
        if self.suspected(now_s):
            return
        (self.repeating if repeats else self.stray).add(1, now_s)
        stray, repeating = self.stray.total(now_s), self.repeating.total(now_s)
        if stray >= _STRAY_FAILURES_MIN and stray > 2 * repeating and not self.excused(now_s):
            self.suspected_s = now_s

    def note_unexplained(self, count: int) -> None:
        self.unexplained += count
        self.acknowledged, self.quiet_s = False, None

    def note_watched(self, duration_s: float) -> None:
        self.warning_left_s = max(self.warning_left_s - duration_s, 0.0)

    def settle(self, now_s: float) -> None:
        """Blame the cable, unless the drive has meanwhile taken the failures on itself."""
        if self.excused(now_s):
            self.suspected_s = LONG_AGO_S
        else:
            self.blamed_s, self.warning_left_s = now_s, WEEK_S

    def note_crc_errors(self, now_s: float) -> None:
        self.suspected_s = self.blamed_s = self.crc_errors_s = now_s
        self.warning_left_s = WEEK_S

    def note_medium_error(self, now_s: float) -> None:
        """A drive may own up late. That clears a cable against which there is nothing else."""
        self.medium_error_s = now_s
        if self.suspected(now_s) and not self.undecided and now_s >= self.crc_errors_s + WEEK_S:
            self._end_warning()

    def acknowledge(self) -> bool:
        """The owner has seen to the cable, so the count starts anew. Say whether it was blamed."""
        blamed, self.acknowledged = self.blamed_s > LONG_AGO_S, True
        self._end_warning()
        if blamed:
            self.stray.buckets, self.repeating.buckets = [], []
        return blamed

    def _end_warning(self) -> None:
        self.suspected_s = self.blamed_s = LONG_AGO_S
        self.warning_left_s = 0.0

    @property
    def undecided(self) -> bool:
        return self.suspected_s > self.blamed_s

    def suspected(self, now_s: float) -> bool:
        return now_s < self.suspected_s + DAY_S

    def blamed(self, now_s: float) -> bool:
        is_open = self.unexplained > 0 and not self.acknowledged and self.blamed_s > LONG_AGO_S
        return is_open or self.warning_left_s > 0 or now_s < self.blamed_s + WEEK_S

    def erratic(self, now_s: float) -> bool:
        """Say whether a failed read proves less on this disk than on others."""
        failures = self.stray.buckets or self.repeating.buckets
        lately = failures and self.stray.total(now_s) + self.repeating.total(now_s)
        return bool(lately) or now_s < self.blamed_s + WEEK_S

    def excused(self, now_s: float) -> bool:
        """Say whether the drive has lately owned up to errors of its medium."""
        return now_s < self.medium_error_s + DAY_S
