"""The formats of the daemon's table: the fixtures, the change from the first, and any damage."""

import errno
import os
import shutil
import struct
import time
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent
from scrubd.core.units import MIB
from scrubd.policy.differences import Exemption, Signed, Sorted, Tally
from scrubd.protect.signatures.buffered_table import BufferedTable
from scrubd.protect.signatures.differing import Differing
from scrubd.protect.signatures.first_format import open_table
from scrubd.protect.signatures.record import (
    Reading,
    Record,
    State,
    next_stamp,
    pack_record,
    stamp_at,
    unpack_record,
)
from scrubd.protect.signatures.table import Notes, Table, TableHeader, Watch, pack_line
from tests.conftest import SOAK
from tests.rigs.signatures import FIXTURES

FUZZ = settings(max_examples=20_000 if SOAK else 60, deadline=None)
THEN, LATER = stamp_at(1.8e9, 0), stamp_at(1.7e9, 1)
HEADER = TableHeader(MIB, 130 * MIB - 512, Watch.LEFT_IDLE, "61" * 16, 99, LATER, THEN, LATER)
NOTES = Notes(Tally(1, 4096, doubtful_paths=("/a",)), [Exemption("a", 5)], [Exemption("vault", 7)])
RECORDS = {
    0: Record(State.SIGNED, Reading(0x58E3FA20, THEN, 670)),
    1: Record(State.IN_DOUBT, Reading(0, THEN), Reading(9, LATER, 1)),
    2: Record(unreadable=True),
    128: Record(State.CORRUPT, Reading(0xFFFFFFFF, THEN), Reading(1, LATER), pinned=True),
    129: Record(State.DIFFERS, Reading(5, THEN), Reading(6, LATER), unreadable=True),
}
ALL = [RECORDS.get(index, Record()) for index in range(130)]
READINGS = st.builds(Reading, *(st.integers(0, 2**bits - 1) for bits in (32, 63, 16)))


def contents(path):
    with closing(open_table(str(path), writable=False)) as table:
        return table.header, table.notes(), list(table.records(range(table.header.segments)))


def test_the_fixture_of_version_2_is_read_and_is_what_is_written(tmp_path):
    Table.create(str(tmp_path / "new"), HEADER, NOTES, ALL).close()
    assert contents(FIXTURES / "version-2.table") == contents(tmp_path / "new")
    assert contents(tmp_path / "new") == (HEADER, NOTES, ALL)
    records = slice(4096, 4096 + 130 * 32)
    new, old = (tmp_path / "new").read_bytes(), (FIXTURES / "version-2.table").read_bytes()
    assert new[records] == old[records]


def test_a_table_of_20_tb_takes_32_bytes_per_mib_and_finds_each_record(tmp_path):
    header = replace(HEADER, size_bytes=20 * 10**12)
    indexes = range(header.segments - 17_002, header.segments)
    records = [Record(State.SIGNED, Reading(index, THEN)) for index in indexes]
    with closing(Table.create(f"{tmp_path}/big", header, Notes(), [])) as table:
        table.write(
            pack_line(header), enumerate(map(pack_record, indexes, records), indexes.start), b""
        )
        assert list(table.records(indexes)) == records
    assert os.path.getsize(table.path) < 8192 + 32 * header.segments


@given(st.lists(st.floats(0, 1e10), min_size=1))
def test_stamps_rise_whatever_the_clock_does_and_keep_its_time(times_s):
    stamp = 0
    for unix_s in times_s:
        before, stamp = stamp, next_stamp(stamp, unix_s)
        assert stamp > before
        assert abs((Reading(0, stamp).date or (0,))[0] - unix_s) < 0.02


@FUZZ
@given(st.sampled_from(State), READINGS, READINGS, st.integers(0, 2**40), st.integers(0, 255))
def test_a_record_with_a_flipped_bit_or_in_anothers_place_is_damaged(state, old, new, index, bit):
    record = Record(state, old, new, unreadable=True)
    packed = pack_record(index, record)
    flipped = (int.from_bytes(packed) ^ 1 << bit).to_bytes(32)
    assert unpack_record(index, packed) == record
    for damaged in (unpack_record(index, flipped), unpack_record(index + 1, packed)):
        assert (damaged.state, damaged.signed.date) == (State.DAMAGED, None)


@FUZZ
@given(
    st.sampled_from(["version-1.table", "version-2.table"]),
    st.lists(st.tuples(st.integers(0, 9000), st.binary(min_size=1, max_size=40)), max_size=6),
    st.none() | st.integers(0, 9000),
)
def test_a_damaged_table_is_refused_or_gives_no_record_that_it_did_not_hold(
    tmp_path_factory, name, scribbles, length
):
    data = bytearray((FIXTURES / name).read_bytes())
    for at, scribble in scribbles:
        at %= len(data)
        data[at : at + len(scribble)] = scribble
    path = tmp_path_factory.getbasetemp() / "fuzzed.table"
    path.write_bytes(data[:length])
    with suppress(ScrubdError):
        header, notes, records = contents(path)
        assert header.size_bytes == HEADER.size_bytes and notes in (NOTES, Notes())
        for record, sound in zip(records, ALL, strict=True):
            if name == "version-2.table":
                assert record in (sound, Record()) or record.state is State.DAMAGED


