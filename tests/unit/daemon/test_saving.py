"""When saves are due, what a failed one costs, and how much of a flood is logged."""

import logging
import threading
from types import SimpleNamespace

import pytest

from scrubd.core.background import JobQueue
from scrubd.core.units import MIB
from scrubd.daemon.notify.hook import Hook
from scrubd.daemon.notify.outbox import Outbox
from scrubd.daemon.saver import Saver
from scrubd.disk.clock import Clock
from scrubd.disk.events import Event, EventLog
from scrubd.disk.save_queue import SaveQueue, Urgency
from scrubd.store.database import Store
from tests.rigs.disk_state import HeldClock, HeldDisk


@pytest.fixture
def queue():
    """A queue whose waits take no time, and move its clock instead."""
    queue = SaveQueue(clock := HeldClock())
    clock.held_s = 100.0
    queue._changed.wait = lambda wait_s: setattr(clock, "held_s", clock.held_s + wait_s)
    return queue


def save_times(queue, *urgencies):
    times_s = []
    for urgency in urgencies:
        queue.request(urgency, "A")
        assert queue.begin_save() == {"A"}
        queue.end_save()
        times_s.append(queue.began_s - 100)
    return times_s


def test_a_finding_is_saved_at_once_but_a_flood_shares_its_saves(queue):
    finding, now = Urgency.FINDING, Urgency.NOW
    assert save_times(queue, now, finding, finding, now, finding) == [0, 0, 2, 2, 4]


def test_progress_waits(queue):
    assert save_times(queue, Urgency.SOON, Urgency.SOON, Urgency.LATER) == [0, 5, 65]


def test_a_report_waits_for_the_findings_before_it_and_for_nothing_else():
    queue = SaveQueue(Clock(None))
    queue.request(Urgency.SOON, "A")
    assert queue.wait_until_saved(0)
    queue.begin_save()
    queue.request(Urgency.FINDING, "A")  # too late for the save that is under way
    queue.end_save()
    assert not queue.wait_until_saved(0)
    queue.begin_save()
    queue.end_save()
    assert queue.wait_until_saved(0)


def test_no_save_begins_after_the_last(queue):
    queue.request_last("A")
    assert queue.begin_save() == {"A"}
    queue.request(Urgency.NOW, "A")
    assert queue.begin_save() is None


def test_a_save_that_crashes_is_told_as_a_bug_and_loses_nothing(tmp_path, monkeypatch, caplog):
    disk = HeldDisk(bad=[(MIB, 512)]).run_passes()
    store, queue, outbox = Store(str(tmp_path)), SaveQueue(Clock(None)), Outbox({})
    outbox.configure([Hook(("true",))])
    registry = SimpleNamespace(
        known=[disk.state], flush_observers=lambda: None, stored_status=lambda state: None
    )
    saver = Saver(store, None, Clock(None), queue, registry, outbox)
    saver.start(after_save=lambda: None)
    with monkeypatch.context() as patch:
        patch.setattr(store, "save", lambda *arguments, **options: 1 / 0)
        queue.request(Urgency.NOW, "A")
        assert queue.wait_until_saved(60)
    assert saver.problem.startswith("bug in scrubd: ZeroDivisionError")
    assert "unreadable range found" in caplog.text
    queue.request_last()
    assert queue.wait_until_saved(60) and saver.problem is None
    stored = store.load()
    assert len(stored.disks[0].findings) == 1
    assert [event["event"] for event in stored.events["outbox"]] == ["unreadable", "pass"]


def test_a_flood_is_logged_in_a_few_lines_and_hides_no_other_disk(caplog):
    def finding(disk, number):
        return Event("unreadable", disk, "/dev/sdx", 0, "", {"offset_bytes": number})

    caplog.set_level(logging.INFO)
    log = EventLog()
    log.write([*(finding("A", number) for number in range(2000)), finding("B", 7)], 0)
    log.write([], 600)
    assert len(caplog.messages) == 43
    assert "disk=B" in caplog.messages[-2] and "count=1960" in caplog.messages[-1]


def test_jobs_run_in_order_and_one_that_hangs_holds_up_no_caller():
    jobs, done, may_end = JobQueue("test"), [], threading.Event()
    jobs.submit(may_end.wait)
    for number in range(100):
        jobs.submit(lambda number=number: done.append(number))
    assert (jobs.wait_until_done(0), len(jobs), done) == (False, 101, [])
    may_end.set()
    assert jobs.wait_until_done(60) and done == list(range(100))
