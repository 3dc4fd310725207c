"""The verdict on a disk, and the prediction behind it."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scrubd.core.units import DAY_S
from scrubd.policy.health.trend import Trend
from scrubd.policy.health.verdict import LEVELS, Evidence, judge
from scrubd.policy.smart.report import COUNTS, HOT, WORN, FailedSelfTest, SmartReport
from scrubd.policy.smart.watch import SmartWatch

CLEAN = SmartReport("ATA", healthy=True, **dict.fromkeys(COUNTS, 0))


def after(*readings, day=None, base=CLEAN, **more):
    """Judge a disk by its readings, each a day and the counts that are not 0."""
    trend = Trend()
    for read_day, counts in readings:
        report = replace(base, **counts)
        trend.observe(report.counts, read_day * DAY_S)
    return judge(Evidence(report, trend, **more), (day or read_day) * DAY_S)


@pytest.mark.parametrize(
    ("changes", "level", "words"),
    [
        ({"pending_sectors": 1}, "watch", "It has 1 pending sector."),
        ({"reallocated_sectors": 2000}, "watch", "2,000 reallocated sectors"),
        ({"pending_lbas": (5, 6)}, "watch", "2 pending sectors"),
        ({"failing_attributes": ("End-to-End_Error",)}, "watch", "End-to-End_Error is failing"),
        ({"past_errors": 3}, "watch", "logged 3 media errors"),
        ({"failed_self_tests": (FailedSelfTest(1, 2),)}, "watch", "1 failed self-test"),
        ({"wear_percent": 99, "spare_percent": 11}, "watch", "99% of its rated life"),
        ({"healthy": False, "alarms": (WORN,)}, "replace", "worn out"),
        ({"healthy": False, "pending_sectors": 624}, "urgent", "expects to fail"),
    ],
)
def test_one_report_gives_a_level_and_its_reason(changes, level, words):
    health = after((0, changes))
    assert health.level == level and words in health.reasons[0]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"healthy": False, "alarms": (HOT,)},
        {"crc_errors": 500},
        {"pending_sectors": 9, "misnamed": ("pending_sectors",)},
    ],
)
def test_heat_cables_and_misnamed_counts_are_nothing_against_a_disk(changes):
    assert after((0, changes)).fails_within_year == after((0, {})).fails_within_year
    assert after((0, changes)).level == "ok"


@pytest.mark.parametrize(
    ("known", "level"),
    [
        ({"unreadable_bytes": 512}, "watch"),
        ({"corrupt_bytes": 512}, "watch"),
        ({"errors_found": 1}, "watch"),
        ({"not_ready": True}, "watch"),
        ({"weak_places": 1}, "watch"),
        ({"degrading": True, "unreadable_bytes": 512}, "replace"),
        ({"given_up": True}, "urgent"),
    ],
)
def test_what_scrubd_has_seen_counts_with_smart_and_without(known, level):
    assert after((0, {}), **known).level == judge(Evidence(**known), 0).level == level


def test_a_burst_of_errors_means_replace_until_half_a_year_has_been_quiet():
    burst = (0, {}), (100, {"pending_sectors": 8}), (102, {"pending_sectors": 40})
    verdicts = [after(*burst, day=day) for day in (102, 200, 300)]
    assert [one.level for one in verdicts] == ["replace", "replace", "watch"]
    chances = [one.fails_within_year for one in verdicts]
    assert chances[0] > chances[1] > chances[2] > after((0, {})).fails_within_year


def test_a_drive_that_expects_to_fail_is_no_safer_than_one_with_fresh_errors():
    fresh = after((0, {}), (1, {"reallocated_sectors": 50}))
    assert after((0, {"healthy": False})).fails_within_year > fresh.fails_within_year


def test_the_same_growth_over_years_does_not():
    slow = [(100 * n, {"pending_sectors": 4 * n}) for n in range(11)]
    assert after(*slow).level == "watch"


def test_a_flickering_count_is_not_growth_and_is_remembered():
    health = after(*[(day, {"pending_sectors": 8 * (day % 2)}) for day in range(61)])
    assert (health.level, health.reasons) == ("watch", ("It had 8 pending sectors.",))


@pytest.mark.parametrize("own_reads", [0, 10])
def test_errors_that_scrubds_own_retries_cause_foretell_nothing(own_reads):
    watch = SmartWatch()
    for day in range(20):
        watch.note_failed_reads(own_reads, day * DAY_S)
        watch.observe(replace(CLEAN, reported_uncorrectable=10 * day), day * DAY_S)
    assert watch.trend.alarming(20 * DAY_S) == (not own_reads)


@pytest.mark.parametrize("kind", [{"flash": True}, {"protocol": "SCSI"}, {"protocol": "NVMe"}])
def test_nothing_is_foretold_of_disks_unlike_those_that_were_measured(kind):
    readings = (0, {}), (1, {"reallocated_sectors": 500})
    health = after(*readings, base=replace(CLEAN, **kind))
    assert (health.level, health.fails_within_year) == ("watch", None)
    assert after(*readings, base=replace(CLEAN, **kind), degrading=True).level == "replace"


amounts = st.lists(st.integers(0, 30), min_size=4, max_size=4)


@given(st.lists(st.tuples(st.integers(1, 200), amounts, amounts), min_size=1, max_size=6))
def test_more_damage_never_gives_a_lower_risk(steps):
    def verdict(extra):
        day, counts, readings = 0, dict.fromkeys(COUNTS, 0), []
        for gap, some, more in steps:
            day += gap
            counts = {
                name: counts[name] + a + extra * b
                for name, a, b in zip(COUNTS, some, more, strict=True)
            }
            readings.append((day, counts))
        return after(*readings)

    less, more = verdict(0), verdict(1)
    assert LEVELS.index(more.level) >= LEVELS.index(less.level)
    assert more.fails_within_year >= less.fails_within_year
