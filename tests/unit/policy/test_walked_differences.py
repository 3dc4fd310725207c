"""Differences on a filesystem of which only the files are known, and whose times are coarse."""

from dataclasses import replace

import pytest

from scrubd.policy.differences import Age, Filesystem, FileTimes, Piece, Signed, age_of
from tests.unit.policy.test_differences import letters

UNUSED = Filesystem("sda1", walked=True, last_used_s=10, writable=True)
USED = replace(UNUSED, last_used_s=1500)


@pytest.mark.parametrize(
    ("disk", "filesystem", "verdicts"),
    [
        pytest.param("## #a aa* a.", UNUSED, "c", id="rot in a file"),
        pytest.param("## #a* aa a.", UNUSED, "d", id="rot beside the last tables"),
        pytest.param("## aa a.* ..*", UNUSED, "dd", id="rot beside what may be a folder"),
        pytest.param("## aa a.* ..*", USED, "nw", id="a file was renamed in a folder"),
        pytest.param("##* aa a.*", UNUSED, "wn", id="the tables show a write"),
        pytest.param("## #a* aa* aa aN* N.*", USED, "ncnw", id="new files, and rot"),
        pytest.param("##* ab cd* ef", replace(USED, moves_data=True), "wn", id="F2FS has tidied"),
    ],
)
def test_only_a_newer_time_or_changed_tables_explain_a_difference(disk, filesystem, verdicts):
    assert letters(disk, on=filesystem) == verdicts


@pytest.mark.parametrize(
    ("born_s", "age"),
    [(890, Age.OLD), (910, Age.UNSETTLED), (1090, Age.UNSETTLED), (1110, Age.NEW), (2050, Age.NEW)],
)
def test_a_time_that_may_be_of_another_zone_proves_nothing_near_the_signature(born_s, age):
    times, fat = (FileTimes(10, 10, born_s),), replace(UNUSED, slack_s=100)
    assert age_of(Piece(None, "file", times=times, filesystem=fat), Signed(1000, 1000), 2000) is age
