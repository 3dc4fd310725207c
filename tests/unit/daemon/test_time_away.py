"""A disk that should be replaced gets no better while scrubd does not read it."""

import pytest

from scrubd.core.ranges import Extent
from scrubd.core.units import DAY_S, MIB, YEAR_S
from scrubd.policy.smart.report import SmartReport
from tests.rigs.disk_state import HeldDisk


def levels_told(disk):
    return [e.details["level"] for e in disk.state.unsaved().events if e.kind == "health"]


def run_for(disk, duration_s):
    until_s = disk.now_s + duration_s
    disk.run_until(lambda _: disk.now_s > until_s)


def grow_counts(disk):
    smart = disk.record.smart
    for count in (0, 500):
        smart.whole_report = SmartReport(protocol="ATA", healthy=True, reallocated_sectors=count)
        disk.lease.smart._judge(smart.whole_report, disk.now_s, has_addresses=False)


def grow_bad_sectors(disk):
    for number in range(3):
        disk.hardware.bad.add(Extent(number * MIB, number * MIB + 512))
        disk.state.hurry()
        run_for(disk, 2 * DAY_S)


def shelve(disk):
    attached = disk.state.disk
    disk.state.end_lease()
    disk.state.detach(attached.policy, wanted=True)
    disk.now_s += YEAR_S
    disk.state.check_conditions(stuck=False, booting=False, slow_too=True)
    disk.state.attach(attached)
    disk.lease = disk.state.grant_lease()


@pytest.mark.parametrize(("sicken", "days"), [(grow_counts, 180), (grow_bad_sectors, 24)])
def test_a_year_on_the_shelf_is_no_good_news_but_steady_scrubbing_is(sicken, days):
    disk = HeldDisk("revisit: off").run_passes()
    shelve(disk)  # so that the calendar and the time of scrubbing differ from the start
    sicken(disk)
    disk.state.check_conditions(stuck=False, booting=False, slow_too=True)
    shelve(disk)
    run_for(disk, (days - 5) * DAY_S)
    assert (disk.state.status().health.level, levels_told(disk)) == ("replace", ["replace"])
    assert disk.events().count("degrading") == (sicken is grow_bad_sectors)
    run_for(disk, 25 * DAY_S)
    disk.state.check_conditions(stuck=False, booting=False, slow_too=True)
    assert levels_told(disk) == ["replace", "watch"]
