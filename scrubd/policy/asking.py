"""When to ask a drive about itself. Questions restart some drives' standby timers, as reads do."""

import math
from dataclasses import dataclass
from enum import Enum

from scrubd.policy.pace import LONG_AGO_S
from scrubd.policy.scrubber import Scrubber
from scrubd.policy.sleep import PROOF_SILENCE_S
from scrubd.units import MINUTE_S

_FIRST_ANSWER_WAIT_S = 3.0
_SENSOR_EVERY_S = 30.0
_REPORT_FOR_HEAT_EVERY_S = 5 * MINUTE_S


class Question(Enum):
    REPORT = "report"  # SMART, behind a power check where the drive has one
    POWER = "power"
    SENSOR = "sensor"  # the temperature, from the kernel's hwmon


@dataclass
class Asking:
    began_s: float
    has_smart: bool
    can_ask_power: bool
    has_sensor: bool  # it may have, until it has been tried
    sensor_works: bool = False
    is_first: bool = True  # nothing has been answered since the disk was attached
    _report_s: float = LONG_AGO_S
    _sensor_s: float = LONG_AGO_S
    _power_s: float = LONG_AGO_S

    def hold_reads_s(self, now_s: float) -> float:
        """The first report may say that the disk is hot, young or asleep, so reads wait for it."""
        if not self.is_first or self._report_s == LONG_AGO_S:
            return 0.0
        return max(self._report_s + _FIRST_ANSWER_WAIT_S - now_s, 0.0)

    def is_up(self, scrubber: Scrubber, now_s: float) -> bool:
        """Say whether a question is sure to wake nothing that should sleep."""
        sleep, policy = scrubber.memory.sleep, scrubber.policy
        if not scrubber.sleeper or sleep.in_use_for_s(now_s, policy):
            return True
        return sleep.riding(now_s, policy) or (scrubber.kept_up and sleep.spinning(now_s, policy))

    def next(self, scrubber: Scrubber, now_s: float) -> Question | float:
        """Return what to ask now, or how long there is nothing to ask unless the disk is used."""
        if not (self.has_smart or self.has_sensor):
            return math.inf
        due_s = {
            Question.REPORT: self._report_due_s(scrubber, now_s),
            Question.SENSOR: self._sensor_due_s(scrubber, now_s),
            Question.POWER: self._power_due_s(scrubber),
        }
        question = min(due_s, key=due_s.__getitem__)
        if due_s[question] > now_s:
            return due_s[question] - now_s
        if question is Question.REPORT:
            self._report_s = now_s
        elif question is Question.SENSOR:
            self._sensor_s = now_s
        else:
            self._power_s = now_s
        return question

    def note_answered(self) -> None:
        self.is_first = False

    def note_sensor(self, *, works: bool) -> None:
        self.has_sensor, self.sensor_works = works or self.sensor_works, works

    def _report_due_s(self, scrubber: Scrubber, now_s: float) -> float:
        every_s, sleep = scrubber.policy.smart_every_s, scrubber.memory.sleep
        if not self.has_smart or every_s is None:
            return math.inf
        if self._report_s == LONG_AGO_S and self.can_ask_power:
            return LONG_AGO_S
        if not self.is_up(scrubber, now_s):
            return math.inf
        going = scrubber.kept_up or sleep.riding(now_s, scrubber.policy)
        if scrubber.sleeper and not going and sleep.used_s < self._report_s:
            return math.inf  # once the ride is over, one report for each use is all
        if not self.sensor_works and self._warming(scrubber, self._report_s):
            every_s = min(every_s, _REPORT_FOR_HEAT_EVERY_S)
        return self._report_s + every_s

    def _sensor_due_s(self, scrubber: Scrubber, now_s: float) -> float:
        watched = self.has_sensor and self._warming(scrubber, self._sensor_s)
        if not watched or not self.is_up(scrubber, now_s):
            return math.inf
        return self._sensor_s + _SENSOR_EVERY_S

    @staticmethod
    def _warming(scrubber: Scrubber, asked_s: float) -> bool:
        """The temperature matters: the disk is hot, or scrubd has read it since `asked_s`."""
        if scrubber.policy.max_temperature_celsius is None:
            return False
        return scrubber.heat.hot or scrubber.memory.sleep.read_s > asked_s

    def _power_due_s(self, scrubber: Scrubber) -> float:
        """A presumed sleeper that still spins after a long silence has no standby timer."""
        if not (self.can_ask_power and scrubber.sleeper and scrubber.policy.sleeps is None):
            return math.inf
        silent_since_s = max(scrubber.memory.sleep.active_s, self._report_s, self.began_s)
        return math.inf if self._power_s > silent_since_s else silent_since_s + PROOF_SILENCE_S
