"""The rules for the daemon's rebuilt bytes, and the files that hold them."""

import random
from dataclasses import replace

import pytest

from scrubd.core.ranges import Extent
from scrubd.core.units import MIB
from scrubd.policy.differences import FileTimes, Signed
from scrubd.policy.old_data import Made, PlaceFacts, is_witness, may_be_its_own
from scrubd.protect.parity.kept.time_doubts import TimeDoubts
from scrubd.store.kept_bytes import KeptBytes, KeptSegment

DATE = Signed(1000.0, 700.0)


def block(size_bytes, seed=0):
    return random.Random(seed).randbytes(size_bytes).ljust(4096, b"\0")


def spoilt(data, at, length=1):
    return data[:at] + bytes(byte ^ 0xFF for byte in data[at : at + length]) + data[at + length :]


@pytest.mark.parametrize(
    ("old", "now", "expected"),
    [
        (block(4096), block(4096), True),
        (bytes(4096), bytes(4096), False),
        (b"\xff" * 4096, b"\xff" * 4096, False),
        (block(100), spoilt(block(100), 7), True),
        (block(4096), spoilt(block(4096), 512, 512), True),
        (block(4096), spoilt(block(4096), 500, 600), False),
        (block(100), block(100, seed=1), False),  # another small file, with the same zeros after it
        (block(3), spoilt(block(3), 1), False),
        (bytes(4096), block(5), False),
    ],
    ids=range(9),
)
def test_what_shows_that_a_file_lay_there(old, now, expected):
    assert is_witness(old, now) == expected


@pytest.mark.parametrize(
    ("facts", "expected"),
    [
        ({}, True),
        ({"has_changes": True}, False),
        ({"was_blank": True}, False),
        ({"is_file_data": False}, False),
        ({"times": (FileTimes(2000, 2000, 100),)}, False),  # written anew
        ({"times": (FileTimes(2000, 2000, 100),), "has_witness": True}, True),  # edited
        ({"times": (FileTimes(100, 2000, 2000),), "has_witness": True}, False),  # born since
    ],
    ids=str,
)
def test_bytes_that_may_be_another_files_go_to_no_copy(facts, expected):
    old = PlaceFacts(is_file_data=True, times=(FileTimes(100, 100, 100),))
    assert may_be_its_own(Made(1000, 1000, True), replace(old, **facts)) == expected


def segment(number):
    return KeptSegment(Extent(number * MIB, (number + 1) * MIB), 7, DATE, block(MIB, number))


def test_kept_bytes_are_bounded_and_go_with_their_findings(tmp_path):
    kept = KeptBytes(str(tmp_path), "disk")
    for number in range(2):
        assert kept.has_room(segment(number).extent, 2 * MIB)
        kept.keep(segment(number))
    assert not kept.has_room(segment(2).extent, 2 * MIB)
    kept.keep_only([Extent(MIB + 512, MIB + 1024)])
    assert list(map(kept.load, kept.segments())) == [segment(1)]
    kept.keep_only([])
    assert not list(tmp_path.glob("rebuilt/*"))


@pytest.mark.parametrize("at", [0, 35, 5000, -1])
def test_kept_bytes_that_are_damaged_are_not_there(tmp_path, at):
    kept = KeptBytes(str(tmp_path), "disk")
    kept.keep(segment(0))
    (path,) = tmp_path.glob("rebuilt/disk/*")
    path.write_bytes(spoilt(stored := path.read_bytes(), at % len(stored)))
    assert kept.load(segment(0).extent) is None


def test_after_a_clock_has_gone_back_a_file_must_be_older_than_that(tmp_path):
    doubts = TimeDoubts()
    doubts.note_clock(1100, ahead_s=0)
    assert not doubts.note_clock(1200, ahead_s=0.5)
    doubts.store(str(tmp_path))
    doubts = TimeDoubts.load(str(tmp_path))
    assert doubts.settled_s(DATE) == 700
    assert doubts.note_clock(500, ahead_s=-799.5)  # it may have been at 400 since the last look
    assert (doubts.settled_s(DATE), doubts.settled_s(Signed(2000, 1700))) == (400, 1700)


def test_times_may_be_lost_only_once_a_lazy_mount_has_ended():
    doubts = TimeDoubts()
    assert doubts.note_lazy({"disk"}, 900)
    assert not doubts.may_have_lost_times("disk", DATE, is_lazy_now=True)
    assert doubts.may_have_lost_times("disk", DATE, is_lazy_now=False)  # with the daemon down
    assert doubts.note_lazy(set(), 1100)
    assert doubts.may_have_lost_times("disk", DATE, is_lazy_now=False)
    assert not doubts.may_have_lost_times("disk", Signed(1200, 900), is_lazy_now=False)
    assert not doubts.may_have_lost_times("other", DATE, is_lazy_now=False)
