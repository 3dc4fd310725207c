"""A drive counts scrubd's own failed reads. That must not condemn it, nor hide other damage."""

import pytest

from scrubd.policy.smart.report import SmartReport
from scrubd.policy.smart.watch import SmartWatch


def watched(protocol, name):
    watch = SmartWatch()
    watch.observe(SmartReport(protocol=protocol, healthy=True, **{name: 0}), 0)
    watch.note_tries(100, 10)
    return watch, lambda count, now_s: watch.observe(
        SmartReport(protocol=protocol, healthy=True, **{name: count}), now_s
    )


@pytest.mark.parametrize(
    ("protocol", "name"), [("ATA", "reported_uncorrectable"), ("NVMe", "uncorrectable_errors")]
)
def test_a_commands_failed_reads_are_no_growth_but_later_ones_are(protocol, name):
    watch, report = watched(protocol, name)
    assert (report(300, 3600).messages, watch.trend.growth) == ((), {})
    assert report(310, 7200).new_error
    assert watch.trend.growth == {name: 10}


@pytest.mark.parametrize("name", ["reallocated_sectors", "uncorrectable_errors"])
def test_they_excuse_no_damaged_sector(name):
    _, report = watched("ATA", name)
    assert report(8, 20).new_error
