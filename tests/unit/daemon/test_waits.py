"""What a verification waits for has a limit and a reason, and a hang holds up no other disk."""

import os
import subprocess
import threading
from dataclasses import replace
from types import SimpleNamespace

import pytest

from scrubd.config.settings import Config
from scrubd.core.background import JobQueue
from scrubd.core.ranges import Extent
from scrubd.core.reads import ReadResult
from scrubd.core.sites import Fingerprint
from scrubd.core.units import MIB
from scrubd.daemon import comparer, locator
from scrubd.daemon.registry import Registry
from scrubd.disk.sorting import SortJob
from scrubd.disk.verdict import verdict_of
from scrubd.linux.programs import process_name
from scrubd.linux.tools import ToolTimeout
from scrubd.policy.decisions import Changes, Read
from scrubd.policy.differences import Differences
from scrubd.store.records import StoredDisk, VerifyRequest
from tests.rigs.disk_state import HeldDisk
from tests.rigs.wait import wait_until
from tests.unit.daemon.test_being_told import location

REQUEST = VerifyRequest("token", "/dev/sdx")


def read_through(disk, request=REQUEST):
    disk.state.begin_verification(request)
    return disk.run_until(lambda _: disk.state.awaits_verdict)


def registry_of(disk, *stored):
    """The test stands in for the disk's worker."""
    registry = Registry(list(stored), Config(), disk.clock, disk)
    registry.states = registry.states or [disk.state]
    return registry


@pytest.fixture
def command():
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process:
        yield process


def kill(process):
    """It stays a zombie, as under a shell that has hung up."""
    process.kill()
    os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)


def paused_and_begun(asker):
    disk = HeldDisk("sleeps: yes")
    disk.state.pause(None)
    disk.state.begin_verification(replace(REQUEST, asker=asker))
    return disk.run_until(lambda _: disk.hardware.reads == 3)


def test_a_verification_ends_with_its_command(command):
    disk = paused_and_begun(process_name(command.pid))
    (registry := registry_of(disk)).tick()
    assert disk.state.verifying
    kill(command)
    registry.tick()
    assert disk.state.verification()[0].problem == "it was interrupted"
    assert disk.decide().decision.state == "paused"


@pytest.mark.parametrize("asker", ["alive", "killed", "unknown", "from before a reboot"])
def test_a_new_daemon_goes_on_only_for_a_command_that_still_waits(command, asker):
    name = process_name(command.pid)
    disk = paused_and_begun({"unknown": None, "from before a reboot": name + "0"}.get(asker, name))
    if asker == "killed":
        kill(command)
    registry_of(disk, StoredDisk(disk.record, {}, []))
    again = HeldDisk("sleeps: yes", record=disk.record)
    assert isinstance(again.decide().decision, Read) == (asker == "alive")


def test_a_read_that_has_not_returned_for_a_minute_is_announced():
    disk, worker = HeldDisk(), SimpleNamespace(watch_for_spinup=lambda: None)
    registry = registry_of(disk)
    registry._workers = {"A": worker}
    for waiting_s, events in ((59, []), (61, ["stuck"])):
        worker.waiting_s = waiting_s
        registry.tick()
        assert disk.events() == events
    assert disk.state.status().state == "stuck"


def test_a_state_disk_that_hangs_is_named_and_then_given_up():
    disk, answers = read_through(HeldDisk("signatures: on")), threading.Event()
    registry = registry_of(disk)
    registry._tables["A"].submit(answers.wait)
    disk.step(hold=None)
    disk.now_s += 20
    status = disk.state.status()
    assert (status.state, "state_dir" in status.reason) == ("held", True)

    def has_ended():
        disk.now_s += 10
        registry.tick()
        return not disk.state.verifying

    wait_until(has_ended)
    answers.set()
    result, _ = disk.state.verification()
    assert disk.now_s < 600 and verdict_of(result.checks) == "incomplete"
    assert "state_dir does not answer" in result.checks[-1].text


def test_a_job_that_computes_does_not_count_as_hanging():
    jobs, done, rounds = JobQueue("test"), threading.Event(), [0]

    def compute():
        while not done.is_set():
            rounds[0] += 1

    jobs.submit(compute)
    try:
        jobs.stalled_s(0)
        wait_until(lambda: rounds[0] and jobs.stalled_s(0) == 0)
        seen = rounds[0]
        wait_until(lambda: rounds[0] > seen + 500_000)
        assert jobs.stalled_s(1000) == 0
    finally:
        done.set()


