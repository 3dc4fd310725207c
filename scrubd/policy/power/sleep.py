"""What is known of whether a disk spins, and the rides on other people's spin-ups."""

from dataclasses import dataclass

from scrubd.config.settings import Policy
from scrubd.core.units import DAY_S, HOUR_S, MINUTE_S
from scrubd.policy.decisions import Drive
from scrubd.policy.schedule.pace import LONG_AGO_S

PROOF_SILENCE_S = 6 * HOUR_S  # a disk that still spins after this long has no standby timer
UP_FOR_S = 30.0  # after any I/O, no standby timer in use has run out yet
_SPUN_DOWN_S = 10 * MINUTE_S  # I/O after a silence this long is counted as a spin-up
_NOTICED_LATE_S = 1.0  # the counters of a sleeper are looked at once a second
_GAP_WEIGHT = 0.25
# scrubd's own reads would keep a timer that is set later from running out, so that proof lapses.
_PROOF_LASTS_S = 7 * DAY_S
# A read that takes this much longer than the last, so long after any use, may be a spin-up.
_SPINUP_S_MIN, _SPINUP_S_MAX, _STOP_AFTER_S_MIN = 2.0, 25.0, 10.0
_STOP_LASTS_S = 90 * DAY_S
_SHARE_BEFORE_STOP = 0.75  # hd-idle looks at the counters only now and then
_JUST_NOW_S = 5.0


def presumed_sleeper(policy: Policy, drive: Drive, learnt: bool | None = None) -> bool:
    """Say whether to treat a disk as one that sleeps, given what was `learnt` by watching it."""
    if policy.sleeps is not None:
        return policy.sleeps
    return drive.usb or (drive.hard_disk if learnt is None else learnt)


def may_be_asleep(
    policy: Policy, drive: Drive, *, seen_up: bool, suspended: bool, learnt: bool | None = None
) -> bool:
    """Say whether a read or a command might wake a disk. All code that must not do so asks here.

    `seen_up` is fresh proof that it spins, and `suspended` says that the kernel has stopped it.
    """
    return suspended or (presumed_sleeper(policy, drive, learnt) and not seen_up)


def _linger_s(policy: Policy) -> float:
    return max(policy.linger_s - _NOTICED_LATE_S, policy.linger_s / 2)


@dataclass(frozen=True)
class ForcedStop:
    """A timer that does not see scrubd's reads has stopped the disk in a ride.

    hd-idle does not see the next read spin it up either, and so never stops it again. Later rides
    must therefore end before that timer runs out.
    """

    at_s: float
    ride_s: float | None  # how long they may last, if it is known when the timer started


