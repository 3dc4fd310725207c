"""A signature stays for as long as it may yet show damage."""

from dataclasses import replace

from scrubd.core.ranges import Extent
from scrubd.policy.differences import NOT_YET, ChangedBlocks, Piece, Tally
from tests.rigs.signatures import SEGMENT
from tests.unit.signatures.test_differing import ALL, come_back, disk, one_file, read  # noqa: F401

THIRD = Extent(3 * SEGMENT, 4 * SEGMENT)
MIDDLE = THIRD.start + SEGMENT // 2
SHARED = [replace(one_file()[0], extent=Extent(0, MIDDLE)), Piece(Extent(MIDDLE, ALL.end), "free")]


def test_a_later_write_elsewhere_ends_no_doubt(disk):  # noqa: F811
    pieces = [replace(piece, filesystem=SHARED[0].filesystem) for piece in SHARED]
    disk.flip(3)
    come_back(disk)
    read(disk, *range(7))
    disk.sort(pieces)
    assert disk.signer.tally.doubtful_paths == ("/a",)
    disk.write(7)
    disk.look()
    read(disk)
    disk.sort(pieces)
    assert disk.signer.tally.doubtful_paths == ("/a",)
    disk.signer.accept_open()
    assert not disk.signer.tally.awaits_owner


def test_a_doubt_becomes_no_finding_while_the_segment_reads_the_same(disk):  # noqa: F811
    disk.flip(3)
    come_back(disk)
    read(disk, *range(7))
    disk.sort([replace(piece, filesystem=SHARED[0].filesystem) for piece in SHARED])
    read(disk)
    assert disk.sort(one_file()) == []
    assert disk.signer.tally.doubtful_paths == ("/a",)


def test_an_old_file_beside_a_write_waits_until_the_parity_can_be_asked(disk):  # noqa: F811
    differing = disk.signer.differing
    differing.changed_blocks = lambda _: {THIRD: NOT_YET}
    disk.write(3)
    disk.look()
    read(disk)
    disk.sort(SHARED)
    assert differing.awaits_parity and disk.signer.tally == Tally(unsorted_bytes=SEGMENT)
    rotten = Extent(THIRD.start + 512, THIRD.start + 1024)
    differing.changed_blocks = lambda _: {THIRD: ChangedBlocks([rotten, Extent(MIDDLE, THIRD.end)])}
    assert (disk.sort(SHARED), differing.suspects) == ([3], {THIRD: [rotten]})


def test_a_file_with_segments_of_zeros_may_be_moved_onto_zeros(disk):  # noqa: F811
    disk.data[SEGMENT:] = bytes(7 * SEGMENT)
    disk.block.count_io(written_bytes=SEGMENT)
    disk.look()
    read(disk)
    disk.sort([Piece(ALL, "free")])
    for index in (1, 3, 5):
        disk.write(index)
    disk.look()
    read(disk)
    moved = replace(one_file()[0], extent=Extent(SEGMENT, ALL.end))
    assert disk.sort([Piece(Extent(0, SEGMENT), "free"), moved]) == []
    assert not disk.signer.tally.awaits_owner
    disk.write(6)  # a stray write amid those zeros is still damage
    disk.data[6 * SEGMENT : 7 * SEGMENT], disk.data[4 * SEGMENT] = bytes(SEGMENT), 1
    disk.look()
    read(disk)
    assert disk.sort([Piece(Extent(0, SEGMENT), "free"), moved]) == [4]
