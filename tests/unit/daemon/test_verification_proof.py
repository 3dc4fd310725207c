"""What happens during a verification, and what that leaves of its verdict."""

from dataclasses import replace

import pytest

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.reads import Geometry
from scrubd.core.units import MIB
from tests.rigs.disk_state import HeldDisk
from tests.unit.daemon.test_verification import REQUEST, SIZE_BYTES, begun, ended, verified
from tests.unit.test_verdict import UNEXPLAINED, UNREAD, open_checks, text_of


def resize(disk, size_bytes):
    disk.hardware.geometry = geometry = Geometry(size_bytes, 512, 512)
    disk.state.note_opened(disk.lease, geometry, retried=False)


def replug(disk):
    attached = disk.state.disk
    disk.state.end_lease()
    disk.state.detach(attached.policy, wanted=True)
    disk.state.follow_verification()
    disk.state.attach(attached)
    disk.lease = disk.state.grant_lease()


def read_through(policy=""):
    return begun(HeldDisk(policy)).run_until(lambda disk: disk.record.verification.read_through)


@pytest.mark.parametrize("at_read", [1, 4, 8])
def test_one_outage_of_the_link_is_noted_and_passes(at_read):
    disk = HeldDisk().run_passes()
    disk.state.begin_verification(REQUEST)
    first = disk.hardware.reads + at_read
    disk.hardware.down_for_reads = range(first, first + 12)
    result = ended(disk)
    assert (open_checks(result), "one outage" in text_of(result, "drive")) == ({}, True)


@pytest.mark.parametrize("share", [0.03, 0.2])
def test_reads_that_fail_at_random_never_pass(share):
    disk = HeldDisk(size_bytes=200 * MIB, cable_share=lambda extent: share)
    assert open_checks(verified(disk))["drive"] == "failed"


def test_errors_that_are_not_the_mediums_leave_the_drive_unjudged():
    result = verified(HeldDisk(other_errors=RangeSet.of([Extent(MIB, MIB + 512)])))
    assert open_checks(result) == UNREAD


def test_a_disk_that_shrinks_while_it_is_read_does_not_pass_until_the_next_time():
    resize(disk := begun(HeldDisk()), SIZE_BYTES // 2)
    assert open_checks(ended(disk)) == {"size": "not shown", "data": "not shown"}
    assert open_checks(verified(disk)) == {}


def test_a_disk_that_grows_passes_only_if_it_is_then_read_again():
    resize(disk := begun(HeldDisk()), 2 * SIZE_BYTES)
    assert (open_checks(ended(disk)), disk.hardware.reads) == ({}, 3 + 16)
    resize(disk := read_through(), 2 * SIZE_BYTES)
    result = ended(disk)
    assert (open_checks(result)["size"], result.done_bytes) == ("not shown", SIZE_BYTES)


def test_a_finding_past_the_end_stops_counting_against_the_data_once_it_is_acknowledged():
    verified(disk := HeldDisk(bad=[(7 * MIB, 512)]))
    resize(disk, 6 * MIB)
    assert open_checks(verified(disk)) == {"data": "not shown", "drive": "failed"}
    disk.state.acknowledge()
    assert (open_checks(verified(disk)), len(disk.state.findings())) == ({"drive": "failed"}, 1)


def test_a_usb_disk_that_may_have_been_swapped_is_read_anew_but_only_once():
    for returns, expected in (1, {}), (2, UNREAD):
        disk = HeldDisk()
        disk.state.attach(replace(disk.state.disk, usb=True))
        disk.state.begin_verification(REQUEST)
        for _ in range(returns):
            disk.step()
            disk.run_until(lambda disk: disk.state.verification()[1] >= 3 * MIB)
            replug(disk)
        assert open_checks(ended(disk)) == expected
        assert disk.hardware.reads >= 3 + 8


def test_signatures_count_only_if_this_runs_comparison_has_ended():
    disk = read_through("signatures: on")
    disk.state.comparison.note_pass_verified(None, None)  # as when its table is opened late
    disk.state.comparison.note_pass_verified(1.0, REQUEST.token)
    assert open_checks(ended(disk)) == {}

    assert open_checks(ended(read_through("signatures: on"))) == UNEXPLAINED  # the time runs out

    restarted = HeldDisk("signatures: on", record=read_through("signatures: on").record)
    restarted.state.comparison.note_pass_verified(1.0, "of an earlier run")
    assert open_checks(ended(restarted)) == UNEXPLAINED
