"""When a drive is asked about itself, and what is learnt of its sleep, on simulated time."""

import pytest

from scrubd.config.load import parse_config
from scrubd.core.codec import decode, encode
from scrubd.core.findings import Findings
from scrubd.core.reads import Geometry, Outcome, ReadResult
from scrubd.core.units import DAY_S, GIB, HOUR_S, MIB, MINUTE_S
from scrubd.policy.decisions import Drive, Facts, Read, Wait
from scrubd.policy.host import Host
from scrubd.policy.idle import Use
from scrubd.policy.memory import Memory
from scrubd.policy.scrubber import Scrubber
from scrubd.policy.smart.polling import PollSchedule, Question

HARD_DISK, FLASH = Drive("hdd", hard_disk=True), Drive("ssd", flash=True)
USB = Drive("usb", hard_disk=True, usb=True)
NEVER_S = 1e9
QUIET_S = 0.11  # a question waits until the disk has been unused for idle_wait


class Bench:
    """The worker's loop round a drive that stops `timer_s` after its last read or report."""

    def __init__(
        self, drive=HARD_DISK, policy="", *, timer_s=NEVER_S, size_bytes=8 * MIB, memory=None
    ):
        policy = parse_config(f"policy: {{{policy}}}".encode(), "test").policy
        memory = memory or Memory.new(Geometry(size_bytes, 512, 512), policy, 0)
        self.scrubber = Scrubber(drive, policy, memory, Findings(), Host())
        self.asking = PollSchedule(
            self.scrubber, 0, has_smart=True, can_ask_power=not drive.usb, has_sensor=True
        )
        self.now_s = self.active_s = 0.0
        self.timer_s, self.wakes = timer_s, 0
        self.says_awake = self.sensor_celsius = None
        self.log = {kind: [] for kind in ("read", *Question)}

    @property
    def spinning(self):
        return self.now_s - self.active_s < self.timer_s

    def use(self):
        self.active_s = self.now_s
        self.scrubber.note_use(Use(read=True, touched=True), self.now_s)

    def run(self, for_s):
        """Return when reads were made and questions asked meanwhile."""
        until_s, self.log = self.now_s + for_s, {kind: [] for kind in self.log}
        while self.now_s < until_s:
            wait_s = self.asking.next(self.now_s)
            if isinstance(wait_s, Question):
                self._answer(wait_s)
            elif isinstance(decision := self.scrubber.next(Facts(self.now_s)), Read):
                self._touch("read")
                self.now_s += 1
                self.scrubber.record(ReadResult(decision.extent, Outcome.OK, 0.1), self.now_s, 0)
            elif isinstance(decision, Wait):
                self.now_s = min(self.now_s + max(min(wait_s, decision.wait_s), 1e-3), until_s)
        return self.log

    def _touch(self, kind):
        self.log[kind].append(self.now_s)
        self.wakes += not self.spinning
        self.active_s = self.now_s

    def _answer(self, question):
        awake = self.spinning if self.says_awake is None else self.says_awake
        if question is Question.SENSOR:
            self._touch(question)
            self.asking.note_sensor(self.sensor_celsius, self.now_s)
        elif question is Question.REPORT and (awake or not self.asking.can_ask_power):
            self._touch(question)
            self.asking.note_report(self.asking.can_ask_power or None, self.now_s)
        else:
            self.log[question].append(self.now_s)
            if question is Question.POWER:
                self.asking.note_power(awake)
            else:
                self.asking.note_report(False, self.now_s)


def asleep(*arguments, **options):
    bench = Bench(*arguments, timer_s=20 * MINUTE_S, **options)
    bench.active_s = -DAY_S
    return bench


def test_a_hard_disk_that_still_spins_after_six_silent_hours_is_no_sleeper_and_that_is_stored():
    bench = Bench()
    log = bench.run(6 * HOUR_S)
    assert bench.scrubber.sleeper and max(log["read"] + log[Question.REPORT]) < MINUTE_S
    assert len(bench.run(MINUTE_S)[Question.POWER]) == 1
    restarted = Bench(memory=decode(Memory, encode(bench.scrubber.memory)))
    assert not restarted.scrubber.sleeper
    assert len(bench.run(DAY_S)[Question.REPORT]) >= 48


def test_a_disk_with_a_timer_gets_one_power_check_and_stays_a_sleeper():
    bench = Bench(timer_s=5.5 * HOUR_S)
    assert len(bench.run(30 * DAY_S)[Question.POWER]) == 1
    assert bench.scrubber.sleeper and bench.wakes == 0


@pytest.mark.parametrize("event", ["use", "resume"])
def test_use_or_a_suspend_of_the_host_starts_the_six_hours_anew(event):
    bench = Bench()
    bench.run(5 * HOUR_S)
    if event == "use":
        bench.use()
    else:
        bench.asking.watched_since_s = bench.now_s
    assert bench.run(5.9 * HOUR_S)[Question.POWER] == []
    bench.run(HOUR_S)
    assert not bench.scrubber.sleeper


def test_a_spin_up_while_the_power_check_is_under_way_proves_nothing():
    bench = Bench()
    bench.run(6 * HOUR_S)
    bench.now_s += MINUTE_S
    assert bench.asking.next(bench.now_s) is Question.POWER
    bench.use()
    bench.asking.note_power(True)
    assert bench.scrubber.sleeper


