"""The code of the daemon's parity: what a slot rebuilds, and when its old folds are kept."""

import json
import random
from collections import defaultdict
from pathlib import Path

import pytest

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import KIB, MIB
from scrubd.protect.parity.store.slot import rebuilt, slot_bytes, summarize, updated
from scrubd.protect.signatures.signature import sign

BLOCK = 4 * KIB
DATA = random.Random(1).randbytes(4 * MIB)
OLD = DATA[:MIB]
FIELD_DATA = Path(__file__).parents[4] / "shared/field-data/bad-sectors.jsonl"


def slot_of(data, segment_bytes=MIB):
    return summarize(bytearray(data), sign(data), segment_bytes)


def blocks(*numbers):
    return [Extent(n * BLOCK, (n + 1) * BLOCK) for n in numbers]


def overwritten(data, places, source=DATA[::-1]):
    data = bytearray(data)
    for start, end in places:
        data[start:end] = source[start:end]
    return bytes(data)


def comes_back(data, lost, segment_bytes=MIB):
    result = rebuilt(slot_of(data, segment_bytes), sign(data), overwritten(data, lost), lost)
    assert result is None or result == data
    return result is not None


@pytest.mark.parametrize("gap", [1, 2, 3, 16, 64, 128, 255])
def test_any_two_lost_blocks_of_a_mebibyte_come_back(gap):
    assert comes_back(OLD, blocks(255 - gap, 255))


def test_three_lost_blocks_give_nothing():
    assert not comes_back(OLD, blocks(1, 2, 9))


def test_a_lost_sector_costs_only_its_own_bytes():
    assert comes_back(OLD, [Extent(n * 512, n * 512 + 512) for n in (3, 100, 701, 1502, 2040)])


@pytest.mark.parametrize(
    ("segment_bytes", "length_bytes", "lost"),
    [
        (4 * MIB, 4 * MIB, [Extent(8 * BLOCK, 16 * BLOCK)]),
        (4 * MIB, 4 * MIB, blocks(5, 901)),
        (MIB + BLOCK, MIB + BLOCK, blocks(0, 256)),
        (512 * KIB, 512 * KIB, blocks(77)),
        (BLOCK, BLOCK, blocks(0)),
        (MIB, 5 * BLOCK + 512, [*blocks(1), Extent(5 * BLOCK, 5 * BLOCK + 512)]),
        (MIB, 1001, [Extent(512, 1001)]),
    ],
)
def test_other_sizes_and_a_short_last_segment(segment_bytes, length_bytes, lost):
    assert comes_back(DATA[:length_bytes], lost, segment_bytes)


@pytest.mark.parametrize("segment_bytes", [512 * KIB, MIB, MIB + BLOCK, 3 * MIB, 256 * MIB])
def test_a_slot_leaves_room_for_the_table_within_one_percent(segment_bytes):
    assert slot_bytes(segment_bytes) + 64 < segment_bytes / 100


def test_a_rotten_block_is_found_and_rebuilt_beside_a_lost_one():
    result = rebuilt(slot_of(OLD), sign(OLD), overwritten(OLD, blocks(4, 90)), blocks(90))
    assert result == OLD


def test_flipped_bits_in_many_blocks_are_put_right():
    rotten = bytearray(OLD)
    for number in range(6):
        rotten[number * 11 * BLOCK + number * 97] ^= 4
    assert rebuilt(slot_of(OLD), sign(OLD), rotten, []) == OLD


def test_new_files_in_space_that_was_zeros_cost_nothing():
    old = OLD[: 100 * BLOCK] + bytes(156 * BLOCK)
    now = overwritten(old, blocks(7, 8, *range(120, 200)))
    assert rebuilt(slot_of(old), sign(old), now, blocks(7)) == old


def test_a_slot_of_other_contents_gives_nothing():
    other = overwritten(OLD, blocks(1, 2, 3))
    assert rebuilt(slot_of(other), sign(OLD), OLD, blocks(9)) is None
    assert rebuilt(summarize(other, sign(OLD), MIB), sign(OLD), OLD, blocks(9)) is None


@pytest.mark.parametrize(
    ("changed", "is_open", "keeps_old"),
    [
        ([3], False, True),
        ([3, 9], False, True),
        ([3, 9, 10], False, False),
        (range(99), True, True),
    ],
)
def test_old_folds_stay_while_they_are_evidence(changed, is_open, keeps_old):
    new = overwritten(OLD, blocks(*changed))
    slot = updated(slot_of(OLD), slot_of(new), sign(OLD), is_open=is_open)
    assert slot.folds == slot_of(OLD if keeps_old else new).folds
    told = slot.changed_blocks(Extent(0, MIB), sign(OLD), sign(new))
    assert told == (list(RangeSet.of(blocks(*changed))), [], [])
    assert updated(slot, slot_of(new), sign(OLD), is_open=is_open) == slot
    explained = updated(slot, slot_of(new), sign(new), is_open=False)
    assert explained.folds == slot_of(new).folds and (keeps_old or explained == slot)


def test_filled_zeros_take_the_folds_at_once_and_can_still_be_undone():
    old = OLD[: 100 * BLOCK] + bytes(156 * BLOCK)
    new = overwritten(old, blocks(150))
    slot = updated(slot_of(old), slot_of(new), sign(old), is_open=False)
    assert slot.folds == slot_of(new).folds
    blank = [Extent(356 * BLOCK, 406 * BLOCK), Extent(407 * BLOCK, 2 * MIB)]
    told = slot.changed_blocks(Extent(MIB, 2 * MIB), sign(old), sign(new))
    assert (told.changed, told.blank) == (blocks(406), blank)
    assert rebuilt(slot, sign(old), overwritten(new, blocks(2)), blocks(2)) == old


@pytest.mark.skipif(not FIELD_DATA.exists(), reason="../shared/field-data is absent")
def test_most_real_drives_get_all_their_pending_sectors_back():
    logs = map(json.loads, FIELD_DATA.read_text().splitlines())
    drives = [log["runs"] for log in logs if log["source"].startswith("pending-")]
    slot, whole = slot_of(OLD), 0
    for runs in drives:
        segments = defaultdict(list)
        for start, length in runs:
            for base in range(start - start % MIB, start + length, MIB):
                segments[base].append(
                    Extent(start - base, start + length - base).clipped(Extent(0, MIB))
                )
        # What lies within one block always comes back, so one such segment stands for all.
        hard = [s for s in segments.values() if s[0].start // BLOCK != (s[-1].end - 1) // BLOCK]
        whole += all(
            rebuilt(slot, sign(OLD), overwritten(OLD, lost), lost)
            for lost in hard or list(segments.values())[:1]
        )
    print(f"{whole} of {len(drives)}")
    assert whole / len(drives) >= 0.87
