"""The signature file: what is written is read back, and anything else is refused."""

import hashlib
import io
import math
import tracemalloc
from dataclasses import replace
from itertools import repeat

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent
from scrubd.core.units import MIB
from scrubd.policy.differences import Signed
from scrubd.protect.signatures.compare import PARITY, compare
from scrubd.protect.signatures.fileformat import (
    BATCH_ENTRIES,
    Header,
    SignatureFile,
    open_signatures,
)
from scrubd.protect.signatures.output import save
from scrubd.protect.signatures.signature import UNREADABLE, UNSIGNED, Entry, Mark, sign
from tests.rigs.signatures import FIXTURES, packed

HEADER = Header("wwn-0x5000c500a1b2c3d4", 6 * MIB, Extent(MIB, 4 * MIB + 512), MIB)
ENTRIES = [Entry(Mark.SIGNED, 0x58E3FA20), UNREADABLE, UNSIGNED, Entry(Mark.SIGNED, 0)]
SIGNED = Signed(1_800_000_300.5, 1_800_000_000.5)
SOUND = (FIXTURES / "version-1.sig").read_bytes()
HEADER_BYTES = 42 + len(HEADER.disk_id)


def parsed(data):
    file = SignatureFile(io.BytesIO(data), "disk.sig")
    return file.header, list(file.entries())


def test_the_fixture_of_version_2_is_read_and_is_what_is_written():
    dated, data = replace(HEADER, signed=SIGNED), (FIXTURES / "version-2.sig").read_bytes()
    assert parsed(data) == (dated, ENTRIES) and packed(dated, ENTRIES) == data
    for at in range(len(data)):
        assert refusal(data[:at]) and refusal(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
    assert "date" in refusal(packed(replace(HEADER, signed=Signed(math.nan, 0)), ENTRIES))


def refusal(data):
    with pytest.raises(ScrubdError, match=r"disk\.sig") as caught:
        parsed(data)
    assert caught.value.hint
    return caught.value.message


def with_right_checksums(head, entries):
    body = head + sign(head).to_bytes(4, "little") + entries
    return body + hashlib.sha256(body).digest()


def test_the_fixture_of_version_1_is_read_and_is_what_is_written():
    assert parsed(SOUND) == (HEADER, ENTRIES)
    assert packed(HEADER, ENTRIES) == SOUND


def test_the_layout_is_that_of_the_manual():
    numbers = [(1, 2), (1, 2), (MIB, 4), (6 * MIB, 8), (MIB, 8), (4 * MIB + 512, 8), (22, 2)]
    head = b"SCRUBSIG" + b"".join(number.to_bytes(size, "little") for number, size in numbers)
    entries = bytes.fromhex("0120fae358 0200000000 0000000000 0100000000")
    assert with_right_checksums(head + b"wwn-0x5000c500a1b2c3d4", entries) == SOUND


@pytest.mark.parametrize("count", [1, BATCH_ENTRIES, BATCH_ENTRIES + 1])
def test_entries_come_back_across_batches(count):
    header = Header("d", count * MIB, Extent(0, count * MIB), MIB)
    entries = [Entry(Mark.SIGNED, number) for number in range(count)]
    assert parsed(packed(header, entries)) == (header, entries)


def test_a_file_cut_anywhere_is_refused_as_truncated():
    for length in range(len(SOUND)):
        assert "truncated" in refusal(SOUND[:length])


def test_a_file_with_any_bit_changed_is_refused():
    for bit in range(8 * len(SOUND)):
        message = refusal(
            (int.from_bytes(SOUND, "little") ^ 1 << bit).to_bytes(len(SOUND), "little")
        )
        assert "altered" in message or bit < 8 * 42


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (SOUND + b"\n", "has 121 bytes instead of 120"),
        (b"%PDF-1.7" + SOUND[8:], "not a signature file"),
        (SOUND[:8] + b"\3" + SOUND[9:], "format version 3"),
        (SOUND[:10] + b"\2" + SOUND[11:], "algorithm 2"),
        (SOUND[:20] + b"\1" + SOUND[21:], "header fails its checksum"),
        (SOUND[:70] + b"\1" + SOUND[71:], "contents fail their checksum"),
        (with_right_checksums(SOUND[:HEADER_BYTES], b"\3" * 20), "unknown mark"),
        (packed(Header("d", MIB, Extent(0, MIB), 0), []), "geometry"),
        (packed(Header("d", MIB, Extent(0, MIB), 2**31), ENTRIES[:1]), "geometry"),
        (packed(Header("d", MIB, Extent(0, 2 * MIB), MIB), ENTRIES[:2]), "geometry"),
        (packed(Header("d", 2**62, Extent(0, 2**62), 1), ENTRIES), "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_its_cause(data, cause):
    assert cause in refusal(data)


@given(st.integers(0, len(SOUND)), st.integers(0, 40), st.binary(max_size=40))
def test_fuzz_with_bytes_spliced_in(at, dropped, added):
    data = SOUND[:at] + added + SOUND[at + dropped :]
    assert data == SOUND or refusal(data)


@given(
    st.dictionaries(st.integers(8, HEADER_BYTES - 1), st.integers(0, 255), max_size=3),
    st.lists(
        st.tuples(st.integers(0, 3), st.binary(min_size=4, max_size=4)), min_size=3, max_size=5
    ),
)
def test_fuzz_behind_right_checksums(changes, entries):
    head = bytes(changes.get(at, byte) for at, byte in enumerate(SOUND[:HEADER_BYTES]))
    data = with_right_checksums(head, b"".join(bytes([mark]) + value for mark, value in entries))
    try:
        header, found = parsed(data)
    except ScrubdError as error:
        assert error.message.startswith("disk.sig ")
    else:
        assert len(found) == len(entries) == header.segments
        assert header.extent_of(len(found) - 1).end == header.span.end <= header.disk_bytes


def test_writing_and_comparing_take_no_more_memory_for_a_larger_disk(tmp_path):
    def peak_bytes(segments):
        header = Header("d", segments * MIB, Extent(0, segments * MIB), MIB)
        tracemalloc.start()
        try:
            for name in "ab":
                save(f"{tmp_path}/{name}", header, repeat(ENTRIES[0], segments), source="")
            with open_signatures(f"{tmp_path}/a") as a, open_signatures(f"{tmp_path}/b") as b:
                assert compare([a, b], PARITY, lambda _: None).compared_bytes == segments * MIB
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(8 * BATCH_ENTRIES) < peak_bytes(2 * BATCH_ENTRIES) + 50_000
