"""When rebuilt bytes are the present ones, on a disk that has been written since."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scrubd.policy.differences import FileTimes
from scrubd.policy.old_data import Made, PlaceFacts, are_present

IDLE, MOUNTED = Made(1000.5, 1000.5, True), Made(1000.5, 1000.5, False)
FORMAT_1 = Made(1000, 1001, False)
NOW_S = 5000.0
OLD = PlaceFacts(is_file_data=True, times=(FileTimes(100.1, 100.1, 100.1),), has_witness=True)


def result(made=IDLE, now_s=NOW_S, **facts):
    return are_present("present", made, replace(OLD, **facts), now_s).result


@pytest.mark.parametrize(
    ("made", "times", "expected"),
    [
        (IDLE, (1000.4, 1000.4, 1000.4), "proven"),  # written a moment before
        (MOUNTED, (1000.4, 1000.4, 1000.4), "not shown"),  # and perhaps still in the cache
        (MOUNTED, (600.4, 600.4, 600.4), "proven"),
        (FORMAT_1, (990.4, 990.4, 990.4), "not shown"),
        (FORMAT_1, (1000.4, 1000.4, 1000.4), "not shown"),
        (FORMAT_1, (600.4, 600.4, 600.4), "proven"),
        (IDLE, (1000, 1000, 0), "not shown"),  # a filesystem with whole seconds
        (IDLE, (1000.6, 1000.6, 100.1), "failed"),  # edited
        (IDLE, (100.1, 2000.1, 2000.1), "failed"),  # copied in with its mtime
        (IDLE, (100.1, 2000.1, 100.1), "not shown"),  # chown, or an edit and touch -r
        (IDLE, (9e9, 100.1, 100.1), "proven"),  # from a camera with a wrong date
        (IDLE, (2000.1, 100.1, 100.1), "not shown"),
    ],
)
def test_the_times_of_a_file(made, times, expected):
    assert result(made, times=(FileTimes(*times),)) == expected


@pytest.mark.parametrize(
    "lack",
    [
        {"is_file_data": False},
        {"times": ()},
        {"has_witness": False},
        {"has_changes": True},
        {"clock_went_back": True},
        {"now_s": 900.0},
        {"is_lazy": True},
    ],
    ids=str,
)
def test_each_condition_is_needed(lack):
    assert (result(), result(**lack)) == ("proven", "not shown")


def test_a_newer_file_outranks_a_doubt_and_an_older_owner_of_the_same_block():
    times = (*OLD.times, FileTimes(2000.1, 2000.1))
    assert result(times=times, has_witness=False) == "failed"


@given(st.sampled_from([IDLE, MOUNTED, FORMAT_1]), st.floats(1000.5, 1e10), st.floats(0, 1e10))
def test_a_file_that_was_touched_since_is_never_proven(made, changed_s, modified_s):
    for stored_s in (changed_s, changed_s // 1):
        assert result(made, times=(FileTimes(modified_s, stored_s),)) != "proven"
