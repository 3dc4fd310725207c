"""The owner of a disk's state, with no threads, on a clock that the test holds."""

import copy

import pytest

from scrubd.core.codec import decode, encode
from scrubd.core.errors import ScrubdError
from scrubd.core.findings import Findings
from scrubd.core.ranges import Extent
from scrubd.core.reads import ReadResult
from scrubd.core.units import DAY_S, HOUR_S, MIB
from scrubd.disk.save_queue import Urgency
from scrubd.disk.state import RetiredError
from scrubd.linux.smart.parse import Power
from scrubd.policy.decisions import Read
from scrubd.policy.idle import Use
from scrubd.policy.smart.polling import Question
from scrubd.policy.smart.report import FailedSelfTest, SmartReport
from scrubd.reader.smart_poller import PollResult
from scrubd.store.records import DiskRecord
from tests.rigs.disk_state import HeldDisk

BAD = (5 * MIB + 512, 512)


def test_a_finding_is_saved_at_once_with_its_event_and_told_only_once():
    disk = HeldDisk(bad=[BAD]).run_until(lambda disk: disk.state.findings())
    assert Urgency.FINDING in disk.requests
    unsaved = disk.state.unsaved()
    assert [finding.extent for finding in unsaved.change.findings] == [Extent(BAD[0], sum(BAD))]
    assert [event.kind for event in unsaved.events] == ["unreadable"]
    disk.run_passes()
    disk.state.note_announced(unsaved, stored=True)
    assert disk.events() == ["pass"]


def test_history_waits_until_it_is_stored_but_events_do_not():
    disk = HeldDisk().run_passes()
    disk.state.note_announced(disk.state.unsaved(), stored=False)
    unsaved = disk.state.unsaved()
    assert (len(unsaved.change.history), unsaved.events) == (1, ())
    disk.state.note_announced(unsaved, stored=True)
    assert disk.state.unsaved().change.history == ()


def test_a_look_during_a_long_read_does_not_end_the_ride():
    disk = HeldDisk("sleeps: yes")
    disk.step(Use(read=True, touched=True))
    disk.now_s += 1
    read = disk.decide().decision
    disk.now_s += 45
    disk.state.snapshot()
    disk.state.check_conditions(stuck=False, booting=False, slow_too=True)
    disk.state.record(disk.lease, ReadResult(read.extent, *disk.hardware.read(read.extent, 0)))
    assert isinstance(disk.decide().decision, Read)


@pytest.mark.parametrize("later_s", [0, 45, HOUR_S, 400 * DAY_S])
def test_no_query_changes_anything(later_s):
    disk = HeldDisk("sleeps: yes", bad=[BAD])
    disk.step(Use(read=True, touched=True))
    disk.run_until(lambda disk: disk.state.findings())
    disk.state.pause(10)
    disk.now_s += later_s
    memory = disk.record.memory
    before = copy.deepcopy((encode(disk.record), memory.sleep))
    state = disk.state
    state.snapshot(), state.unsaved(), state.brief(), state.may_be_asleep(suspended=False)
    state.may_ask(disk.lease, Question.SENSOR)
    assert (encode(disk.record), memory.sleep) == before


def test_what_a_retired_worker_learns_does_not_count():
    disk = HeldDisk(bad=[(0, 512)])
    disk.step()
    disk.now_s += 1
    read, old = disk.decide().decision, disk.lease
    disk.state.end_lease()
    disk.lease = disk.state.grant_lease()
    with pytest.raises(RetiredError):
        disk.state.record(old, ReadResult(read.extent, *disk.hardware.read(read.extent, 0)))
    assert not disk.state.may_ask(old, Question.POWER)
    assert disk.run_passes().state.status().unreadable_bytes == 512


def test_a_read_that_drops_the_disk_counts_even_if_the_disk_is_detached_before_it_returns():
    disk, drops = HeldDisk("first_pass: 1ms"), 0
    while not disk.state.findings() and drops < 4:
        read = disk.decide().decision
        if isinstance(read, Read) and read.extent.start == 3 * MIB:
            drops += 1
            disk.state.end_lease(vanished=True)
            disk.lease = disk.state.grant_lease()
        else:
            disk.step()
    assert (drops, [finding.trap for finding in disk.state.findings()]) == (2, [True])


def report(disk, *lbas):
    tests = tuple(FailedSelfTest(number, lba) for number, lba in enumerate(lbas))
    said = SmartReport("ATA", healthy=True, failed_self_tests=tests)
    disk.step(answer=PollResult(Question.REPORT, Power.AWAKE, said))


@pytest.mark.parametrize(("named", "count"), [(BAD[0] // 512, 1), (9, 2), (10**12, 2)])
def test_an_error_that_smart_names_and_a_read_confirms_is_one_error(named, count):
    disk = HeldDisk(bad=[BAD])
    report(disk)
    report(disk, named)
    assert sum(disk.run_passes().state.status().errors_found.values()) == count


def test_a_segment_to_confirm_is_read_next_and_its_failure_is_followed_up():
    disk = HeldDisk().run_passes()
    disk.hardware.bad.add(Extent(BAD[0], sum(BAD)))
    disk.state.confirm(Extent(5 * MIB, 6 * MIB))
    assert disk.decide().decision.extent == Extent(5 * MIB, 6 * MIB)
    disk.run_until(lambda disk: disk.state.findings(), steps_max=200)


def test_a_segment_to_confirm_wakes_no_disk():
    disk = HeldDisk("sleeps: yes, wake_after: never")
    disk.step()
    disk.now_s += HOUR_S
    disk.state.confirm(Extent(0, MIB))
    assert disk.decide().decision.state == "asleep"


def test_a_failing_disk_is_read_again_only_when_it_is_named():
    disk = HeldDisk("give_up_after: 6", bad=[(n * MIB, 512) for n in range(8)])
    disk.run_until(lambda disk: disk.state.activity().state == "failing")
    disk.state.pause(None)
    assert disk.state.resume(even_if_failing=False) == (True, True)
    with pytest.raises(ScrubdError, match="is failing"):
        disk.state.hurry()
    assert disk.state.resume(even_if_failing=True) == (True, False)
    assert isinstance(disk.decide().decision, Read)


def test_a_condition_is_announced_once_each_time_that_it_begins():
    disk = HeldDisk()
    for stuck in (True, True, False, True):
        disk.state.check_conditions(stuck=stuck, booting=False, slow_too=False)
    assert disk.events() == ["stuck", "stuck"]


def test_trouble_is_tried_again_when_its_time_has_come_or_on_request():
    disk = HeldDisk()
    disk.state.note_trouble(disk.lease, "unusable", "it will not open", 10)
    disk.now_s += 4
    assert (disk.decide().decision.wait_s, disk.state.status().state) == (6, "unusable")
    disk.state.hurry()
    assert disk.state.retry_in_s() == 0


def test_what_is_saved_gives_the_same_status_after_a_restart():
    disk = HeldDisk(bad=[BAD]).run_passes()
    disk.state.acknowledge()
    change = disk.state.unsaved().change
    again = HeldDisk(record=decode(DiskRecord, change.record), findings=Findings(change.findings))
    again.now_s = disk.now_s
    keys = ("passes", "unreadable_bytes", "unacknowledged", "errors_found", "read_bytes")
    assert [encode(again.state.status())[key] for key in keys] == [change.status[k] for k in keys]
