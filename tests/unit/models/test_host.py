"""From the daemon's status to the risk of each disk."""

import math

import pytest

from scrubd.core.codec import decode
from scrubd.core.units import DAY_S, format_time
from scrubd.models.risk.host import host_disks
from scrubd.models.weibull import YEAR_H, Life
from scrubd.policy.smart.report import SmartReport
from scrubd.status import DiskStatus

NOW_S = 1_800_000_000


def disk(report=None, **changes):
    entry = {
        "id": "wwn-1",
        "device": "/dev/sdx",
        "state": "resting",
        "size_bytes": 10**12,
        "pace": {"bytes_per_s": 1e6, "pass_s": 1e6, "limit": "rate.normal"},
        "passes": 3,
        "oldest_read_at": format_time(NOW_S - 30 * DAY_S),
        "unreadable_bytes": 0,
        "degrading": False,
        "smart": SmartReport(**{"power_on_hours": 17520} | (report or {})).to_json(),
    }
    return host_disks([decode(DiskStatus, entry | changes)], NOW_S)[0]


def test_a_hidden_error_goes_by_the_oldest_read():
    assert disk().latent == pytest.approx(1 - math.exp(-720 / 300_000))


def test_the_measured_chance_counts_unless_the_owners_own_rate_has_more_to_say():
    sound = disk(health={"fails_within_year": 0.5})
    assert sound.failure(None, 2 * YEAR_H) == 0.75
    assert round(1 - sound.failure(Life(), YEAR_H), 4) == 0.9215
    assert disk(health={"level": "watch", "fails_within_year": 0.5}).failure(Life(), YEAR_H) == 0.5
    unmeasured = disk(health={"level": "watch"})
    assert unmeasured.failure(None, YEAR_H) is None
    assert round(1 - unmeasured.failure(Life(), YEAR_H), 4) == 0.4417


@pytest.mark.parametrize(
    ("report", "changes", "warning"),
    [
        ({"healthy": False, "pending_sectors": 1}, {}, "failed SMART health"),
        ({"pending_sectors": 8}, {}, "pending sectors"),
        ({"reallocated_sectors": 1}, {}, "reallocated sectors"),
        ({"uncorrectable_errors": 1}, {}, "uncorrectable errors"),
        ({}, {"unreadable_bytes": 512}, "unreadable sectors"),
        ({}, {"smart_warnings": ["a self-test failed"]}, "new SMART errors"),
        ({}, {"degrading": True}, "degrading"),
        ({}, {"state": "failing"}, "too many failed reads"),
    ],
)
def test_programs_get_a_fixed_word_for_each_warning(report, changes, warning):
    assert disk(report, **changes).warnings[0] == warning


def test_an_attribute_that_means_something_else_is_no_warning():
    assert disk(smart={"pending_sectors": 9, "misnamed": ["pending_sectors"]}).warnings == ()


def test_before_the_first_pass_the_whole_life_counts_as_unread():
    unscrubbed = disk(passes=0)
    assert unscrubbed.unread_h is None
    assert unscrubbed.latent == pytest.approx(1 - math.exp(-17520 / 300_000))


@pytest.mark.parametrize("smart", [None, {"power_on_hours": None}, {"power_on_hours": 2**47}])
def test_an_unknown_or_absurd_age_counts_as_three_years(smart):
    ageless = disk(smart=smart)
    assert ageless.age_h is None
    assert ageless.failure(Life(), YEAR_H) == Life().failure(YEAR_H, age_h=3 * YEAR_H)


def test_a_clock_set_back_gives_no_negative_chance():
    assert disk(oldest_read_at=format_time(NOW_S + DAY_S)).latent == 0


def test_a_disk_that_is_missing_goes_by_its_id():
    assert (disk().name, disk(state="missing").name) == ("/dev/sdx", "wwn-1")
