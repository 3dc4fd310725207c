"""When to ask a drive about itself, and what its answers say of its sleep.

Questions restart some drives' standby timers, as reads do.
"""

import math
from dataclasses import dataclass, field
from enum import Enum

from scrubd.core.units import MINUTE_S
from scrubd.policy.idle import PATIENCE_S
from scrubd.policy.power.heat import limit_celsius
from scrubd.policy.power.sleep import PROOF_SILENCE_S, may_be_asleep
from scrubd.policy.schedule.pace import LONG_AGO_S
from scrubd.policy.scrubber import Scrubber

_FIRST_ANSWER_WAIT_S = 3.0
# One power check may fail on any drive. This many in a row show that it has none.
_POWER_FAILURES_MAX = 3
_POWER_RETRY_S = 1.0
_SENSOR_EVERY_S = 30.0
_REPORT_FOR_HEAT_EVERY_S = 5 * MINUTE_S
_READING_S = 5.0  # this soon after a read, scrubd is still warming the disk


class Question(Enum):
    REPORT = "report"  # SMART, behind a power check where the drive has one
    POWER = "power"
    SENSOR = "sensor"  # the temperature, from the kernel's hwmon
    SELF_TEST = "self-test"  # will it start a short one?
    LONG_SELF_TEST = "long self-test"


def is_up(scrubber: Scrubber, now_s: float) -> bool:
    """Say whether a question is sure to wake nothing that should sleep."""
    sleep, policy = scrubber.memory.sleep, scrubber.policy
    # That it spins is not enough: a question after the ride would restart its standby timer.
    held_up = sleep.riding(now_s, policy) or (scrubber.kept_up and sleep.spinning(now_s, policy))
    seen_up = held_up or sleep.in_use_for_s(now_s, policy) > 0 or sleep.just_restarted(now_s)
    return not may_be_asleep(
        policy, scrubber.drive, seen_up=seen_up, suspended=False, learnt=sleep.learnt
    )


