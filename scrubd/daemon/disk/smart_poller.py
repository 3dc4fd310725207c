"""Asks a drive for SMART, its power state and its temperature, when that wakes nothing.

The asking is done in a short-lived thread, so no read waits for it. The disk's worker takes the
answer in between two reads: a drive counts a failing read long before the kernel gives up on it,
and that growth is no error of its own.
"""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterable
from functools import partial

from scrubd.daemon.disk.state import DiskState
from scrubd.daemon.log import fields
from scrubd.daemon.saver import Saver
from scrubd.linux.conditions import hwmon_celsius, runtime_suspended
from scrubd.linux.disk import Disk
from scrubd.linux.smart.parse import NO_POWER_STATE
from scrubd.linux.smart.smartctl import Power, SmartAnswer, Smartctl
from scrubd.policy.smart.polling import PollSchedule, Question, is_up
from scrubd.policy.smart.report import SmartReport
from scrubd.store.records import HistoryEntry
from scrubd.units import DAY_S

log = logging.getLogger(__name__)

_AT_ONCE_MAX = threading.BoundedSemaphore(16)
_WARNINGS_MAX = 20
_SUSPEND_S_MIN = 1.0
_TREND_KEYS = ("healthy", "reallocated_sectors", "pending_sectors", "uncorrectable_errors")
_AWAKE = {Power.AWAKE: True, Power.ASLEEP: False, Power.UNKNOWN: None}
_NO_SMART, _NO_SELF_TEST = "no SMART", "self-test"

# What is to be done with an answer, under the ward's lock, given the time.
Taking = Callable[[float], None]


def _host_suspended_s() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic()


def _nothing(now_s: float) -> None:
    pass