def test_a_disk_that_is_given_a_timer_is_a_sleeper_again_from_when_it_is_seen_in_standby():
    bench = Bench()
    bench.run(DAY_S)
    assert not bench.scrubber.sleeper
    bench.timer_s = 20 * MINUTE_S
    bench.run(HOUR_S)
    assert bench.scrubber.sleeper
    assert bench.run(30 * DAY_S)["read"] == [] and bench.wakes == 0


def test_an_explicit_sleeps_holds_whatever_is_seen():
    spinning = Bench(policy="sleeps: yes")
    assert spinning.run(DAY_S)[Question.POWER] == [] and spinning.scrubber.sleeper
    assert asleep(policy="sleeps: no").run(MINUTE_S)["read"]


def test_flash_that_reports_standby_is_read_all_the_same_and_then_asked_again():
    bench = asleep(FLASH)
    log = bench.run(MINUTE_S)
    assert log["read"] and len(log[Question.REPORT]) == 2 and not bench.scrubber.sleeper


def test_a_usb_disk_is_asked_nothing_until_it_is_used_and_its_ride_waits_for_no_answer():
    bench = asleep(USB)
    assert not any(bench.run(30 * DAY_S).values())
    bench.use()
    assert bench.asking.next(bench.now_s + QUIET_S) is Question.REPORT
    assert bench.asking.hold_reads_s(bench.now_s + QUIET_S) == 0


def test_a_ride_refreshes_smart_though_the_check_at_start_up_was_a_moment_ago():
    bench = asleep()
    bench.run(MINUTE_S)
    bench.use()
    assert bench.run(HOUR_S)[Question.REPORT] == pytest.approx([MINUTE_S], abs=QUIET_S)
    assert bench.wakes == 0


def test_a_disk_that_is_always_in_use_is_polled_as_often_as_smart_every_says():
    bench, reports = Bench(), []
    for _ in range(10 * 60):
        bench.use()
        reports += bench.run(MINUTE_S)[Question.REPORT]
    assert len(reports) == 20


@pytest.mark.parametrize("policy", ["sleeps: yes", "sleeps: auto"])
def test_a_check_that_always_says_standby_does_not_cut_a_ride_short(policy):
    bench = asleep(policy=f"{policy}, smart_every: 1s, linger: 20s", size_bytes=GIB)
    bench.says_awake = False
    assert bench.run(100)["read"] == []
    bench.use()
    log = bench.run(100)
    assert 19 <= len(log["read"]) <= 20 and max(log[Question.REPORT]) < 120


def test_a_disk_that_is_seen_to_stop_in_mid_ride_is_left_alone():
    bench = Bench(policy="smart_every: 10s", size_bytes=GIB)
    assert bench.run(30)["read"]
    bench.says_awake = False
    assert len(bench.run(HOUR_S)["read"]) <= 10


def test_a_drive_that_cannot_tell_its_power_is_a_sleeper_that_is_asked_only_in_use():
    bench = asleep(Drive("loop"))
    for bench.now_s in range(3):
        assert bench.asking.next(bench.now_s) is Question.REPORT
        assert bench.asking.hold_reads_s(bench.now_s + 1)
        bench.asking.note_no_power_state(bench.now_s)
    assert not any(bench.run(DAY_S).values())
    bench.use()
    assert bench.run(DAY_S)[Question.REPORT] and bench.wakes == 0


@pytest.mark.parametrize("drive", [HARD_DISK, Drive("loop")])
def test_a_power_check_that_fails_now_and_then_teaches_nothing(drive):
    bench = Bench(drive)
    assert bench.asking.next(0) is Question.REPORT
    bench.asking.note_no_power_state(0)
    for _ in range(5):
        bench.run(DAY_S)
        assert not bench.scrubber.sleeper
        bench.asking.note_no_power_state(bench.now_s)
        assert bench.asking.can_ask_power and not bench.scrubber.sleeper


def test_a_question_that_waited_until_the_ride_was_over_is_dropped():
    bench = asleep(USB, "linger: 5s")
    bench.use()
    question = bench.asking.next(0)
    assert bench.asking.still_safe(question, 3) and not bench.asking.still_safe(question, 6)


@pytest.mark.parametrize(("celsius", "reports", "sensings"), [(None, 4, 1), (40, 1, 35)])
def test_long_reading_is_watched_by_the_sensor_or_else_by_reports(celsius, reports, sensings):
    bench = Bench(policy="sleeps: yes", size_bytes=GIB)
    bench.sensor_celsius = celsius
    log = bench.run(DAY_S)
    assert len(log["read"]) == 1024
    assert (len(log[Question.REPORT]), len(log[Question.SENSOR])) == (reports, sensings)


def test_a_hot_disk_is_watched_until_it_cools():
    bench = Bench(policy="sleeps: no, first_pass: 1m", size_bytes=GIB)
    bench.sensor_celsius = 60
    assert len(bench.run(HOUR_S)["read"]) == 1
    bench.sensor_celsius = 52
    assert bench.run(31)["read"]


def test_a_first_report_that_was_dropped_is_asked_for_at_the_next_use():
    bench = asleep(USB, "linger: 5s")
    for bench.now_s in (0, 60):
        bench.use()
        assert bench.asking.next(bench.now_s + QUIET_S) is Question.REPORT
