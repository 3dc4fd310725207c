"""Which differences on a disk that has been away are corruption, writes, or unclear."""

from dataclasses import replace
from itertools import groupby

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scrubd.core.ranges import Extent, RangeSet
from scrubd.policy.differences import (
    Age,
    ChangedBlocks,
    Difference,
    Differences,
    Exemption,
    Filesystem,
    FileTimes,
    Piece,
    Signed,
    age_of,
)
from scrubd.policy.sorter import sort_differences

SIGNED, NOW_S = Signed(1000, 900), 2000
OLD, NEW, RENAMED = FileTimes(10, 10, 10), FileTimes(1500, 1500, 10), FileTimes(10, 1500, 10)
KINDS = {".": "free", "#": "metadata", "/": "folder", "~": "swap"}
UNSEEN = {"?": "foreign", "%": "raw", "!": "closed"}
LETTERS = {"corrupt": "c", "written": "w", "in doubt": "d", "not compared": "n", "not shown": "?"}
ONE_DISK = Filesystem("sda1", made_s=5)


def pieces_of(cells, filesystem):
    """Small letters are unmodified files, capitals modified ones, and r and s renamed ones."""
    at = 0
    for cell, run in groupby(cells):
        extent = Extent(at, at := at + len(list(run)))
        times = RENAMED if cell in "rs" else NEW if cell.isupper() else OLD
        if cell in UNSEEN:
            yield Piece(extent, UNSEEN[cell])
        elif cell == "=":
            yield Piece(extent, "metadata", filesystem=filesystem, is_journal_or_superblock=True)
        elif cell in KINDS:
            yield Piece(extent, KINDS[cell], filesystem=filesystem)
        else:
            yield Piece(extent, "file", "", (cell,), (times,), filesystem)


def sort(disk, *, signed=SIGNED, on=ONE_DISK, final=True, whole=True, exempt=(), **facts):
    """`disk` has a word of two cells for each segment.

    Those that differ end in *, or in < if they were zeros, or in > if they are now.
    """
    words, facts = disk.split(), {"no_write_known": True} | facts

    def marked(marks):
        chosen = (n for n, word in enumerate(words) if word[2:] and word[2] in marks)
        return RangeSet.of(Extent(2 * n, 2 * n + 2) for n in chosen)

    ranges = [Difference(at, signed, **facts) for at in marked("*<>")]
    found = Differences(2, ranges, final, whole, marked("<"), marked(">"), exempt)
    pieces = list(pieces_of("".join(word[:2] for word in words), on))
    return sort_differences(found, pieces, NOW_S, [])


