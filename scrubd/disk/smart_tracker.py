"""Says when a drive is to be asked about itself, and takes in its answers."""

import math
from collections.abc import Iterable
from dataclasses import replace

from scrubd.core.units import DAY_S
from scrubd.disk.clock import Clock
from scrubd.disk.journal import Journal
from scrubd.disk.save_queue import Urgency
from scrubd.linux.disk import Disk
from scrubd.linux.smart.arguments import is_bridged
from scrubd.linux.smart.parse import NO_POWER_STATE, Power
from scrubd.policy.host import Host
from scrubd.policy.scrubber import Scrubber
from scrubd.policy.smart.polling import PollSchedule, Question
from scrubd.policy.smart.report import COUNTS, SmartReport
from scrubd.policy.smart.self_tests import due_self_test
from scrubd.policy.smart.summary import SmartSummary
from scrubd.policy.smart.watch import SmartChanges
from scrubd.reader.smart_poller import PollResult
from scrubd.store.records import SmartLog

_WARNINGS_MAX = 20
_TEXT_LENGTH_MAX = 32_000
_SUSPEND_S_MIN = 1.0
_TREND_KEYS = ("healthy", *COUNTS)
_EVIDENCE_KEYS = (
    "self_tests", "failed_self_tests", "logged_errors", "pending_lbas", "past_errors", "crc_errors",
    "alarms", "failing_attributes",
)  # fmt: skip
_AWAKE = {Power.AWAKE: True, Power.ASLEEP: False, Power.UNKNOWN: None}
NO_SMART, _NO_SELF_TEST = "no SMART", "self-test"
_LONG_SELF_TEST = "long self-test"
_ABORTED = (
    "the last one was aborted, as happens when hd-idle, an enclosure or a shutdown stops the "
    "disk; keep it spinning until the test has ended"
)
_SELF_TESTS = {"short": Question.SELF_TEST, "long": Question.LONG_SELF_TEST}