def test_reads_that_find_the_tables_queue_full_keep_no_verification_waiting(tmp_path, monkeypatch):
    """The queue is full during the pass, and again while what it missed is read once more."""
    monkeypatch.setattr(comparer, "_JOBS_MAX", 2)
    disk = HeldDisk("signatures: on")
    jobs = type("Jobs", (list,), {"submit": list.append})()
    monkeypatch.setattr(comparer, "_OPENING_S_MAX", 0)
    observer = comparer.Comparer(disk.state, disk.state.disk, disk.clock, str(tmp_path), jobs)
    disk.state.begin_verification(REQUEST)
    observer.resume()
    for _ in range(100):
        decision = disk.decide().decision
        if isinstance(decision, Read):
            outcome = disk.hardware.read(decision.extent, disk.now_s)
            result = ReadResult(decision.extent, *outcome)._replace(data=memoryview(bytes(MIB)))
            observer.observe(result)
            decision = disk.state.record(disk.lease, result)
        elif not isinstance(decision, Changes):
            while jobs:
                jobs.pop(0)()
        if isinstance(decision, Changes):
            observer.note_changes(decision)
    result, _ = disk.state.verification()
    assert result.ended_at and verdict_of(result.checks) == "incomplete"
    assert "was not compared" in result.differences.problem


def test_a_verification_outlasts_a_change_of_worker_before_the_verdicts_are_in():
    disk = read_through(HeldDisk("signatures: on"))
    disk.state.comparison.note_sorting(SortJob(Differences(MIB, []), print), None, confirming=False)
    disk.state.comparison.note_pass_verified(1.0, REQUEST.token)
    disk.state.comparison.drop_sorting()
    disk.state.follow_verification()
    assert disk.state.verifying
    disk.state.comparison.note_pass_verified(1.0, REQUEST.token)
    disk.state.follow_verification()
    assert not disk.state.verifying


@pytest.fixture
def searches(monkeypatch):
    """Two damaged disks. The search of the first hangs, and outlives its time limit and SIGKILL."""
    disks = [HeldDisk(bad=[(MIB, 512)]).run_passes() for _ in range(2)]
    disks[1].state.id = "B"
    disks[1].state.attach(replace(disks[1].state.disk, id="B", path="/dev/sdy"))
    timed_out, gone, asked = threading.Event(), threading.Event(), []

    def child(task, reached, *_, **__):
        asked.append(reached[0].id)
        if reached[0].id == "B":
            return [[location("file", "the photo")]]
        timed_out.wait()
        error = ToolTimeout("it did not finish")
        error.gone = gone
        raise error

    monkeypatch.setattr(locator, "ask_child", child)
    monkeypatch.setattr("scrubd.daemon.children._TURN_S", 0.01)
    monkeypatch.setattr("scrubd.stack.reach.disks_read", lambda *_: set())
    registry = SimpleNamespace(shown=[d.state for d in disks], work_for_locator=threading.Event())
    searcher = locator.Locator(registry, Config, disks[0].clock, temporary=False)
    yield SimpleNamespace(disks=disks, look=searcher._look_after, timed_out=timed_out, asked=asked)
    timed_out.set()
    gone.set()


def test_a_search_that_hangs_holds_up_no_other_disk(searches):
    first, second = (disk.state for disk in searches.disks)
    for state in (first, first, second):
        searches.look(state)
    wait_until(lambda: second.findings()[0].locations)
    assert sorted(searches.asked) == ["A", "B"]


def test_a_verification_tells_of_a_long_search_and_does_not_wait_for_a_hung_one(searches):
    disk = searches.disks[0]
    searches.look(disk.state)
    disk.state.damage.note_corrupt(Fingerprint(Extent(0, MIB), 1), Extent(0, MIB), anew=False)
    read_through(disk).step(hold=None)
    disk.run_until(lambda _: disk.state.activity().state == "resting").now_s += 20
    assert "search for the files" in disk.state.status().reason
    searches.timed_out.set()
    wait_until(
        lambda: searches.look(disk.state) or "hangs" in str(disk.state.comparison.sorting.obstacle)
    )
    disk.state.follow_verification()
    assert (disk.state.verifying, searches.asked) == (None, ["A"])
