import pytest

from scrubd.config.load import parse_config
from scrubd.core.units import DAY_S, HOUR_S
from scrubd.policy.smart.self_tests import SelfTestTurns, due_self_test


@pytest.mark.parametrize(
    ("settings", "kinds"),
    [
        ("", {}),
        ("self_test: 7d", dict.fromkeys([0, 7, 14, 21], "short")),
        ("self_test: 7d, long_self_test: 12d", {0: "long", 7: "short", 12: "long", 19: "short"}),
    ],
)
def test_each_kind_has_its_period_and_a_long_test_stands_for_a_short_one(settings, kinds):
    policy = parse_config(f"policy: {{{settings}}}".encode(), "test").policy
    started, last = {}, {"last_s": None, "last_long_s": None}
    for day in range(22):
        if kind := due_self_test(policy, day * DAY_S, **last):
            started[day], last["last_s"] = kind, day * DAY_S
            last |= {"last_long_s": day * DAY_S} if kind == "long" else {}
    assert started == kinds


def test_the_next_drive_waits_until_the_first_has_ended_its_test():
    turns = SelfTestTurns()
    assert turns.take("a", "long", 0)
    turns.note_report("a", DAY_S, running=True)
    turns.note_report("b", DAY_S, running=False)
    assert not turns.take("b", "short", DAY_S)
    turns.note_report("a", DAY_S, running=False)
    assert turns.take("b", "short", DAY_S)


def test_a_test_that_never_ends_holds_the_others_up_for_a_limited_time():
    turns = SelfTestTurns()
    for hour in range(72):
        turns.note_report("stuck", hour * HOUR_S, running=True)
        assert not turns.take("b", "short", hour * HOUR_S)
    assert not turns.take("stuck", "short", 72 * HOUR_S)
    assert turns.take("b", "short", 72 * HOUR_S)
    assert turns.take("c", "short", 73 * HOUR_S)