class SmartTracker:
    """A part of `DiskState`, and used only under its lock. Each worker gets a new one."""

    def __init__(
        self,
        disk: Disk,
        smart: SmartLog,
        scrubber: Scrubber,
        journal: Journal,
        clock: Clock,
        host: Host,
    ) -> None:
        self.schedule = PollSchedule(
            scrubber,
            clock.now_s(),
            has_smart=disk.smart_type is not None,
            can_ask_power=disk.can_ask_power,
            has_sensor=disk.medium != "none",
        )
        self._disk, self._smart, self._scrubber = disk, smart, scrubber
        self._journal, self._clock, self._host = journal, clock, host
        self._asking: Question | None = None
        self._bridged = bool(disk.smart_type and is_bridged(disk.smart_type, usb=disk.usb))
        self.stranger: str | None = None  # the serial of another drive that is in this one's place
        self._just_reported: SmartReport | None = None
        self._sleeper = scrubber.sleeper
        self._suspended_s = clock.suspended_s()
        self.schedule.must_identify = self.may_be_another_drive
        for part in (NO_SMART, _NO_SELF_TEST):  # they may be those of another smart_type
            journal.note_problem(part, None)

    @property
    def may_be_another_drive(self) -> bool:
        """A dock or a bay may show each drive under one name. The reads would be another's."""
        disk, is_asked = self._disk, self._scrubber.policy.smart_every_s is not None
        is_nameless = self._bridged or bool(disk.smart_type and not disk.serial)
        in_doubt = is_asked and is_nameless and self._smart.serial not in (None, disk.serial)
        return bool(self.stranger) or (in_doubt and not self.schedule.has_reported)

    def next(self, now_s: float, *, working: bool) -> Question | float:
        """Return what to ask, or when to call again. A disk that is not `working` gets no test."""
        if self._sleeper != self._scrubber.sleeper:
            self._sleeper = not self._sleeper
            self._journal.save(Urgency.SOON)
        if (suspended_s := self._clock.suspended_s()) > self._suspended_s + _SUSPEND_S_MIN:
            # Resuming spins disks up, so the silence before it proves nothing.
            self._suspended_s, self.schedule.watched_since_s = suspended_s, now_s
        if self._asking or self.stranger:
            return math.inf
        question = self._self_test(now_s, working=working) or self.schedule.next(now_s)
        self._asking = question if isinstance(question, Question) else None
        return question

    def take(self, answer: PollResult, now_s: float) -> None:
        asked, self._asking = self._asking, None
        if asked in _SELF_TESTS.values() and (answer.problem or not answer.question):
            self._host.note_self_test(self._disk.id, now_s, running=False)
        match answer.question:
            case Question.SENSOR:
                self.schedule.note_sensor(answer.celsius, now_s)
            case Question.POWER:
                self.schedule.note_power(_AWAKE[answer.power])
            case Question.SELF_TEST | Question.LONG_SELF_TEST:
                self._smart.self_test_s = now_s
                if answer.question is Question.LONG_SELF_TEST:
                    self._smart.long_self_test_s = now_s
                self._journal.note_problem(_NO_SELF_TEST, answer.problem)
                self._journal.save(Urgency.SOON)
            case Question.REPORT:
                self._take_report(answer, now_s)

    def _take_report(self, answer: PollResult, now_s: float) -> None:
        if answer.problem == NO_POWER_STATE and self.schedule.can_ask_power:
            self.schedule.note_no_power_state(now_s)
            return
        self.schedule.note_report(_AWAKE[answer.power], now_s)
        if answer.power is not Power.ASLEEP:
            self._journal.note_problem(NO_SMART, answer.problem)
        else:  # no test runs on a disk that has stopped
            self._host.note_self_test(self._disk.id, now_s, running=False)
        if answer.fault:
            self._warn(self._smart.watch.observe_fault(answer.fault))
        if not ((report := answer.report) and report.has_readings):
            self._scrubber.triage.note_report(self.schedule.report_asked_s, clean=None)
            return
        if self._is_of_another_drive(report, of_raid_member=answer.of_raid_member):
            self.stranger = report.serial
            return
        self._smart.asked_as = self._disk.smart_type
        self._just_reported = report
        self._scrubber.note_drive_sectors(report.physical_sector_bytes)
        self._host.note_self_test(self._disk.id, now_s, running=report.self_test_running)
        self.schedule.note_reported_heat(report.temperature_celsius, now_s, alarm=report.too_hot)
        self._judge(report, now_s, has_addresses=not answer.of_raid_member)
        self._watch_wear(report, now_s)
        self.schedule.note_spinups(report.spinups)
        self._watch_long_test(report)
        self._remember(report, answer.text)

    def _is_of_another_drive(self, report: SmartReport, *, of_raid_member: bool) -> bool:
        """A RAID volume outlasts its members, and another smart_type may spell a serial anew."""
        smart, disk = self._smart, self._disk
        if not smart.serial or report.serial in (None, smart.serial):
            return False
        is_asked_alike = smart.asked_as in (None, disk.smart_type) and not of_raid_member
        return self._bridged or (is_asked_alike and report.serial != disk.serial)

    def _judge(self, report: SmartReport, now_s: float, *, has_addresses: bool) -> None:
        """Act on what is new in a report."""
        smart, scrubber = self._smart, self._scrubber
        if has_addresses and not (smart.watch.has_baseline or scrubber.sleeper):
            # Old complaints are no error, and no reason to keep a sleeper up, but worth a look.
            scrubber.note_hints(self._offsets_of(report, report.error_lbas))
        is_first = not smart.watch.has_baseline
        changes = smart.watch.observe(report, now_s, scrubber.memory.watched_s)
        self._warn(changes)
        # Errors of long ago say nothing about the reads that have just failed.
        clean = report.knows_no_bad_sector or not (is_first or report.counts.get("pending_sectors"))
        asked_s, new_error = self.schedule.report_asked_s, changes.new_error
        scrubber.triage.note_report(asked_s, clean=clean, new_error=new_error)
        if changes.new_error:
            offsets_bytes = self._offsets_of(report, changes.lbas if has_addresses else ())
            if scrubber.note_smart_error(offsets_bytes, now_s, self._clock.week_s()):
                self._journal.note_smart_error(offsets_bytes)
            self._journal.save(Urgency.FINDING)

    def _watch_wear(self, report: SmartReport, now_s: float) -> None:
        before = last.crc_errors if (last := self._smart.whole_report) else None
        has_grown = before is not None and (report.crc_errors or 0) > before
        self._scrubber.note_wear(self._smart.age.hours, now_s, new_crc_errors=has_grown)

    def _watch_long_test(self, report: SmartReport) -> None:
        """An owner who has asked for long tests must learn that they do not come to their end."""
        results = (test.result for test in report.self_tests or () if test.kind == "long")
        is_wanted = (
            self._scrubber.policy.long_self_test_s and self._smart.long_self_test_s is not None
        )
        aborted = is_wanted and not report.self_test_running and next(results, None) == "aborted"
        self._journal.note_problem(_LONG_SELF_TEST, _ABORTED if aborted else None)

    def _warn(self, changes: SmartChanges) -> None:
        if changes.messages:
            self._smart.warnings = [*self._smart.warnings, *changes.messages][-_WARNINGS_MAX:]
            reason = "; ".join(changes.messages)
            self._journal.announce("smart", f"reports that {reason}", reason=reason)

    def _offsets_of(self, report: SmartReport, lbas: Iterable[int]) -> list[int]:
        """Turn the drive's addresses into offsets on the device that is read."""
        size_bytes, shown_bytes, _ = self._scrubber.memory.geometry
        sector_bytes = report.sector_bytes or shown_bytes  # a bridge may show larger sectors
        offsets_bytes = (lba * sector_bytes - self._disk.start_bytes for lba in lbas)
        return [at - at % shown_bytes for at in offsets_bytes if 0 <= at < size_bytes]

    def _remember(self, report: SmartReport, text: str) -> None:
        """Keep the report. The history takes one a day, and each in which a count has moved.

        The printout is also kept whenever the drive has logged something, as proof for a claim.
        """
        smart, unix_s = self._smart, self._clock.wall_s()
        before, last = smart.report, smart.whole_report
        if last and last.self_tests and report.self_tests is None and report.serial == last.serial:
            # Through a bridge, only some reports have the log.
            tests, failed = last.self_tests, last.failed_self_tests
            report = replace(report, self_tests=tests, failed_self_tests=failed)
        smart.report, smart.read_unix_s = SmartSummary.of(report, smart.age), unix_s
        smart.whole_report = report
        if last and report.healthy is None:  # a report that is silent on health clears nothing
            smart.whole_report = replace(report, healthy=last.healthy, alarms=last.alarms)
        moved = not before or _has_moved(before, report)
        is_noted = moved or abs(unix_s - (smart.noted_unix_s or 0)) >= DAY_S
        if is_noted:
            keys = (*_TREND_KEYS, "power_on_hours", "temperature_celsius")
            self._journal.remember("smart", {key: getattr(report, key) for key in keys})
            smart.noted_unix_s = unix_s
        kept = smart.whole_report
        if is_noted or any(getattr(last, k, None) != getattr(kept, k) for k in _EVIDENCE_KEYS):
            self._journal.remember("smartctl", {"text": text[:_TEXT_LENGTH_MAX]})

    def _self_test(self, now_s: float, *, working: bool) -> Question | None:
        """A self-test has no power check, so it starts only on the heels of a report."""
        report, self._just_reported = self._just_reported, None
        if not (report and working):
            return None
        last_s, last_long_s = self._smart.self_test_s, self._smart.long_self_test_s
        kind = due_self_test(self._scrubber.policy, now_s, last_s=last_s, last_long_s=last_long_s)
        has_turn = kind and self._host.may_self_test(self._disk.id, kind, now_s)
        return _SELF_TESTS[kind] if kind and has_turn else None


def _has_moved(before: SmartSummary, report: SmartReport) -> bool:
    """A count that was unknown and is now zero has not."""
    counts = (key for key in COUNTS if key not in report.misnamed)
    return before.healthy != report.healthy or any(
        (getattr(before, key) or 0) != (getattr(report, key) or 0) for key in counts
    )
