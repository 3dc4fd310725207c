"""A defragmenter and a stray write both change an old file, and leave its times."""

from dataclasses import replace

import pytest

from scrubd.core.ranges import Extent, RangeSet
from scrubd.policy.differences import ChangedBlocks, Difference, Differences
from scrubd.policy.sorter import sort_differences
from tests.unit.policy.test_differences import LETTERS, NOW_S, ONE_DISK, SIGNED, pieces_of

BLOCK = 4096


def sort_blocks(cells, marks):
    """A block has changed (x), was filled (<), was wiped (>), or has stayed zeros (0)."""

    def marked(signs):
        chosen = (n for n, mark in enumerate(marks) if mark in signs)
        return list(RangeSet.of(Extent(n * BLOCK, (n + 1) * BLOCK) for n in chosen))

    found = Differences(len(cells) * BLOCK, [])
    segment = Difference(Extent(0, found.segment_bytes), SIGNED)
    found.add_blocks(segment, ChangedBlocks(marked("x<>"), marked(">0")))
    for extent in marked("<0"):
        found.were_zeros.add(extent)
    pieces = [
        replace(piece, extent=Extent(*(BLOCK * at for at in piece.extent)))
        for piece in pieces_of(cells, ONE_DISK)
    ]
    verdicts = [" "] * len(cells)
    for one in sort_differences(found, pieces, NOW_S, []):
        for block in range(one.extent.start // BLOCK, one.extent.end // BLOCK):
            verdicts[block] = LETTERS[one.verdict]
    return "".join(verdicts)


@pytest.mark.parametrize(
    ("cells", "marks", "verdicts"),
    [
        pytest.param("aabcc...", "  <     ", "  n     ", id="one block was moved onto zeros"),
        pytest.param("aabbbcc.", " 0xxx0  ", "  nnn   ", id="moved between others' zeros"),
        pytest.param("aabbcc.d", " xxxxx x", " ccccc c", id="a stray write ends with a file"),
        pytest.param("aabbbb..", "  x00000", "  c     ", id="rot in a header before zeros"),
        pytest.param("aabbbbc.", "  0<00  ", "   c    ", id="rot amid a file of zeros"),
        pytest.param("aaabb...", " 0<00000", "  c     ", id="rot in a file's tail of zeros"),
    ],
)
def test_zeros_and_neighbours_tell_a_move_from_rot(cells, marks, verdicts):
    assert sort_blocks(cells, marks) == verdicts
