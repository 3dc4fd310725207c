"""The daemon's timeline under a wall clock that jumps, while it runs and while it is down."""

import time
from types import SimpleNamespace

import pytest

from scrubd.core.units import DAY_S, HOUR_S, YEAR_S
from scrubd.disk import clock as clock_module
from scrubd.disk.clock import Clock

JUMPS_S = [-30 * YEAR_S, -HOUR_S, HOUR_S, 30 * YEAR_S]


class Machine:
    def __init__(self):
        self.wall_s, self.boot_s, self.boot_id = 1.8e9, 5 * HOUR_S, "first"

    def wait(self, wait_s):
        self.wall_s += wait_s
        self.boot_s += wait_s

    def reboot(self, off_s):
        self.wall_s, self.boot_s, self.boot_id = self.wall_s + off_s, 20.0, self.boot_id + "+"


@pytest.fixture
def machine(monkeypatch):
    machine = Machine()
    clocks = SimpleNamespace(
        time=lambda: machine.wall_s,
        clock_gettime=lambda which: {time.CLOCK_BOOTTIME: machine.boot_s}[which],
        CLOCK_BOOTTIME=time.CLOCK_BOOTTIME,
        localtime=time.gmtime,
    )
    monkeypatch.setattr(clock_module, "time", clocks)
    monkeypatch.setattr(clock_module, "read_text", lambda path: machine.boot_id)
    return machine


@pytest.mark.parametrize("jump_s", JUMPS_S)
def test_a_jump_moves_the_dates_but_no_age(machine, jump_s):
    clock = Clock(None)
    read_s = clock.now_s()
    machine.wait(60)
    assert not clock.follow_wall()
    machine.wall_s += jump_s
    assert clock.follow_wall()
    assert not clock.follow_wall()
    assert clock.now_s() - read_s == 60
    assert clock.unix_s(read_s) == machine.wall_s - 60


@pytest.mark.parametrize("jump_s", JUMPS_S)
def test_a_jump_while_the_daemon_is_down_moves_no_age(machine, jump_s):
    mark = Clock(None).mark()
    machine.wait(60)
    machine.wall_s += jump_s
    clock = Clock(mark)
    assert clock.now_s() - mark.now_s == 60
    assert clock.unix_s(mark.now_s) == machine.wall_s - 60


@pytest.mark.parametrize(("off_s", "counted_s"), [(3 * DAY_S, 3 * DAY_S), (-30 * YEAR_S, 0)])
def test_across_a_reboot_the_wall_clock_counts_but_never_backward(machine, off_s, counted_s):
    mark = Clock(None).mark()
    machine.reboot(off_s)
    assert Clock(mark).now_s() - mark.now_s == counted_s


@pytest.mark.parametrize("behind_s", [3 * DAY_S, 30 * YEAR_S])
def test_time_switched_off_counts_when_the_clock_is_set_soon_after_boot(machine, behind_s):
    mark = Clock(None).mark()
    machine.reboot(3 * DAY_S - behind_s)
    clock = Clock(mark)
    machine.wait(60)
    machine.wall_s += behind_s
    clock.follow_wall()
    assert clock.now_s() - mark.now_s == 3 * DAY_S + 60
    assert clock.unix_s(mark.now_s) == mark.unix_s
    machine.wait(HOUR_S)
    machine.wall_s += YEAR_S
    clock.follow_wall()
    assert clock.now_s() - mark.now_s == 3 * DAY_S + 60 + HOUR_S


def test_with_its_mark_lost_the_timeline_does_not_go_back(machine):
    ahead_s = machine.wall_s + YEAR_S
    clock = Clock(None, not_before_s=ahead_s)
    assert (clock.now_s(), clock.unix_s(ahead_s)) == (ahead_s, machine.wall_s)


def test_the_week_begins_on_monday(machine):
    machine.wall_s = 4 * DAY_S + 2 * DAY_S + HOUR_S + 0.5  # 1970 began on a Thursday
    assert Clock.week_s() == 2 * DAY_S + HOUR_S + 0.5
