"""How a verification ends, on a real `DiskState` with a simulated disk and clock."""

import pytest

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.reads import Outcome, ReadResult
from scrubd.core.units import MIB
from scrubd.store.records import VerifyRequest
from tests.rigs.disk_state import HeldDisk

REQUEST = VerifyRequest("token", "/dev/sdx")
SIZE_BYTES = 8 * MIB


def verified(disk, request=REQUEST):
    disk.state.begin_verification(request)
    return ended(disk)


def ended(disk):
    disk.run_until(lambda _: not disk.state.verifying)
    return disk.state.verification()[0]


def begun(disk, reads=3):
    disk.state.begin_verification(REQUEST)
    return disk.run_until(lambda _: disk.hardware.reads == reads)


def test_a_read_that_ends_the_old_pass_is_not_taken_for_the_fresh_one():
    disk = HeldDisk().run_until(lambda disk: disk.hardware.reads == 7)
    disk.now_s += 1e6
    last = disk.decide().decision.extent
    disk.state.begin_verification(REQUEST)
    disk.state.record(disk.lease, ReadResult(last, Outcome.OK, 0.01))
    assert (ended(disk).problem, disk.hardware.reads) == (None, 7 + 8)


def test_an_error_is_found_without_acceleration_and_is_seen_healed_the_next_time():
    disk = HeldDisk(bad=[(MIB, 512)])
    result = verified(disk)
    assert (result.problem, result.unreadable_bytes, result.health.level) == (None, 512, "watch")
    assert disk.state.status().phase == "after_error"
    disk.hardware.bad = RangeSet()
    assert verified(disk).unreadable_bytes == 0


def test_a_slow_place_at_the_very_end_is_in_the_verdict():
    disk = HeldDisk(slow=RangeSet.of([Extent(SIZE_BYTES - 512, SIZE_BYTES)]))
    assert verified(disk).weak_places == 1


def test_a_range_that_was_left_unread_makes_it_incomplete():
    result = verified(HeldDisk(other_errors=RangeSet.of([Extent(MIB, MIB + 512)])))
    assert (result.unread_bytes, "not the medium's" in result.problem) == (MIB, True)


def test_it_ends_when_scrubd_gives_up_on_the_disk_and_does_not_read_it_again():
    disk = HeldDisk("give_up_after: 10", bad=[(at * MIB, 512) for at in range(1, 8)])
    first, reads = verified(disk), disk.hardware.reads
    second = verified(disk, VerifyRequest("again", "/dev/sdx"))
    assert ("failing" in first.problem, first.health.level) == (True, "urgent")
    assert (second.problem, second.done_bytes, disk.hardware.reads) == (first.problem, 0, reads)


@pytest.mark.parametrize("returns", [True, False])
def test_a_disk_that_vanishes_is_waited_for_a_short_while(returns):
    disk = begun(HeldDisk())
    attached = disk.state.disk
    disk.state.end_lease()
    disk.state.detach(attached.policy, wanted=True)
    for away_s in (0, 10) if returns else (0, 10, 60):
        disk.now_s += away_s
        disk.state.follow_verification()
    disk.state.attach(attached)
    disk.lease = disk.state.grant_lease()
    result = ended(disk)
    assert result.done_bytes == (SIZE_BYTES if returns else 3 * MIB)
    assert result.problem is None if returns else "vanished" in result.problem


def test_a_drive_that_takes_its_place_in_a_dock_does_not_inherit_a_begun_read():
    disk = begun(HeldDisk())
    assert disk.state.leave_dock("OTHER", is_guest=False).verification is None
    assert "another drive" in ended(disk).problem


def test_a_hold_or_a_later_pause_makes_it_wait_but_closed_hours_do_not():
    disk = begun(HeldDisk("hours: ['Sun 01:00-02:00']"))
    assert disk.now_s < 1
    assert disk.decide(hold="md0 is rebuilding").decision.state == "held"
    disk.state.pause(None)
    assert disk.decide().decision.state == "paused"
    disk.state.resume(even_if_failing=False)
    assert (ended(disk).problem, disk.hardware.reads) == (None, 8)