def letters(disk, **options):
    verdicts = sort(disk, **options)
    return "".join(LETTERS[one.verdict] * (one.extent.length // 2) for one in verdicts)


@pytest.mark.parametrize(
    ("disk", "verdicts"),
    [
        pytest.param("##* aa aa* aa NN* N.*", "wcww", id="a new file, and damage in an old one"),
        pytest.param("##* aa aN* NN*", "wnw", id="a new file begins in an old one's segment"),
        pytest.param("##* aa a.* ..*", "wnw", id="a file was made and deleted"),
        pytest.param("##* rr rr* rr", "wd", id="renamed, and then damaged"),
        pytest.param("##* ab rs* ef", "wd", id="small files got a new owner"),
        pytest.param("##* .. rr* rr* r.*", "wwwn", id="copied over with its mtime put back"),
        pytest.param("##* ab cd* ef", "wc", id="small files"),
        pytest.param("##* ab cd* ef* gh", "wcc", id="small files side by side"),
        pytest.param("##* aa aa* NN*", "wcw", id="damage next to a new file"),
        pytest.param("##* aa ab* bc* cc* cc", "wccc", id="a long scratch over several files"),
        pytest.param("##* .. aa* aa* aa* ..", "wnnn", id="defragmented"),
        pytest.param("##* .. aa> aa> aa> ..", "wccc", id="a whole file was wiped"),
        pytest.param("##* .a* aa* a.*", "wnnn", id="a short file was defragmented"),
        pytest.param("##* aa ab* b.*", "wdn", id="a small file may have been moved behind another"),
        pytest.param("##* aa aa< aa< aa< a.<", "wnnnn", id="a fragment was moved onto zeros"),
        pytest.param("##* aa aa* aa* aa* a.*", "wdddn", id="the end of a file was overwritten"),
        pytest.param("##* .. bc* .. aa* aa* ..", "wnnn", id="small files were moved among others"),
        pytest.param("##* bb bb* bb aa* aa*", "wcnn", id="damage in spite of defragmentation"),
        pytest.param("## a.* .. bb* bb* bb*", "cccc", id="no metadata differs, so nobody wrote"),
        pytest.param("## NN* rr* ..* a/*", "cccc", id="whatever the times say"),
        pytest.param("## a#* aa", "n", id="metadata shares the segment"),
        pytest.param("##* ~~* a~*", "wnn", id="swap"),
        pytest.param("?? ??* !!* %%*", "???", id="no filesystem can be seen"),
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
        pytest.param(FileTimes(9999, 1500, 10), Age.TOUCHED, id="and then a new owner"),
        pytest.param(FileTimes(9999, 9999, 9999), Age.UNDATED, id="a clock that is ahead"),
        pytest.param(FileTimes(950, 950, 10), Age.UNSETTLED, id="perhaps still cached when signed"),
        pytest.param(FileTimes(10, 950, 10), Age.TOUCHED, id="chown just before it was signed"),
    ],
)
def test_a_file_is_old_only_if_all_its_times_say_so(times, age):
    assert age_of(Piece(Extent(0, 1), "file", times=(times,)), SIGNED, NOW_S) is age


def test_blocks_that_an_old_file_shares_with_a_new_one_are_neither():
    assert age_of(Piece(Extent(0, 1), "file", times=(OLD, NEW)), SIGNED, NOW_S) is Age.TOUCHED


def test_unchanged_metadata_proves_nothing_unless_all_was_compared_and_no_write_seen():
    assert (letters("## a.*", whole=False), letters("## a.*", no_write_known=False)) == ("d", "n")


@pytest.mark.parametrize(
    "signed",
    [None, Signed(2, 2), Signed(3000, 3000)],
    ids=["no date", "before the filesystem was made", "in the future"],
)
def test_a_signature_with_no_true_date_tells_only_on_a_filesystem_that_nobody_wrote(signed):
    assert letters("## aa aa* aa", signed=signed) == "c"
    assert letters("##* aa aa* aa NN*", signed=signed) == "w??"


@pytest.mark.parametrize(
    ("disk", "verdicts"),
    [
        pytest.param("##< .. AA< AB< C.< ..", "wwww", id="a blank disk was formatted and filled"),
        pytest.param("##< AA AA< AA", "wn", id="with a file that holds zeros"),
        pytest.param("##* .. AA* AA* BC* D.* ..", "wwwnn", id="a used disk was"),
        pytest.param("##* AB CD* EF", "w?", id="a clock was behind, and a small file has rotted"),
        pytest.param("##* .. AA> AA> ..", "w??", id="or a large one was wiped"),
    ],
)
def test_a_new_filesystem_is_told_from_a_signature_that_a_wrong_clock_dated(disk, verdicts):
    assert letters(disk, signed=Signed(2, 2)) == verdicts


def test_metadata_that_changed_without_its_journal_is_not_taken_for_a_write():
    on = replace(ONE_DISK, journaled=True)
    assert letters("=# ##* == aa", on=on) == "?"
    assert letters("=# ##* == aa", on=on, final=False, whole=False) == "?"
    assert letters("=# ##* ==* aa", on=on) == "ww"
    assert letters("=# ##* == aa NN*", on=on) == "ww"
    assert letters("=# ##* == aa", on=on, no_write_known=False) == "w"


def test_a_mounted_filesystem_may_not_have_stored_its_new_times_yet():
    assert letters("## NN*", on=replace(ONE_DISK, writable=True)) == "w"


def test_a_neighbour_that_was_not_compared_does_not_show_that_a_file_stayed_in_place():
    assert letters("aa aa* aa", whole=False, matches_after=False) == "d"
    assert letters("aa aa* aa", no_write_known=False, matches_after=False) == "?"


def test_a_format_that_cannot_be_read_passes_only_while_writes_are_counted():
    assert letters("??* %%* !!*", counted=True, no_write_known=False) == "nn?"
    assert letters("??* %%* !!*", stayed=True) == "?c?"


def test_an_exempt_file_is_not_compared_until_its_mtime_changes():
    disk = "##* rr rr* rr"
    assert letters(disk, exempt=sort(disk)[1].exemptions) == "wn"
    assert letters(disk, exempt=(Exemption("r", 9),)) == "wd"
    assert letters("##* aa aa* aa", exempt=(Exemption("a"),)) == "wc"


def test_only_the_files_that_a_verdict_is_about_are_named():
    named = [(one.verdict, one.paths) for one in sort("##* aa aa* aa bN* NM* !!*")]
    assert named[1:4] == [("corrupt", ("a",)), ("not compared", ("b",)), ("written", ("N", "M"))]


@given(st.lists(st.tuples(st.text("abN.#?!", min_size=2, max_size=2), st.booleans()), max_size=9))
def test_a_write_never_hides_old_data_and_corruption_never_holds_new(segments):
    disk = " ".join(cells + "*" * differs for cells, differs in segments)
    differing = [cells for cells, differs in segments if differs]
    for cells, verdict in zip(differing, letters(disk, no_write_known=False), strict=True):
        assert (verdict == "w") == (set(cells) <= set("N.#"))
        assert verdict != "c" or set(cells) <= set("ab")
        assert (verdict == "?") == bool(set(cells) & set("?!"))


def test_a_member_of_an_array_may_have_its_metadata_on_another_disk():
    assert letters("a.*", on=replace(ONE_DISK, spans_disks=True)) == "n"


def sort_blocks(cells, changed, blank=""):
    """One segment, with a cell for each block of 4 KiB. The others mark some of them with x."""

    def marked(marks):
        places = (n * 4096 for n, mark in enumerate(marks) if mark == "x")
        return list(RangeSet.of(Extent(at, at + 4096) for at in places))

    found = Differences(len(cells) * 4096, [])
    segment = Difference(Extent(0, found.segment_bytes), SIGNED)
    found.add_blocks(segment, ChangedBlocks(marked(changed), marked(blank)))
    pieces = [
        replace(piece, extent=Extent(*(4096 * at for at in piece.extent)))
        for piece in pieces_of(cells, ONE_DISK)
    ]
    verdicts = [" "] * len(cells)
    for one in sort_differences(found, pieces, NOW_S, []):
        for block in range(one.extent.start // 4096, one.extent.end // 4096):
            verdicts[block] = LETTERS[one.verdict]
            assert one.verdict != "corrupt" or (cells[block] in one.paths and "N" not in one.paths)
    return "".join(verdicts)


@pytest.mark.parametrize(
    ("cells", "changed", "blank", "verdicts"),
    [
        pytest.param("aaabbNN.", " x   xxx", "", " c   www", id="rot beside a new file"),
        pytest.param("aaabbNN.", "    xxx ", "", "    cww ", id="and right next to it"),
        pytest.param("aabNNccc", "  xxx   ", "", "  cww   ", id="in a file of one block"),
        pytest.param("aabbcdd.", " xxxxx  ", "", " ccccc  ", id="a stray write over small files"),
        pytest.param("aarrrNN.", "   x xx ", "", "   d ww ", id="in a renamed file"),
        pytest.param("aabbbcc.", "  xxx   ", "", "  nnn   ", id="a small file was moved"),
        pytest.param("aabbbb..", "  x x   ", "   x xxx", "  n n   ", id="with zeros, onto zeros"),
        pytest.param("aabbbb..", "   x    ", "    xxxx", "   c    ", id="rot beside zeros"),
        pytest.param("aabbbcc.", "  xxx   ", "  xxx   ", "  ccc   ", id="a small file was wiped"),
        pytest.param("aa..#ccc", "  xxx   ", "  xx    ", "  www   ", id="a file was trimmed"),
    ],
)
def test_known_blocks_are_judged_each_by_its_own_file(cells, changed, blank, verdicts):
    assert sort_blocks(cells, changed, blank) == verdicts
