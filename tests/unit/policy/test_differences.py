"""Which differences on a disk that has been away are corruption, writes, or unclear."""

from dataclasses import replace
from itertools import groupby

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scrubd.core.ranges import Extent, RangeSet
from scrubd.policy.differences import (
    Age,
    Difference,
    Differences,
    FileTimes,
    Piece,
    Signed,
    age_of,
    sort_differences,
)

SIGNED, NOW_S = Signed(1000, 900), 2000
OLD, NEW, RENAMED = FileTimes(10, 10, 10), FileTimes(1500, 1500, 10), FileTimes(10, 1500, 10)
KINDS = {".": "free", "#": "metadata", "?": "foreign", "!": "closed"}


def pieces_of(cells, written_s=None):
    """Small letters are unmodified files, capitals modified ones, and r a renamed one."""
    at = 0
    for cell, run in groupby(cells):
        extent = Extent(at, at := at + len(list(run)))
        times = RENAMED if cell == "r" else NEW if cell.isupper() else OLD
        file = Piece(extent, "file", "", (cell,), (times,), written_s)
        yield Piece(extent, KINDS[cell]) if cell in KINDS else file


def sort(disk, *, signed=SIGNED, written_s=None, final=True, whole=True, **facts):
    """`disk` has words of two cells, one for each segment. Those that differ end in *."""
    words, facts = disk.split(), {"no_write_known": True} | facts
    ranges = RangeSet.of(Extent(2 * n, 2 * n + 2) for n, word in enumerate(words) if "*" in word)
    found = Differences(2, [Difference(at, signed, **facts) for at in ranges], final, whole)
    pieces = list(pieces_of("".join(word[:2] for word in words), written_s))
    return sort_differences(found, pieces, NOW_S, RangeSet())


def letters(disk, **options):
    return "".join(one.verdict[0] * (one.extent.length // 2) for one in sort(disk, **options))


@pytest.mark.parametrize(
    ("disk", "verdicts"),
    [
        pytest.param("##* aa aa* aa NN* N.*", "ucww", id="a new file, and damage in an old one"),
        pytest.param("##* aa aN* NN*", "uuw", id="a new file begins in an old one's segment"),
        pytest.param("##* aa a.* ..*", "uuw", id="a file was made and deleted"),
        pytest.param("##* rr rr* rr", "uu", id="renamed, or rewritten with its mtime put back"),
        pytest.param("##* ab cd* ef", "uc", id="small files"),
        pytest.param("##* aa aa* NN*", "ucw", id="damage next to a new file"),
        pytest.param("##* aa ab* bc* cc* cc", "uccc", id="a long scratch over several files"),
        pytest.param("##* .. aa* aa* aa* ..", "uuuu", id="defragmented"),
        pytest.param("##* .a* aa* a.*", "uuuu", id="a short file was defragmented"),
        pytest.param("##* aa ab* b.*", "uuu", id="a small file was moved behind another"),
        pytest.param("##* aa aa* aa* aa* a.*", "uuuuu", id="a fragment was moved to its file"),
        pytest.param("##* .. bc* .. aa* aa* ..", "uuuu", id="small files were moved among others"),
        pytest.param("##* bb bb* bb aa* aa*", "ucuu", id="damage in spite of defragmentation"),
        pytest.param("## a.* .. bb* bb* bb*", "cccc", id="no metadata differs, so nobody wrote"),
        pytest.param("## a.* ..*", "uw", id="free space was trimmed"),
        pytest.param("## a#* aa", "u", id="a folder shares the segment"),
        pytest.param("?? ??* !!*", "uu", id="no filesystem can be seen"),
    ],
)
def test_each_segment_is_sorted_by_what_lies_in_it_and_beside_it(disk, verdicts):
    assert letters(disk) == verdicts


@pytest.mark.parametrize(
    ("times", "age"),
    [
        (OLD, Age.OLD),
        (NEW, Age.NEW),
        pytest.param(FileTimes(10, 1500, 1500), Age.NEW, id="cp -p, rsync -a"),
        pytest.param(FileTimes(10, 10, 1500), Age.NEW, id="copied by Windows"),
        pytest.param(FileTimes(10, 1500), Age.TOUCHED, id="no birth time"),
        pytest.param(FileTimes(1500, 10, 10), Age.TOUCHED, id="only its mtime moved"),
        pytest.param(FileTimes(9999, 10, 10), Age.OLD, id="an mtime that was always nonsense"),
        pytest.param(FileTimes(9999, 9999, 9999), Age.TOUCHED, id="a clock that is ahead"),
        pytest.param(FileTimes(950, 950, 10), Age.TOUCHED, id="perhaps still cached when signed"),
    ],
)
def test_a_file_is_old_only_if_all_its_times_say_so(times, age):
    assert age_of(Piece(Extent(0, 1), "file", times=(times,)), SIGNED, NOW_S) is age


def test_blocks_that_an_old_file_shares_with_a_new_one_are_neither():
    assert age_of(Piece(Extent(0, 1), "file", times=(OLD, NEW)), SIGNED, NOW_S) is Age.TOUCHED


@pytest.mark.parametrize("doubt", [{"whole": False}, {"no_write_known": False}])
def test_unchanged_metadata_proves_nothing_unless_all_was_compared_and_no_write_seen(doubt):
    assert letters("## a.*", **doubt) == "u"


def test_a_signature_with_no_date_tells_only_on_a_filesystem_that_nobody_wrote():
    assert (letters("## aa aa* aa", signed=None), letters("##* aa aa* aa", signed=None)) == (
        "c",
        "uu",
    )


def test_a_filesystem_that_changed_before_it_was_signed_was_written_by_a_slow_clock():
    assert letters("##* aa aa* aa", written_s=500) == "uu"
    assert letters("##* aa aa* aa", written_s=1500) == "uc"
    assert letters("## aa aa* aa", written_s=500, whole=False) == "c"
    assert letters("## aa aa* aa", written_s=500, whole=False, final=False) == "u"


def test_a_neighbour_that_was_not_compared_does_not_show_that_a_file_stayed_in_place():
    assert letters("aa aa* aa", whole=False, matches_after=False) == "u"


def test_on_a_fixed_disk_that_was_left_idle_what_has_no_filesystem_is_corrupt():
    assert letters("??* !!* ##*", stayed=True) == "cuu"


def test_only_the_files_that_a_verdict_is_about_are_named():
    named = [(one.verdict, one.paths) for one in sort("##* aa aa* aa bN* NM* !!*")]
    assert named[1:4] == [("corrupt", ("a",)), ("unclear", ("b",)), ("written", ("N", "M"))]
    assert [one.retry for one in sort("??* .. !!*")] == [False, True]


@given(st.lists(st.tuples(st.text("abrN.#?!", min_size=2, max_size=2), st.booleans()), max_size=9))
def test_a_write_never_hides_old_data_and_corruption_never_holds_new(segments):
    disk = " ".join(cells + "*" * differs for cells, differs in segments)
    differing = [cells for cells, differs in segments if differs]
    for cells, verdict in zip(differing, letters(disk), strict=True):
        assert (verdict == "w") == (set(cells) <= set("N."))
        assert verdict != "c" or set(cells) <= set("ab.")


def test_a_member_of_an_array_may_have_its_metadata_on_another_disk():
    pieces = [replace(piece, spans_disks=True) for piece in pieces_of("a.")]
    found = Differences(2, [Difference(Extent(0, 2), SIGNED, no_write_known=True)], whole=True)
    assert sort_differences(found, pieces, NOW_S, RangeSet())[0].verdict == "unclear"
