"""Standby timers that scrubd does not know of at first, and a disk that is to be left in peace."""

import pytest

from scrubd.core.reads import Outcome, ReadResult
from scrubd.core.units import DAY_S, GIB, HOUR_S, MIB, MINUTE_S
from scrubd.policy.decisions import Drive, Facts, Read
from scrubd.policy.smart.polling import Question
from tests.rigs.simulation import Simulation, hardware, policy_of
from tests.unit.policy.test_polling import Bench, asleep


def test_a_timer_that_is_set_later_gets_to_run_out_although_polls_would_restart_it():
    bench = Bench()
    bench.run(DAY_S)
    bench.timer_s = HOUR_S
    bench.run(7 * DAY_S)
    assert bench.scrubber.sleeper and not bench.spinning and bench.wakes == 0


def test_a_disk_without_a_timer_is_left_alone_for_six_hours_a_week_and_says_why():
    bench, reasons = Bench(), []
    bench.run(DAY_S)
    for _ in range(14 * 24):
        bench.run(HOUR_S)
        if bench.scrubber.sleeper:
            reasons.append(bench.scrubber.next(Facts(bench.now_s)).reason)
    assert 10 <= len(reasons) <= 14 and "standby timer" in reasons[2]


def ride(bench, *, stopped_after_s, spinup_s=6):
    """Return how long the reads went on. A timer that does not see them stops the disk."""
    bench.use()
    bench.now_s += 1
    began_s, stop_s = bench.now_s, bench.now_s + stopped_after_s
    while (move := bench.scrubber.next(Facts(bench.now_s))).reason.startswith(("read", "retry")):
        assert isinstance(move, Read)
        took_s, stop_s = (spinup_s, DAY_S * 999) if bench.now_s >= stop_s else (0.1, stop_s)
        bench.now_s += took_s
        bench.scrubber.record(ReadResult(move.extent, Outcome.OK, took_s), bench.now_s, 0)
    return bench.now_s - began_s, move.reason


def test_a_ride_ends_when_hd_idle_stops_the_disk_and_later_ones_end_before_it_does():
    bench = asleep(size_bytes=100 * GIB)
    bench.run(DAY_S)
    took_s, _ = ride(bench, stopped_after_s=2 * MINUTE_S)
    assert 120 < took_s < 140
    bench.timer_s = 999 * DAY_S  # hd-idle believes that it sleeps
    bench.run(DAY_S)
    assert bench.scrubber.sleeper
    took_s, reason = ride(bench, stopped_after_s=2 * MINUTE_S)
    assert 80 < took_s < 100 and "hd-idle" in reason


def test_a_read_that_waited_for_someone_elses_is_no_spin_up():
    bench = Bench()
    sleep = bench.scrubber.memory.sleep
    bench.use()
    sleep.note_own_read(99)
    sleep.note_read_time(6, 106)
    assert sleep.stop
    bench.now_s = 106
    bench.use()
    assert not sleep.stop


@pytest.mark.parametrize("failing", [False, True])
def test_a_paused_disk_is_asked_nothing_until_the_pause_ends(failing):
    bench = Bench(policy="sleeps: no")
    bench.run(HOUR_S)
    bench.scrubber.memory.failing = failing
    bench.scrubber.pause(bench.now_s + DAY_S)
    assert not bench.asking.still_safe(Question.REPORT, bench.now_s)
    assert not any(bench.run(DAY_S - 1).values())
    assert bench.run(MINUTE_S)[Question.REPORT]


def test_a_paused_disk_in_a_dock_is_asked_once_which_drive_it_is():
    bench = Bench(policy="sleeps: no")
    bench.asking.must_identify = True
    bench.scrubber.pause(None)
    assert len(bench.run(DAY_S)[Question.REPORT]) == 1


def test_the_weekly_silence_does_not_cut_short_a_pass_that_is_slower_than_wake_after():
    policy = policy_of("rate: {normal: 365d}, first_pass: 1ms")
    simulation = Simulation(hardware(64 * MIB), policy, Drive("d", hard_disk=True))
    sleep = simulation.memory.sleep
    sleep.note_no_timer(0)
    simulation.run_for(300 * DAY_S)
    sleep.expire_proof(simulation.now_s)
    assert simulation.scrubber.sleeper
    read_bytes = simulation.read_bytes
    simulation.watch_age()
    simulation.run_for(6 * HOUR_S)
    assert (simulation.read_bytes, simulation.ever_overdue) == (read_bytes, False)
    assert simulation.run_for(400 * DAY_S).passes.completed > 1  # if the test never ends


@pytest.mark.parametrize("disturbed", [False, True])
def test_a_stall_of_the_daemon_is_not_blamed_on_a_timer(disturbed):
    bench = asleep(size_bytes=100 * GIB)
    bench.use()
    for took_s in [0.1] * 200 + [6]:
        bench.now_s += 0.1
        read = bench.scrubber.next(Facts(bench.now_s))
        bench.now_s += took_s
        result = ReadResult(read.extent, Outcome.OK, took_s, disturbed=disturbed)
        bench.scrubber.record(result, bench.now_s, 0)
    assert bool(bench.scrubber.memory.sleep.stop) != disturbed