@dataclass
class PollSchedule:
    """The caller asks one question at a time, and notes its answer before it calls `next` again."""

    scrubber: Scrubber
    watched_since_s: float  # the disk was attached then, or the host came back from a suspend
    has_smart: bool
    can_ask_power: bool
    has_sensor: bool  # it may have, until it has been tried
    must_identify: bool = False  # only a report can show that it is the drive that was paused
    _sensor_works: bool = False
    _asked_s: dict[Question, float] = field(
        default_factory=lambda: dict.fromkeys(Question, LONG_AGO_S)
    )
    _starting: bool = True  # no report has been answered yet
    _hold_until_s: float = LONG_AGO_S
    _put_off_until_s: float | None = None  # a question is due, and waits this long for idle time
    _missed: bool = False  # the last report found the disk asleep, so the next use makes up for it
    _awake_s: float | None = None  # when a power check last found it spinning
    _spinups: tuple[int | None, float] = None, LONG_AGO_S  # by the last report, and its time
    _power_failures: int = 0  # in a row
    _retry_s: float | None = None  # when to make up for the report that the last failure cost
    _wanted_s: float = LONG_AGO_S  # a report from after this is awaited
    _answered_s: float = LONG_AGO_S  # when the last report that found it awake was asked for

    def next(self, now_s: float) -> Question | float:
        """Return what to ask now, or how long there is nothing to ask unless the disk is used."""
        if not (self.has_smart or self.has_sensor):
            return math.inf
        if paused_s := self._paused_for_s(now_s):
            return paused_s
        if self.can_ask_power and self.scrubber.drive.hard_disk:
            self.scrubber.memory.sleep.expire_proof(now_s)
        due_s = {
            Question.REPORT: self._report_due_s(now_s),
            Question.SENSOR: self._sensor_due_s(now_s),
            Question.POWER: self._power_due_s(),
        }
        question = min(due_s, key=due_s.__getitem__)
        if due_s[question] > now_s:
            self._put_off_until_s = None
            return due_s[question] - now_s
        if question is Question.REPORT:
            riding = self.scrubber.sleeper and is_up(self.scrubber, now_s)
            if (self._starting and not riding) or self.is_awaited:
                self._hold_until_s = now_s + _FIRST_ANSWER_WAIT_S
        if wait_s := self._wait_for_idle_s(now_s):
            return wait_s
        self._asked_s[question], self._put_off_until_s = now_s, None
        if question is Question.REPORT:
            self._missed, self._retry_s = False, None
        return question

    def _paused_for_s(self, now_s: float) -> float:
        """Its owner may be erasing it, or copying a dying drive, so it is asked nothing."""
        pause = self.scrubber.pause_left(now_s)
        return pause.wait_s if pause and not (self.must_identify and self._starting) else 0.0

    def _wait_for_idle_s(self, now_s: float) -> float:
        """A drive serves nobody while it answers. One that is never idle is asked all the same."""
        if self._put_off_until_s is None:
            self._put_off_until_s = now_s + PATIENCE_S
        in_use_s = self.scrubber.gate.in_use_s(now_s, self.scrubber.policy)
        return max(min(in_use_s, self._put_off_until_s - now_s), 0.0)

    def still_safe(self, question: Question, now_s: float) -> bool:
        """Say whether a question that had to wait for its turn may still be asked."""
        if self._paused_for_s(now_s):
            return False
        at_start = question is Question.REPORT and self._starting and self.can_ask_power
        return at_start or question is Question.POWER or is_up(self.scrubber, now_s)

    @property
    def has_reported(self) -> bool:
        """Whether a report has been asked for and answered, if only with a problem."""
        return not self._starting

    @property
    def report_asked_s(self) -> float:
        return self._asked_s[Question.REPORT]

    def want_report(self, since_s: float) -> bool:
        """Have one asked for as soon as the disk is up. Say whether the drive is asked at all."""
        self._wanted_s = since_s
        return self.has_smart and self.scrubber.policy.smart_every_s is not None

    @property
    def is_awaited(self) -> bool:
        """Whether a verification waits for the next report."""
        return not self.answered_since(self._wanted_s)

    def answered_since(self, since_s: float) -> bool:
        return self._answered_s >= since_s

    def hold_reads_s(self, now_s: float) -> float:
        """The first report may say that the disk is hot, young or asleep, so reads wait for it."""
        return max(self._hold_until_s - now_s, 0.0)

    def note_report(self, awake: bool | None, now_s: float) -> None:
        """`awake` is what the power check said, if there was one."""
        sleep = self.scrubber.memory.sleep
        self._missed = awake is False and not sleep.spinning(now_s, self.scrubber.policy)
        if not self._missed:
            self._answered_s = self.report_asked_s
        if awake is not None:
            self._power_failures = 0
        if awake:
            self._awake_s = now_s
            if self._starting:
                sleep.note_spinning(now_s)
        elif awake is False:
            self._note_standby(now_s)
        self._starting, self._hold_until_s = False, LONG_AGO_S

    def note_reported_heat(self, celsius: float | None, now_s: float, *, alarm: bool) -> None:
        self.scrubber.heat.alarm = alarm
        if celsius is not None or not self._sensor_works:
            self.scrubber.heat.note(celsius, now_s)

    def note_spinups(self, count: int | None) -> None:
        """A slow read may have passed for a spin-up. The drive has counted the true ones."""
        sleep, asked_s = self.scrubber.memory.sleep, self.report_asked_s
        (before, since_s), self._spinups = self._spinups, (count, asked_s)
        if count is not None and count == before and sleep.stop and sleep.stop.at_s <= asked_s:
            sleep.take_back_stop(since_s)

    def note_no_power_state(self, now_s: float) -> None:
        """Unknown is not awake. If it lasts, only the disk's counters say when to ask."""
        self._power_failures += 1
        if self._power_failures < _POWER_FAILURES_MAX:
            if self._starting or self.scrubber.sleeper:
                self._retry_s = now_s + _POWER_RETRY_S
            if self._starting and not self.scrubber.sleeper:
                self._hold_until_s = now_s + _FIRST_ANSWER_WAIT_S
            return
        self.can_ask_power = False
        self.note_report(False, now_s)
        self._asked_s[Question.REPORT] = LONG_AGO_S

    def note_power(self, awake: bool | None) -> None:
        """A presumed sleeper that still spins after a long silence has no standby timer."""
        if awake and self._silent_since_s + PROOF_SILENCE_S <= self._asked_s[Question.POWER]:
            self.scrubber.memory.sleep.note_no_timer(self._asked_s[Question.POWER])

    def note_sensor(self, celsius: float | None, now_s: float) -> None:
        # One that has worked gets another chance, and meanwhile reports stand in for it.
        self.has_sensor = celsius is not None or self._sensor_works
        self._sensor_works = celsius is not None
        if celsius is not None:
            self.scrubber.heat.note(celsius, now_s)

    def _note_standby(self, now_s: float) -> None:
        scrubber = self.scrubber
        if scrubber.drive.flash and not scrubber.sleeper:
            return  # its standby stops no motor
        # Some bridges say standby whatever the disk does. So the answer ends a ride only if the
        # same check has found the disk spinning since it was last used.
        stopped = self._awake_s is not None and self._awake_s >= scrubber.memory.sleep.used_s
        if scrubber.sleeper and is_up(scrubber, now_s):
            if scrubber.kept_up or not stopped:
                return
            scrubber.memory.sleep.note_stop(now_s, now_s)
        scrubber.memory.sleep.note_standby()

    def _report_due_s(self, now_s: float) -> float:
        scrubber, asked_s = self.scrubber, self._asked_s[Question.REPORT]
        policy, sleep = scrubber.policy, scrubber.memory.sleep
        if not self.has_smart or (every_s := policy.smart_every_s) is None:
            return math.inf
        if asked_s == LONG_AGO_S and self.can_ask_power:
            return LONG_AGO_S
        if not is_up(scrubber, now_s):
            return math.inf
        if self._retry_s is not None:
            return self._retry_s
        if (wanted_s := scrubber.triage.report_wanted_s) is not None and asked_s < wanted_s:
            return wanted_s
        if asked_s < self._wanted_s:
            return LONG_AGO_S
        if sleep.stop and asked_s < sleep.stop.at_s and sleep.just_restarted(now_s):
            return LONG_AGO_S  # its count of spin-ups tells whether it did stop
        if self._starting or (self._missed and sleep.spinning(now_s, policy)):
            return LONG_AGO_S
        going = scrubber.kept_up or sleep.riding(now_s, policy)
        if scrubber.sleeper and not going and sleep.used_s < asked_s:
            return math.inf  # once the ride is over, one report for each use is all
        if not self._sensor_works and self._warming(now_s):
            every_s = min(every_s, _REPORT_FOR_HEAT_EVERY_S)
        return asked_s + every_s

    def _sensor_due_s(self, now_s: float) -> float:
        if self.has_sensor and self._warming(now_s) and is_up(self.scrubber, now_s):
            return self._asked_s[Question.SENSOR] + _SENSOR_EVERY_S
        return math.inf

    def _warming(self, now_s: float) -> bool:
        """The temperature matters: the disk is hot, or scrubd is reading it."""
        scrubber = self.scrubber
        limit = limit_celsius(scrubber.policy, flash=scrubber.drive.flash)
        reading = now_s - scrubber.memory.sleep.read_s < _READING_S
        return limit is not None and (reading or scrubber.heat.too_hot(limit, now_s))

    @property
    def _silent_since_s(self) -> float:
        active_s = self.scrubber.memory.sleep.active_s
        return max(active_s, self._asked_s[Question.REPORT], self.watched_since_s)

    def _power_due_s(self) -> float:
        presumed = self.scrubber.sleeper and self.scrubber.policy.sleeps is None
        since_s = self._silent_since_s
        if not (presumed and self.can_ask_power) or self._asked_s[Question.POWER] > since_s:
            return math.inf
        return since_s + PROOF_SILENCE_S
