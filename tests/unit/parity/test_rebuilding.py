"""What comes back, and that nothing wrong ever does."""

import pytest
from crc32c import crc32c
from hypothesis import given
from hypothesis import strategies as st

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import GIB, KIB, MIB
from scrubd.protect.parity import xor
from scrubd.protect.parity.file import check, report
from scrubd.protect.parity.layout import PARITY_BYTES_MAX, ParityLayout, choose_layout
from scrubd.protect.signatures.signature import sign
from tests.rigs.parity import MemoryDisk, noise

SEGMENT, PARITY, ZONE = 16 * KIB, 28 * KIB, 160 * KIB
SIZE = 2 * ZONE - 5000  # it ends within a segment, and within a sector
LAYOUT = ParityLayout(SIZE, SEGMENT, ZONE // SEGMENT, PARITY)
ORIGINAL = noise(100 * KIB) + bytes(40 * KIB) + noise(SIZE - 140 * KIB, seed=1)
PACKED = MemoryDisk(ORIGINAL).parity(LAYOUT)

sectors = st.integers(0, SIZE // 512).map(lambda number: number * 512)
lengths = st.sampled_from([512, 512, 1024, 4096, 20 * KIB])
events = st.tuples(st.sampled_from(["lose", "zero", "write", "flip"]), sectors, lengths)


def happen(disk, kind, offset, length):
    if kind == "lose":
        disk.lose(offset, length)
    elif kind == "flip":
        disk.data[offset] ^= 1
    else:
        disk.write(offset, bytes(length) if kind == "zero" else noise(length, seed=offset + 2))


def listed(found):
    return [(e.start, e.length, cause, rebuildable) for e, cause, rebuildable in found.damaged]


def restored(disk, rebuilt):
    data = disk.read(Extent(0, SIZE)).data
    for (start, end), piece in rebuilt.items():
        data[start:end] = piece
    return data


@given(
    before=st.lists(sectors, max_size=2),
    since=st.lists(events, max_size=8),
    spoilt=st.lists(st.integers(4096, len(PACKED) - 1), max_size=2),
    sector_bytes=st.sampled_from([512, 4096]),
)
def test_whatever_happened_a_rebuilt_byte_is_the_original(before, since, spoilt, sector_bytes):
    disk = MemoryDisk(ORIGINAL, sector_bytes)
    for offset in before:
        disk.lose(offset - offset % sector_bytes, sector_bytes)
    packed = bytearray(disk.parity(LAYOUT))
    for at in spoilt:
        packed[at] ^= 1
    for kind, offset, length in since:
        happen(disk, kind, offset - offset % sector_bytes, max(length, sector_bytes))
    found, rebuilt, _ = disk.check(packed)
    for (start, end), data in rebuilt.items():
        assert data == ORIGINAL[start:end]
        assert start % sector_bytes == 0
    assert RangeSet.of(rebuilt) == RangeSet.of(d.extent for d in found.damaged if d.rebuildable)
    named = RangeSet.of(damage.extent for damage in found.damaged)
    assert not any(map(named.gaps, disk.bad)), "every unreadable sector is reported"


@given(sectors, st.integers(1, PARITY // 512), st.sampled_from(["lose", "zero", "write"]))
def test_any_run_as_long_as_the_parity_comes_back(offset, count, kind):
    disk = MemoryDisk(ORIGINAL)
    happen(disk, kind, offset, count * 512)
    found, rebuilt, _ = disk.check(PACKED)
    assert restored(disk, rebuilt) == ORIGINAL
    assert all(damage.rebuildable for damage in found.damaged)


def test_the_protected_share_comes_back_sector_by_sector_and_segment_by_segment():
    layout = ParityLayout(96 * KIB, 8 * KIB, 12, 28 * KIB)
    original = noise(96 * KIB)
    packed = MemoryDisk(original).parity(layout)

    def written():
        disk = MemoryDisk(original)
        disk.write(5 * KIB, noise(1024, seed=5))
        disk.write(50 * KIB, noise(512, seed=6))
        return disk

    def bytes_back(length):
        total = 0
        for offset in range(0, len(original), length):
            (disk := written()).lose(offset, length)
            lost = Extent(offset, offset + length)
            total += length * (disk.check(packed)[1].get(lost) == disk.data[lost.start : lost.end])
        return total

    found = written().check(packed)[0]
    # All but the two written segments, and the other sectors of the three columns.
    assert found.protected_bytes == 80 * KIB - 8 * 512
    assert bytes_back(512) >= found.protected_bytes
    assert bytes_back(8 * KIB) == found.protected_segment_bytes == 40 * KIB


def sealed(seed):
    """Return a block that ends in its own CRC-32C, as ext4's superblock and directories do."""
    body = noise(508, seed)
    return body + crc32c(body).to_bytes(4, "little")


def test_a_write_that_the_crc_cannot_see_is_found_and_proves_no_wrong_sector():
    original = sealed(1) + noise(SIZE - 512)
    packed = (disk := MemoryDisk(original)).parity(LAYOUT)
    disk.write(0, sealed(2))
    assert sign(disk.data[:SEGMENT]) == sign(original[:SEGMENT])
    assert listed(disk.check(packed)[0]) == [(0, 512, "changed", True)]
    disk.lose(PARITY)  # in the same column, so its CRC would match with the wrong bytes
    found, rebuilt, _ = disk.check(packed)
    assert (PARITY, 512, "unreadable", False) in listed(found)
    assert not rebuilt


def test_changes_are_told_apart_where_segments_share_columns_but_not_sectors():
    disk = MemoryDisk(ORIGINAL)
    # Two segments' changes alternate in the columns, so that no one stretch is either's.
    offsets = [base + step * 2048 for base in (0, 4 * PARITY + 1024) for step in range(6)]
    for offset in offsets:
        disk.data[offset] ^= 1 + offset % 251
    found, rebuilt, _ = disk.check(PACKED)
    assert listed(found) == [(offset, 512, "changed", True) for offset in offsets]
    assert restored(disk, rebuilt) == ORIGINAL


def test_a_lost_sector_comes_back_from_a_segment_that_was_written_elsewhere():
    disk = MemoryDisk(ORIGINAL)
    disk.lose(512)
    disk.write(4096, noise(512, seed=9))
    assert listed(disk.check(PACKED)[0]) == [
        (512, 512, "unreadable", True),
        (4096, 512, "changed", True),
    ]


def test_two_sectors_in_one_column_are_lost_and_cost_no_other():
    disk = MemoryDisk(ORIGINAL)
    for offset in (0, PARITY, 3 * SEGMENT, ZONE):
        disk.lose(offset)
    assert [damage.rebuildable for damage in disk.check(PACKED)[0].damaged] == [0, 0, 1, 1]


def test_a_sector_that_was_bad_from_the_start_is_not_invented_and_its_neighbour_is_protected():
    disk = MemoryDisk(ORIGINAL)
    disk.lose(4096)
    packed = disk.parity(LAYOUT)
    disk.lose(8192)
    assert listed(disk.check(packed)[0]) == [
        (4096, 512, "unreadable", False),
        (8192, 512, "unreadable", True),
    ]
    disk.bad = RangeSet()  # it reads again, which spoils no column
    found = disk.check(packed)[0]
    assert (found.damaged, found.protected_bytes) == ([], SIZE - 4096)


@pytest.mark.parametrize(
    ("disk_id", "also_written", "mapped", "cause"),
    [
        ("copy", False, False, "missing"),
        ("copy", True, False, "zeroed"),
        ("copy", True, True, "missing"),
        ("disk", False, False, "zeroed"),
    ],
)
def test_zeros_count_as_lost_only_where_that_can_be_told(disk_id, also_written, mapped, cause):
    disk = MemoryDisk(ORIGINAL)
    disk.write(1024, bytes(512))
    if also_written:
        disk.write(ZONE + 8192, b"x")
    missing = RangeSet.of([Extent(1024, 1536)]) if mapped else None
    assert listed(disk.check(PACKED, disk_id, missing)[0])[0] == (1024, 512, cause, True)


def test_writes_that_cannot_be_undone_still_keep_zeros_from_counting_as_lost():
    disk = MemoryDisk(ORIGINAL)
    disk.write(1024, bytes(512))
    disk.write(ZONE + 8192, b"x")
    disk.write(ZONE + 8192 + PARITY, b"y")
    assert listed(disk.check(PACKED, "copy")[0])[0] == (1024, 512, "zeroed", True)


def test_a_flood_of_changes_is_cut_short_and_hides_no_lost_sector(monkeypatch):
    monkeypatch.setattr(check, "SUSPECTS_MAX", 1)
    monkeypatch.setattr(report, "RANGES_MAX", 2)
    disk = MemoryDisk(ORIGINAL)
    for offset in range(0, SIZE, 2 * SEGMENT):
        disk.data[offset] ^= 1
    disk.lose(lost := 19 * SEGMENT + 512)
    found = disk.check(PACKED)[0]
    assert found.truncated
    assert (lost, 512, "unreadable", True) in listed(found)


@given(st.integers(1, 2**50), st.integers(1, 2**50))
def test_any_disk_and_size_get_a_layout_that_fits_in_memory(disk_bytes, wanted_bytes):
    layout = choose_layout(disk_bytes, wanted_bytes)
    blocks = layout.parity_bytes // 4096
    assert layout.sound
    assert layout.parity_bytes <= PARITY_BYTES_MAX == 256 * MIB
    assert all(blocks % divisor for divisor in range(2, min(blocks, 257)))
    assert layout.segments_of(layout.zones - 1)[-1] == layout.segments - 1


@pytest.mark.parametrize("disk_bytes", [GIB, 256 * GIB, 24 * 10**12])
def test_a_thousandth_is_a_thousandth(disk_bytes):
    layout = choose_layout(disk_bytes, disk_bytes // 1000)
    assert layout.zones * layout.parity_bytes == pytest.approx(disk_bytes / 1000, rel=0.01)


@pytest.mark.parametrize("kind", [bytes, bytearray])
def test_xor_changes_its_target_and_nothing_round_it(kind):
    first, second = noise(4096, 1), noise(1024, 2)
    xor.xor_into((target := memoryview(bytearray(first)))[512:1536], kind(second))
    middle = bytes(a ^ b for a, b in zip(first[512:1536], second, strict=True))
    assert target == first[:512] + middle + first[1536:]