@pytest.fixture
def first(tmp_path):
    """A table of format 1 with its history, in which segment 1 is in doubt."""
    for name in ("version-1.table", "version-1.table.history"):
        shutil.copy(FIXTURES / name, tmp_path)
    verdict = Sorted(Extent(MIB, 2 * MIB), "in doubt", ("/b",), "why", (Exemption("b", 3),))
    found = struct.pack("<IIII", 0, 0, 77, 7).ljust(1024, b"\0").hex()
    kept = {"entries": [{"verdict": verdict, "first": 1, "end": 2, "left": 1}]}
    (tmp_path / "version-1.table.kept").write_bytes(pack_line(kept | {"records": {"0": found}}))
    return tmp_path / "version-1.table"


def assert_whole(table):
    header, records = table.header, [table.get(index) for index in range(130)]
    assert (header.watch, header.attachment, header.writes) == (Watch.LEFT_IDLE, "61" * 16, 99)
    assert (header.verified_bytes, header.checked_bytes, header.verified_share) == (
        MIB,
        2 * MIB,
        0.5,
    )
    assert {
        n: (r.state, r.signed.signature, r.unreadable)
        for n, r in enumerate(records)
        if any(r[::3] + r[4:])
    } == {
        0: (State.SIGNED, 0x58E3FA20, False),
        1: (State.IN_DOUBT, 0, False),
        2: (State.UNSIGNED, 0, True),
        128: (State.CORRUPT, 0xFFFFFFFF, False),
        129: (State.SIGNED, 5, True),
    }
    assert records[128].pinned and records[1].found.signature == 77
    held = [header.holds_since(header.unbroken, record.signed.stamp) for record in records[:2]]
    assert held == [True, False]  # the generations 7 and 6
    tally = Differing(table).tally
    assert (tally.doubtful_bytes, tally.doubtful_paths) == (MIB, ("/b",))
    assert table.notes.offered == [Exemption("b", 3)]
    return records[0].signed.date


@pytest.mark.parametrize("history", ["sound", "missing", "damaged"])
def test_a_table_of_version_1_is_taken_over_whole(first, history):
    side = Path(f"{first}.history")
    if history != "sound":
        side.write_bytes(side.read_bytes().replace(b"[2", b"[3"))
    if history == "missing":
        side.unlink()
    with closing(BufferedTable(str(first))) as table:
        table.save()
    assert first.read_bytes()[8] == 2 and list(first.parent.iterdir()) == [first]
    with closing(BufferedTable(str(first))) as table:
        date = assert_whole(table)
        assert table.header.count(State.SIGNED) == 2
    if history == "sound":
        assert date.at_s == 1.8e9 and 300 <= date.at_s - date.settled_s < 302
        assert table.notes.tally.unclear_paths == ("/a",)
    else:
        assert date is None


def test_a_history_that_a_crash_left_behind_dates_the_later_signatures_widely(first):
    history = {"latest": 6, "returned": 1, "periods": [[2, Signed(1.7e9, 1.7e9)]]}
    Path(f"{first}.history").write_bytes(pack_line(history))
    with closing(BufferedTable(str(first))) as table:
        at_s, settled_s = assert_whole(table)
    assert settled_s <= 1.7e9 and abs(at_s - time.time()) < 3600


def test_a_damaged_header_of_version_1_is_made_from_its_history(first):
    history = {"latest": 7, "size_bytes": HEADER.size_bytes, "segment_bytes": MIB}
    Path(f"{first}.history").write_bytes(pack_line(history))
    first.write_bytes(b"SCRUBTAB\3" + first.read_bytes()[9:])
    header, _, records = contents(first)
    assert (header.attachment, records[0].signed.signature) == ("", 0x58E3FA20)


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "full")])
@pytest.mark.parametrize("writes", range(0, 15, 2))
def test_a_kill_or_a_full_disk_during_the_change_loses_nothing(first, monkeypatch, fault, writes):
    left, real = iter(range(writes)), os.pwrite

    def pwrite(*arguments):
        if next(left, None) is None:
            raise fault
        return real(*arguments)

    with monkeypatch.context() as patch, closing(BufferedTable(str(first))) as table:
        patch.setattr(os, "pwrite", pwrite)
        with suppress(KeyboardInterrupt):
            table.save()
        assert_whole(table)
    Path(f"{first}.unsaved").unlink(missing_ok=True)
    with closing(BufferedTable(str(first))) as table:
        table.save(count=True)
        assert assert_whole(table).at_s == 1.8e9
    assert list(first.parent.iterdir()) == [first]
