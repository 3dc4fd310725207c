"""Asks a drive for SMART, its power state and its temperature, when that wakes nothing.

The disk's worker calls `step`; the asking is done in a short-lived thread, so no read waits for it.
"""

import math
import threading
import time
from collections.abc import Callable

from scrubd.daemon.saver import Saver
from scrubd.daemon.ward import Ward
from scrubd.linux.conditions import hwmon_celsius, runtime_suspended
from scrubd.linux.disk import Disk
from scrubd.linux.smart_parse import NO_POWER_STATE
from scrubd.linux.smartctl import Power, SmartAnswer, Smartctl
from scrubd.policy.asking import Asking, Question
from scrubd.policy.smart_report import SmartReport
from scrubd.store.records import HistoryEntry
from scrubd.units import DAY_S

_AT_ONCE_MAX = threading.BoundedSemaphore(16)
_WARNINGS_MAX = 20
_TREND_KEYS = ("healthy", "reallocated_sectors", "pending_sectors", "uncorrectable_errors")
# With these types the report is that of one member, whose addresses are not the volume's.
_RAID_TYPES = (
    "megaraid",
    "cciss",
    "3ware",
    "areca",
    "aacraid",
    "hpt",
    "sssraid",
    "jmb39x",
    "jms56x",
)


class SmartPoller:
    def __init__(self, ward: Ward, disk: Disk, saver: Saver) -> None:
        self._ward, self._disk, self._saver = ward, disk, saver
        self._smartctl = Smartctl(disk.path, disk.smart_type) if disk.smart_type else None
        self.asking = Asking(
            ward.clock.now_s(),
            has_smart=self._smartctl is not None,
            can_ask_power=disk.can_ask_power,
            has_sensor=disk.medium != "none",
        )
        self.retired = False
        self._busy = False
        self._asked_s = 0.0

    def step(self, now_s: float) -> float:
        """Ask what is due, and return when to call again. Call with the ward's lock held."""
        if self._busy:
            return math.inf
        question = self.asking.next(self._ward.scrubber, now_s)
        if not isinstance(question, Question):
            return question
        ask: Callable[[], None] = {
            Question.REPORT: self._ask_report,
            Question.POWER: self._ask_power,
            Question.SENSOR: self._ask_sensor,
        }[question]
        self._busy, self._asked_s = True, now_s
        threading.Thread(target=self._run, args=(ask,), name="smart", daemon=True).start()
        return math.inf

    def _run(self, ask: Callable[[], None]) -> None:
        try:
            with _AT_ONCE_MAX:
                if not self.retired and not runtime_suspended(self._disk):
                    ask()
        finally:
            with self._ward.lock:
                self._busy = False
                self.asking.note_answered()
            self._ward.poked.set()

    def _ask_sensor(self) -> None:
        celsius = hwmon_celsius(self._disk)
        with self._ward.lock:
            self.asking.note_sensor(works=celsius is not None)
            if celsius is not None:
                self._ward.scrubber.heat.note(celsius, self._ward.clock.now_s())

    def _ask_power(self) -> None:
        assert self._smartctl
        if self._smartctl.power() is Power.AWAKE:
            with self._ward.lock:
                self._ward.record.memory.sleep.learnt = False
            self._saver.save_soon(self._ward)

    def _ask_report(self) -> None:
        assert self._smartctl
        ward = self._ward
        if not self._may_ask():
            return  # the ride ended while this waited for its turn
        answer = self._smartctl.poll(ask_power=self.asking.can_ask_power)
        if answer.problem == NO_POWER_STATE:
            self.asking.can_ask_power = False
            if not self._may_ask():
                return
            answer = self._smartctl.poll(ask_power=False)
        with ward.lock:
            if self.retired:
                return
            changed = self._take(answer)
            self_test = self._self_test_due(answer.report)
        if self_test:
            problem = self._smartctl.start_self_test()
            with ward.lock:
                ward.note_problem("self-test", problem)
        if ward.events:
            self._saver.save_now(ward)
        elif changed or self_test:
            self._saver.save_soon(ward)

    def _may_ask(self) -> bool:
        with self._ward.lock:
            up = self.asking.is_up(self._ward.scrubber, self._ward.clock.now_s())
        return up or self.asking.can_ask_power

    def _take(self, answer: SmartAnswer) -> bool:
        """Return whether there is something to store."""
        ward, scrubber, now_s = self._ward, self._ward.scrubber, self._ward.clock.now_s()
        if answer.power is Power.ASLEEP:
            was_learnt = scrubber.memory.sleep.learnt
            scrubber.note_standby(self._asked_s)
            return not was_learnt
        if answer.power is Power.AWAKE and self.asking.is_first:
            scrubber.memory.sleep.note_spinning(now_s)
        ward.note_problem("no SMART", answer.problem)
        if answer.report is None or not answer.report.has_readings:
            return False
        if answer.report.temperature_celsius is not None or not self.asking.sensor_works:
            scrubber.heat.note(answer.report.temperature_celsius, now_s)
        scrubber.memory.agenda.power_on_hours = answer.report.power_on_hours
        self._judge(answer.report, now_s)
        return self._remember(answer.report)

    def _judge(self, report: SmartReport, now_s: float) -> None:
        ward, smart = self._ward, self._ward.record.smart
        news = smart.watch.observe(report, now_s)
        if news.messages:
            smart.warnings = [*smart.warnings, *news.messages][-_WARNINGS_MAX:]
            reason = "; ".join(news.messages)
            ward.announce("smart", f"reports that {reason}", reason=reason)
        if news.new_error:
            is_member = any(kind in (self._disk.smart_type or "") for kind in _RAID_TYPES)
            lbas = () if is_member else news.lbas
            if ward.scrubber.note_smart_error(lbas, now_s, ward.clock.week_s()):
                ward.count_error("smart")

    def _remember(self, report: SmartReport) -> bool:
        """Keep the report. The history takes one a day, and each in which a count has moved."""
        smart, unix_s = self._ward.record.smart, time.time()
        before, smart.report, smart.read_unix_s = smart.report, report.to_json(), unix_s
        moved = before is None or any(before.get(k) != smart.report[k] for k in _TREND_KEYS)
        if not moved and abs(unix_s - (smart.noted_unix_s or 0)) < DAY_S:
            return False
        keys = (*_TREND_KEYS, "power_on_hours", "temperature_celsius")
        self._ward.history.append(HistoryEntry("smart", unix_s, {k: smart.report[k] for k in keys}))
        smart.noted_unix_s = unix_s
        return True

    def _self_test_due(self, report: SmartReport | None) -> bool:
        ward, smart, now_s = self._ward, self._ward.record.smart, self._ward.clock.now_s()
        every_s = ward.scrubber.policy.self_test_s
        if not (every_s and report and report.has_readings) or report.self_test_running:
            return False
        if ward.state[0] not in ("reading", "resting", "yielding") or self.asking.is_first:
            return False
        if smart.self_test_s is not None and now_s - smart.self_test_s < every_s:
            return False
        smart.self_test_s = now_s
        return True