@dataclass
class Sleep:
    learnt: bool | None = None
    usual_gap_s: float = 0.0  # between other people's spin-ups
    last_spinup_s: float | None = None
    spinups_other: int = 0
    spinups_own: int = 0
    learnt_s: float | None = None  # when the proof that it has no timer was had, or lapsed
    stop: ForcedStop | None = None
    _stop_before: ForcedStop | None = None
    _used_s: float = LONG_AGO_S  # when someone else last moved data
    _active_s: float = LONG_AGO_S  # when anyone did
    _read_s: float = LONG_AGO_S  # when scrubd did
    _took_s: float = 0.0  # the last read in a ride
    _use_was_seen: bool = False  # or else the disk was only found spinning
    _riding: bool = False
    _lead_s: float = 0.0

    @property
    def used_s(self) -> float:
        return self._used_s

    @property
    def active_s(self) -> float:
        return self._active_s

    @property
    def read_s(self) -> float:
        return self._read_s

    @property
    def lead_s(self) -> float:
        """How far this ride may run ahead of the pace."""
        return self._lead_s

    @property
    def ride_s_max(self) -> float | None:
        return self.stop.ride_s if self.stop else None

    def note_use(self, now_s: float, policy: Policy, *, sleeper: bool) -> None:
        """Someone else moved data."""
        self.take_back_stop(now_s - _JUST_NOW_S)  # the read was slow because it had to queue
        if sleeper and self._was_down(now_s, policy):
            self.spinups_other += 1
            if self.last_spinup_s is not None:
                weight = _GAP_WEIGHT if self.usual_gap_s else 1.0
                self.usual_gap_s += weight * (now_s - self.last_spinup_s - self.usual_gap_s)
            self.last_spinup_s, self._lead_s = now_s, self.usual_gap_s
        self.note_spinning(now_s)
        self._use_was_seen = True

    def note_spinning(self, now_s: float) -> None:
        self._used_s = self._active_s = now_s
        self._riding, self._use_was_seen = True, False

    def note_standby(self) -> None:
        self.learnt = True
        self._riding, self._used_s, self._active_s = False, LONG_AGO_S, LONG_AGO_S

    def note_no_timer(self, now_s: float) -> None:
        """It still spins after a long silence. After a forced stop, scrubd may be the cause."""
        if not self.stop:
            self.learnt, self.learnt_s = False, now_s

    def expire_proof(self, now_s: float) -> None:
        if self.learnt is False and now_s >= (self.learnt_s or 0.0) + _PROOF_LASTS_S:
            self.learnt, self.learnt_s = None, now_s

    def proof_has_lapsed(self, policy: Policy) -> bool:
        """It is presumed to sleep only until the test is repeated, and so keeps its own pace."""
        return policy.sleeps is None and self.learnt is None and self.learnt_s is not None

    def is_on_trial(self, now_s: float, policy: Policy) -> bool:
        """Its proof has just lapsed, so it is left alone although it most likely spins."""
        return self.proof_has_lapsed(policy) and now_s < (self.learnt_s or 0.0) + PROOF_SILENCE_S

    def note_stop(self, now_s: float, stopped_s: float) -> None:
        """The disk was down at `stopped_s`. That is news if scrubd was reading it."""
        if self._riding and self._read_s > self._used_s:
            ride_s = self.ride_s_max
            if self._use_was_seen:
                ride_s = max((stopped_s - self._used_s) * _SHARE_BEFORE_STOP, UP_FOR_S)
            self._stop_before, self.stop = self.stop, ForcedStop(now_s, ride_s)
            self._riding = False

    def note_read_time(self, duration_s: float, now_s: float) -> None:
        """Call this for a read in a ride, before `note_own_read`."""
        began_s, usual_s, self._took_s = now_s - duration_s, self._took_s, duration_s
        is_spinup = max(_SPINUP_S_MIN, 3 * usual_s) <= duration_s - usual_s <= _SPINUP_S_MAX
        if is_spinup and began_s - self._used_s >= _STOP_AFTER_S_MIN:
            self.note_stop(now_s, began_s)

    def just_restarted(self, now_s: float) -> bool:
        """A read has just spun it up after a forced stop, or has seemed to."""
        return self.stop is not None and now_s - _JUST_NOW_S < self.stop.at_s <= self._read_s

    def take_back_stop(self, since_s: float) -> None:
        """The disk has not stopped since then, whatever it seemed."""
        if self.stop and self.stop.at_s > since_s:
            self.stop, self._stop_before, self._riding = self._stop_before, None, True

    def count_wake(self, now_s: float, policy: Policy) -> None:
        """A read is about to be made."""
        self.spinups_own += not self._riding and self._was_down(now_s, policy)
        self._active_s = now_s

    def note_own_read(self, now_s: float) -> None:
        self._active_s = self._read_s = now_s

    def note_pass_end(self) -> None:
        self._lead_s = 0.0  # running ahead is no reason to read the disk twice in one ride

    def end_ride(self) -> None:
        self._riding = False

    def spinning(self, now_s: float, policy: Policy) -> bool:
        """The disk moved data a moment ago, so reading it now wakes nothing."""
        return now_s - self._active_s < max(UP_FOR_S, 2 * policy.idle_wait_s)

    def in_use_for_s(self, now_s: float, policy: Policy) -> float:
        """Return how much longer the last use by someone else vouches for the disk being up."""
        return max(self._used_s + min(UP_FOR_S, _linger_s(policy)) - now_s, 0.0)

    def riding(self, now_s: float, policy: Policy) -> bool:
        if (ride_s := self.ride_s_max) and now_s - self._used_s >= ride_s:
            return False
        lingering = now_s - self._used_s < _linger_s(policy)
        return self._riding and lingering and self.spinning(now_s, policy)

    def expire_ride(self, now_s: float, policy: Policy) -> None:
        """Call this before each decision, so that no later read of scrubd's revives a ride."""
        self._riding = self.riding(now_s, policy)
        if self.stop and now_s >= self.stop.at_s + _STOP_LASTS_S:
            self.stop = None

    def _was_down(self, now_s: float, policy: Policy) -> bool:
        return now_s - self._active_s >= min(policy.linger_s, _SPUN_DOWN_S)
