"""The chance that an array loses data, against closed forms."""

import math

from pytest import approx

from scrubd.core.arrays import ArrayMember, RedundancyGroup, RedundantArray
from scrubd.core.units import HOUR_S, YEAR_S
from scrubd.policy.health.array_risk import Condition, array_risks
from scrubd.policy.health.verdict import Health

RATE = Condition.of(Health()).failures_per_year
DOWN = HOUR_S / YEAR_S
SICK, HOLED = Condition(1.0, False), Condition(RATE, True)


def array(*groups, tolerates=1, device=None):
    """A group is a string with a letter for each member's disk, and - for a missing member."""

    def member(disk):
        return ArrayMember(disk, () if disk == "-" else (disk,), None)

    made = (RedundancyGroup(tuple(map(member, group)), tolerates) for group in groups)
    return RedundantArray("array", "test", tuple(made), device)


def risk(*arrays, **disks):
    return array_risks(arrays, disks, HOUR_S)[0]


def losses(*arrays, **disks):
    return approx(-math.log1p(-risk(*arrays, **disks).loss_probability), rel=1e-3)


def test_like_disks_give_the_textbook_rates():
    assert losses(array("abcd", tolerates=0)) == 4 * RATE
    assert losses(array("abcd")) == 4 * 3 * RATE**2 * DOWN
    assert losses(array("abcde", tolerates=2)) == 5 * 6 * RATE**3 * DOWN**2
    assert losses(array("ab", "cd")) == 2 * 2 * RATE**2 * DOWN
    assert risk(array("abcd")).replace is None


def test_a_stripe_over_mirrors_is_as_safe_as_they_are():
    stack = array("XY", tolerates=0), array("ab", device="X"), array("cd", device="Y")
    assert losses(*stack) == 2 * 2 * RATE**2 * DOWN


def test_two_members_on_one_disk_protect_nothing():
    assert losses(array("aa")) == RATE


def test_a_missing_member_comes_before_a_sick_one():
    found = risk(array("ab-"), a=SICK)
    assert losses(array("ab-"), a=SICK) == 1 + RATE
    assert found.replace.name == "-"
    assert found.loss_probability_after == risk(array("abc"), a=SICK).loss_probability


def test_the_best_replacement_is_where_it_helps_most_and_not_the_sickest_disk():
    disks = {"a": Condition(1.2, False), "c": SICK, "d": Condition(0.5, False)}
    assert risk(array("ab", "cd"), **disks).replace.name == "c"


def test_unreadable_sectors_use_up_one_member_of_redundancy():
    assert losses(array("abc"), a=HOLED) == 2 * RATE
    assert losses(array("abc"), a=HOLED, b=HOLED) == 2 * RATE
    assert risk(array("abc"), a=HOLED).replace.name == "a"
    assert risk(array("ab-"), a=HOLED).loss_probability == 1
