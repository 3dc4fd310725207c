"""md's layouts as its manual draws them, and the exports. The VM tests ask the kernel itself."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent
from scrubd.stack.exports import badblocks_lines, ddrescue_lines
from scrubd.stack.layers.md.layouts import (
    UnknownLayoutError,
    parity_chunk,
    raid0_chunk,
    raid10_chunk,
)

NEAR_2, FAR_2, OFFSET_2 = 0x102, 0x201, 0x10201


def picture(chunk_at, slots, rows):
    """Draw a row of the members for each row of chunks; P is parity."""
    cells = [[chunk_at(slot, row) for slot in range(slots)] for row in range(rows)]
    return " | ".join(" ".join("P" if c is None else str(c) for c in row) for row in cells)


@pytest.mark.parametrize(
    ("level", "layout", "expected"),
    [
        (4, 0, "0 1 2 P | 3 4 5 P | 6 7 8 P"),
        (5, 0, "0 1 2 P | 3 4 P 5 | 6 P 7 8"),
        (5, 1, "P 0 1 2 | 3 P 4 5 | 6 7 P 8"),
        (5, 2, "0 1 2 P | 4 5 P 3 | 8 P 6 7"),
        (5, 3, "P 0 1 2 | 5 P 3 4 | 7 8 P 6"),
        (6, 2, "P 0 1 P | 2 3 P P | 5 P P 4"),
        (6, 18, "0 1 P P | 3 P 2 P | P 4 5 P"),
    ],
)
def test_parity_layouts(level, layout, expected):
    assert picture(lambda slot, row: parity_chunk(level, layout, 4, slot, row), 4, 3) == expected


@pytest.mark.parametrize(
    ("layout", "expected"),
    [
        (NEAR_2, "0 0 1 | 1 2 2 | 3 3 4 | 4 5 5"),
        (FAR_2, "0 1 2 | 3 4 5 | 2 0 1 | 5 3 4"),
        (OFFSET_2, "0 1 2 | 2 0 1 | 3 4 5 | 5 3 4"),
    ],
)
def test_raid10_layouts(layout, expected):
    assert picture(lambda slot, row: raid10_chunk(layout, 3, 4, slot, row), 3, 4) == expected


@given(st.lists(st.integers(1, 9), min_size=1, max_size=5), st.sampled_from([1, 2]))
def test_raid0_has_each_chunk_once_whatever_the_sizes_of_its_members(rows, layout):
    places = [(slot, row) for slot, count in enumerate(rows) for row in range(count)]
    assert sorted(raid0_chunk(layout, rows, *place) for place in places) == list(range(sum(rows)))


@pytest.mark.parametrize(
    "ask",
    [
        lambda: parity_chunk(5, 9, 4, 0, 0),
        lambda: parity_chunk(6, 7, 4, 0, 0),
        lambda: raid10_chunk(FAR_2 | 2 << 17, 4, 8, 0, 0),
        lambda: raid0_chunk(0, [1, 2, 2], 1, 1),
    ],
)
def test_a_layout_that_is_not_known_for_certain_is_not_guessed(ask):
    with pytest.raises(UnknownLayoutError):
        ask()


sector_runs = st.lists(st.tuples(st.integers(0, 80), st.integers(1, 12)), max_size=6)
WINDOW = Extent(5 * 512, 70 * 512)


def extents_and_sectors(runs):
    """Return the runs as extents, and their sectors in the window as offsets from its start."""
    extents = [Extent(first * 512, (first + count) * 512) for first, count in runs]
    inside = range(*WINDOW, 512)
    return extents, {at - WINDOW.start for at in inside if any(a <= at < b for a, b in extents)}


@given(sector_runs, st.sampled_from([512, 1024, 4096]))
def test_a_badblocks_list_has_each_touched_block_once_and_in_order(runs, block_bytes):
    extents, bad = extents_and_sectors(runs)
    listed = list(map(int, badblocks_lines(extents, block_bytes, WINDOW)))
    assert listed == sorted({at // block_bytes for at in bad})


@given(sector_runs)
def test_a_mapfile_covers_the_window_without_a_gap(runs):
    extents, bad = extents_and_sectors(runs)
    _, *areas = (line.split() for line in ddrescue_lines(extents, WINDOW) if line[0] != "#")
    drawn = ""
    for start, size, status in areas:
        assert int(start, 0) == len(drawn) * 512
        drawn += status * (int(size, 0) // 512)
    assert drawn == "".join("-" if at in bad else "+" for at in range(0, WINDOW.length, 512))


@pytest.mark.parametrize(
    ("block_bytes", "cause"), [(0, "power"), (1000, "power"), (512, "32 bits")]
)
def test_a_list_that_e2fsck_would_not_take_is_refused_at_once(block_bytes, cause):
    with pytest.raises(ScrubdError, match=cause):
        badblocks_lines([Extent(0, 512), Extent(2**41, 2**41 + 512)], block_bytes, Extent(0, 2**42))
