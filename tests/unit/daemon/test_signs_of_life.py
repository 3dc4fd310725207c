"""When the heartbeat and the summary are sent, on a held clock, and what the summary says."""

import threading
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from scrubd.config.load import parse_config
from scrubd.config.settings import Policy
from scrubd.core.codec import decode, encode
from scrubd.core.units import DAY_S
from scrubd.daemon.notify import signs_of_life, urls
from scrubd.daemon.notify.summary import summary_of
from scrubd.daemon.recovery import SignsRecord
from scrubd.policy.decisions import STATES
from scrubd.policy.health.verdict import Health
from scrubd.policy.signs_of_life import Rhythm, is_working
from scrubd.status import ProtectionStatus, Unacknowledged
from tests.rigs.disk_state import HeldDisk

PING = "heartbeat: http://127.0.0.1:1/a"
NOTIFY = "notify: json://127.0.0.1:1/a"
STATUS = HeldDisk().state.status()


def test_one_disk_that_can_be_read_is_enough_whatever_it_waits_for():
    dead = {state for state in STATES if not is_working([(state, False)])}
    assert dead == {"unusable", "stuck", "failing", "missing"}
    assert not is_working((state, False) for state in dead)
    assert is_working([("stuck", False), ("asleep", False)])


def test_an_unplugged_disk_is_no_fault_but_hides_none():
    assert is_working([("missing", True)])
    assert not is_working([("missing", True), ("unusable", False)])
    assert not is_working([("stuck", True)]) and not is_working([])


def test_a_failure_is_tried_again_ever_later_but_within_the_period():
    rhythm, waits_s = Rhythm(), []
    for _ in range(8):
        rhythm = rhythm.after_failure(0)
        waits_s.append(next(s for s in range(1000) if rhythm.is_due(s, 300)))
    assert waits_s == [5, 10, 20, 40, 80, 160, 300, 300]


class Lives:
    """One daemon after another on one disk. A child's request is noted, with its time."""

    def __init__(self):
        self.disk, self.record, self.sent, self.failing = HeldDisk(), SignsRecord(), [], set()
        self.registry = SimpleNamespace(
            shown=[self.disk.state],
            is_booting=False,
            warnings=(),
            snapshots=lambda states: [state.snapshot() for state in states],
        )

    def child(self, module, request):
        if request["url"] in self.failing:
            return "it is down"
        self.sent.append((self.disk.now_s, request["url"][-1]))
        return None

    def start(self, config):
        self.record = decode(SignsRecord, encode(self.record))
        parts = self.record, self.registry, self.disk.clock, self.disk, lambda: False
        self.signs = signs_of_life.SignsOfLife(*parts)
        self.reload(config)

    def reload(self, config):
        self.signs.configure(parse_config(config.encode(), "/etc/test.yaml"))

    def ticks(self, *times_s):
        """Return the times at which something was sent."""
        self.sent.clear()
        for self.disk.now_s in times_s:
            self.signs.tick()
            for errand in self.signs._errands():
                assert errand.jobs.wait_until_done(60)
        return [time_s for time_s, _ in self.sent]

    def days(self, *days):
        return [time_s / DAY_S for time_s in self.ticks(*(day * DAY_S for day in days))]


@pytest.fixture
def lives(monkeypatch):
    lives = Lives()
    for module in (signs_of_life, urls):
        monkeypatch.setattr(module, "ask_child", lambda *asked: lives.child(*asked))
    return lives


def test_the_pings_stop_while_the_only_disk_is_stuck(lives):
    lives.start(PING)
    assert lives.ticks(0, 299, 300, 301) == [0, 300]
    lives.disk.state.check_conditions(stuck=True, booting=False, slow_too=True)
    assert lives.ticks(600, 900) == []
    lives.reload(PING)
    assert lives.ticks(901) == []
    lives.disk.state.check_conditions(stuck=False, booting=False, slow_too=True)
    assert lives.ticks(902, 903) == [902]
    lives.reload("heartbeat: off")
    assert lives.ticks(2000) == []


def test_with_no_disk_only_the_start_is_told(lives):
    lives.registry.shown = []
    lives.start(PING)
    assert lives.ticks(0, 300, 600) == [0]


@pytest.mark.parametrize(("usb", "times_s"), [(True, [0, 300]), (False, [0])])
def test_a_disk_may_be_away_only_if_it_is_on_usb(lives, usb, times_s):
    lives.disk.record.usb = usb
    lives.disk.state.detach(Policy(), wanted=True, name=None)
    lives.start(PING)
    assert lives.ticks(0, 300) == times_s


def test_a_daemon_that_keeps_crashing_falls_silent_until_it_stays_up(lives):
    def pings_of_a_run(now_s):
        lives.start(PING)
        return len(lives.ticks(now_s))

    assert [pings_of_a_run(now_s) for now_s in range(5)] == [1, 1, 1, 0, 0]
    assert lives.ticks(400) == [400]
    for now_s in range(401, 406):
        assert pings_of_a_run(now_s) == 1
        lives.signs.stop(0, as_asked=True)