class SmartPoller:
    def __init__(self, ward: DiskState, disk: Disk, saver: Saver) -> None:
        self._ward, self._disk, self._saver = ward, disk, saver
        self._smartctl = Smartctl(disk.path, disk.smart_type or "auto")
        self.asking = PollSchedule(
            ward.scrubber,
            ward.clock.now_s(),
            has_smart=disk.smart_type is not None,
            can_ask_power=disk.can_ask_power,
            has_sensor=disk.medium != "none",
        )
        self.retired = False
        self._busy = False
        self._answer: Taking | None = None
        self._just_reported: SmartReport | None = None
        self._sleeper = ward.scrubber.sleeper
        self._suspended_s = _host_suspended_s()
        with ward.lock:
            for part in (_NO_SMART, _NO_SELF_TEST):  # they may be those of another smart_type
                ward.note_problem(part, None)

    def step(self, now_s: float) -> float:
        """Take an answer or ask what is due, and return when to call again. Hold the lock."""
        if self._sleeper != self._ward.scrubber.sleeper:
            self._sleeper = not self._sleeper
            self._saver.save_soon(self._ward)
        if (suspended_s := _host_suspended_s()) > self._suspended_s + _SUSPEND_S_MIN:
            # Resuming spins disks up, so the silence before it proves nothing.
            self._suspended_s, self.asking.watched_since_s = suspended_s, now_s
        if answer := self._answer:
            self._answer, self._busy = None, False
            answer(now_s)
            return 0.0
        if self._busy:
            return math.inf
        if self._self_test_due(now_s):
            ask = self._start_self_test
        elif isinstance(question := self.asking.next(now_s), Question):
            ask = partial(self._ask, question)
        else:
            return question
        self._busy = True
        threading.Thread(target=self._run, args=(ask,), name="smart", daemon=True).start()
        return math.inf

    def _run(self, ask: Callable[[], Taking]) -> None:
        answer: Taking = _nothing
        try:
            with _AT_ONCE_MAX:
                if not self.retired:
                    answer = ask()
        except Exception as error:  # scrubbing goes on without SMART
            problem = f"bug in scrubd: {error!r}"
            if problem != self._ward.problems.get(_NO_SMART):
                log.exception("bug in scrubd, please report it: %s", fields(disk=self._ward.id))
            answer = partial(self._take, SmartAnswer(Power.UNKNOWN, problem=problem))
        self._answer = answer
        self._ward.poked.set()

    def _ask(self, question: Question) -> Taking:
        with self._ward.lock:
            if not self.asking.still_safe(question, self._ward.clock.now_s()):
                return _nothing
        if runtime_suspended(self._disk):
            is_report = question is Question.REPORT
            return partial(self._take, SmartAnswer(Power.ASLEEP)) if is_report else _nothing
        if question is Question.SENSOR:
            return partial(self.asking.note_sensor, hwmon_celsius(self._disk))
        if question is Question.POWER:
            awake = _AWAKE[self._smartctl.power()]
            return lambda now_s: self.asking.note_power(awake)
        return partial(self._take, self._smartctl.poll(ask_power=self.asking.can_ask_power))

    def _take(self, answer: SmartAnswer, now_s: float) -> None:
        ward, report = self._ward, answer.report
        if answer.problem == NO_POWER_STATE and self.asking.can_ask_power:
            self.asking.note_no_power_state(now_s)
            return
        self.asking.note_report(_AWAKE[answer.power], now_s)
        if answer.power is not Power.ASLEEP:
            ward.note_problem(_NO_SMART, answer.problem)
        if report is None or not report.has_readings:
            return
        self._just_reported = report
        self.asking.note_reported_heat(report.temperature_celsius, now_s)
        ward.scrubber.memory.agenda.power_on_hours = report.power_on_hours
        if self._remember(report):
            self._saver.save_soon(ward)
        if self._judge(report, now_s):
            self._saver.save_now(ward, wait_s=0)

    def _judge(self, report: SmartReport, now_s: float) -> bool:
        """Act on what is new in a report, and say whether anything is."""
        ward, smart, scrubber = self._ward, self._ward.record.smart, self._ward.scrubber
        if not (smart.watch.has_baseline or scrubber.sleeper):
            # Old complaints are no error, and no reason to keep a sleeper up, but worth a look.
            size_bytes, sector_bytes, _ = scrubber.memory.geometry
            offsets = (lba * sector_bytes for lba in self._own(report.error_lbas))
            scrubber.memory.agenda.note_hints([at for at in offsets if at < size_bytes])
        news = smart.watch.observe(report, now_s)
        if news.messages:
            smart.warnings = [*smart.warnings, *news.messages][-_WARNINGS_MAX:]
            reason = "; ".join(news.messages)
            ward.announce("smart", f"reports that {reason}", reason=reason)
        lbas = self._own(news.lbas)
        if news.new_error and scrubber.note_smart_error(lbas, now_s, ward.clock.week_s()):
            ward.count_error("smart")
        return bool(news.messages or news.new_error)

    def _own(self, lbas: Iterable[int]) -> tuple[int, ...]:
        """Turn the drive's addresses into those of the device that is read."""
        if self._smartctl.asks_raid_member:
            return ()
        start = self._disk.start_bytes // self._disk.logical_bytes
        return tuple(lba - start for lba in lbas if lba >= start)

    def _remember(self, report: SmartReport) -> bool:
        """Keep the report. The history takes one a day, and each in which a count has moved."""
        smart, unix_s = self._ward.record.smart, time.time()
        before, shown = smart.report, report.to_json() | {"misnamed": list(report.misnamed)}
        smart.report, smart.read_unix_s = shown, unix_s
        watched = (key for key in _TREND_KEYS if key not in report.misnamed)
        moved = before is None or any(before.get(key) != shown[key] for key in watched)
        if not moved and abs(unix_s - (smart.noted_unix_s or 0)) < DAY_S:
            return False
        keys = (*_TREND_KEYS, "power_on_hours", "temperature_celsius")
        self._ward.history.append(HistoryEntry("smart", unix_s, {key: shown[key] for key in keys}))
        smart.noted_unix_s = unix_s
        return True

    def _self_test_due(self, now_s: float) -> bool:
        """A self-test has no power check, so it starts only on the heels of a report."""
        ward, report, self._just_reported = self._ward, self._just_reported, None
        every_s, last_s = ward.scrubber.policy.self_test_s, ward.record.smart.self_test_s
        if not (every_s and report) or report.self_test_running:
            return False
        working = ward.state[0] in ("reading", "resting", "yielding")
        return working and (last_s is None or now_s - last_s >= every_s)

    def _start_self_test(self) -> Taking:
        with self._ward.lock:
            up = is_up(self._ward.scrubber, self._ward.clock.now_s())
        if not up or runtime_suspended(self._disk):
            return _nothing
        return partial(self._take_self_test, self._smartctl.start_self_test())

    def _take_self_test(self, problem: str | None, now_s: float) -> None:
        self._ward.record.smart.self_test_s = now_s
        self._ward.note_problem(_NO_SELF_TEST, problem)
        self._saver.save_soon(self._ward)