def test_a_receiver_that_hangs_gets_one_ping_and_holds_up_no_tick(lives):
    calls, let_go = [], threading.Event()
    lives.child = lambda *asked: calls.append(asked) or (None if let_go.wait(60) else "held up")
    lives.start(PING)
    for lives.disk.now_s in (0, 300, 600):
        lives.signs.tick()
    let_go.set()
    lives.ticks(0)
    assert len(calls) == 1 and lives.signs.problems() == []


def test_a_summary_comes_once_in_each_period_through_restarts_and_downtime(lives):
    sent = []
    for day in (*range(16), 60, 61, 66, 67):
        lives.start(NOTIFY)
        sent += lives.days(day, day + 0.5)
    assert sent == [7, 14, 60, 67]


def test_a_receiver_that_was_down_gets_one_summary_and_costs_the_other_none(lives):
    lives.failing = {"json://127.0.0.1:1/b"}
    lives.start("notify: [json://127.0.0.1:1/a, json://127.0.0.1:1/b]")
    assert lives.days(7, 8, 14, 15) == [7, 14]
    assert lives.signs.problems() == [("the summary to notify URL 2 (json://...)", "it is down")]
    lives.failing = set()
    assert (lives.days(16, 17), lives.sent[0][1]) == ([16], "b")
    assert lives.signs.faults() == {"summary": False}


def test_a_new_url_or_an_unreadable_file_does_not_put_the_summary_off(lives, tmp_path):
    lives.start(NOTIFY)
    lives.days(3)
    lives.reload(f"notify: {tmp_path}/absent")
    lives.start("notify: json://127.0.0.1:1/c")
    assert lives.days(6, 7) == [7]
    lives.reload(f"{NOTIFY}\nsummary_every: off")
    assert lives.days(30) == []


def test_a_summary_waits_for_the_disks_of_a_host_that_boots(lives):
    lives.start(NOTIFY)
    lives.registry.is_booting = True
    assert lives.days(8) == []
    lives.registry.is_booting = False
    assert lives.days(8.5) == [8.5]


def test_a_summary_dated_in_the_future_silences_no_more_than_a_period(lives):
    lives.record.summarised_s = {"any": 1000 * DAY_S}
    lives.start(NOTIFY)
    assert lives.days(6, 7) == [7]


def disk(name, days=3, **fields):
    read_at = time.time() - days * DAY_S
    read = {"passes": 1, "last_pass_at": read_at, "oldest_read_at": read_at}
    return replace(STATUS, name=name, serial="S", **read | fields)


def test_the_summary_gives_each_disks_health_last_read_and_protection():
    covered = ProtectionStatus(signed_share=1, parity_share=0.9999)
    told = summary_of([disk("a", protection=covered), disk("b", 9)], "nas", has_fault=False)
    assert told[:2] == ("success", "Summary from scrubd on nas: no errors")
    assert told.body.splitlines() == [
        "Every sector was checked within the last 9 days.",
        "b (S): health ok, read in full 9 days ago, not protected.",
        "a (S): health ok, read in full 3 days ago, signatures 100%, parity 99.9%.",
    ]


def test_the_summary_calls_nothing_good_that_is_not():
    unread = summary_of([STATUS], "nas", has_fault=False)
    assert unread.severity == "info" and "not yet read in full" in unread.body
    dead = summary_of([disk("a", state="unusable", failed_reads=9)], "nas", has_fault=False)
    assert dead.body.startswith("a (S) cannot be read; health unknown, read in full 3 days ago.")
    assert summary_of([], "nas", has_fault=False).severity == "warning"
    assert "itself needs attention" in summary_of([disk("a")], "nas", has_fault=True).title


def test_of_a_hundred_disks_the_worst_are_named_and_all_are_counted():
    covered = ProtectionStatus(signed_share=1, parity_share=0.9)
    disks = [disk(f"bay {n}" * 9, 20, protection=covered) for n in range(58)]
    disks += [disk(f"old {n}", health=Health("replace")) for n in range(40)]
    disks += [disk("gone", state="missing"), disk("bad", unacknowledged=Unacknowledged(1))]
    told = summary_of(disks, "nas", has_fault=True)
    assert told[:2] == ("failure", "Summary from scrubd on nas: 42 of 100 disks need attention")
    named = [line for line in told.body.splitlines() if "(S)" in line]
    assert len(told.body) <= 900 and named[0].startswith("bad (S) has unreadable data; health ok")
    rest = 100 - len(named)
    assert (
        f"{rest} more disks: health ok for 58, replace for {rest - 59}, unknown for 1." in told.body
    )
    assert f"Of these, {42 - len(named)} need attention." in told.body
    assert f"Read in full: {rest} of them, the earliest 20 days ago." in told.body
    assert "With parity: 58 of them, each at least 90%." in told.body
