"""The format: its fixture, damage to each part, and files that no scrubd wrote."""

import contextlib
import hashlib
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent
from scrubd.core.units import KIB
from scrubd.protect.parity.file.fileformat import Start
from scrubd.protect.parity.file.mapfile import read_mapfile
from scrubd.protect.parity.layout import ParityLayout
from scrubd.protect.signatures.signature import sign
from tests.rigs.parity import FIXTURES, MemoryDisk
from tests.rigs.signatures import xor

SIZE = 70_000
LAYOUT = ParityLayout(SIZE, 8 * KIB, 5, 12 * KIB)
ORIGINAL = hashlib.shake_128(b"scrubd").digest(SIZE)
PACKED = (FIXTURES / "version-1.parity").read_bytes()
GAP = Extent(20 * KIB, 24 * KIB)


def fixture_disk():
    disk = MemoryDisk(ORIGINAL)
    disk.lose(GAP.start + 512)
    return disk


def digest(data):
    return hashlib.sha256(data).digest()[:16]


def with_header(head):
    head = bytes(head[:4080])
    return head + digest(head) + PACKED[4096:-4096] + head + digest(head)


def test_version_1_is_still_written_and_still_rebuilds():
    disk = fixture_disk()
    assert disk.parity(LAYOUT) == PACKED
    disk.lose(60 * KIB, 8 * KIB)
    assert b"".join(disk.check(PACKED)[1].values()) == ORIGINAL[60 * KIB : 68 * KIB]


def test_version_2_adds_the_moment_and_is_otherwise_version_1():
    packed, disk = (FIXTURES / "version-2.parity").read_bytes(), fixture_disk()
    assert disk.parity(LAYOUT, Start(250_000_000, was_in_use=True)) == packed
    added = struct.pack("<IB", 250_000_000, 1)
    assert packed == with_header(PACKED[:8] + b"\2" + PACKED[9:62] + added + PACKED[62:])
    disk.lose(60 * KIB, 8 * KIB)
    _, rebuilt, file = disk.check(packed)
    assert b"".join(rebuilt.values()) == ORIGINAL[60 * KIB : 68 * KIB]
    assert (file.header.begun_s, disk.check(PACKED)[2].header.begun_s) == ((0.25, 0.25), (0, 1))


def test_the_fixture_is_as_the_manual_describes_it():
    magic, version, file_id, _, *layout, id_bytes, _ = struct.unpack_from("<8sH16sQQIQIHH", PACKED)
    assert (magic, version, layout) == (b"SCRUBPAR", 1, [SIZE, 8192, 5, 12288])
    assert PACKED[62 : 62 + id_bytes] == b"disk"
    assert PACKED[66:82] == bytes(8) + digest(ORIGINAL[:4096])[:8]
    data = (ORIGINAL[: GAP.start] + bytes(4096) + ORIGINAL[GAP.end :]).ljust(80 * KIB, b"\0")
    segments = [data[at : at + 8192] for at in range(0, SIZE, 8192)]
    gaps = [(1, 2) if number == 2 else (0, 0) for number in range(9)]
    entries = b"".join(
        digest(segment) + struct.pack("<IHH", sign(segment), *gap)
        for segment, gap in zip(segments, gaps, strict=True)
    )
    zones = [data[at : at + 40 * KIB].ljust(48 * KIB, b"\0") for at in (0, 40 * KIB)]
    parities = [xor(*(z[at : at + 12288] for at in range(0, len(z), 12288))) for z in zones]
    built = PACKED[:4080] + digest(PACKED[:4080])
    for part in (entries, *parities):
        built += part + digest(file_id + struct.pack("<Q", len(built)) + part)
    assert built + built[:4096] == PACKED


@given(st.integers(0, len(PACKED) - 1), st.integers(1, 255))
def test_any_altered_byte_is_noticed_and_costs_only_its_part(at, mask):
    packed = bytearray(PACKED)
    packed[at] ^= mask
    disk = fixture_disk()
    disk.lose(0)
    disk.lose(40 * KIB)  # in the other zone
    report, rebuilt, file = disk.check(packed)
    (part,) = file.damaged
    assert part.start <= at < part.end <= part.start + 12 * KIB + 16
    if part.start == 4096:  # this small file has all its signatures in one part
        assert (report.unchecked_bytes, rebuilt) == (SIZE, {})
    else:
        assert len(rebuilt) >= (2 if part.length == 4096 else 1)
        assert not report.written


def test_damaged_signatures_cost_only_their_own_segments():
    disk = MemoryDisk(ORIGINAL * 20)
    packed = bytearray(disk.parity(ParityLayout(20 * SIZE, 4 * KIB, 400, 12 * KIB)))
    packed[4096] ^= 1
    disk.lose(0)
    disk.lose(256 * 4 * KIB)
    report = disk.check(packed)[0]
    assert [damage.rebuildable for damage in report.damaged] == [False, True]
    assert report.unchecked_bytes == 256 * 4 * KIB


@given(st.integers(8, len(PACKED) - 1))
def test_a_truncated_file_is_refused_as_such(length):
    with pytest.raises(ScrubdError, match="is truncated"):
        fixture_disk().check(PACKED[:length])


@pytest.mark.parametrize(
    ("packed", "cause"),
    [
        (b"", "not a parity file"),
        (ORIGINAL, "not a parity file"),
        (PACKED + b"\n", "was altered: it has"),
        (PACKED[:99] + b"?" + PACKED[100:-1] + b"?", "no copy of its header"),
        (with_header(PACKED[:8] + b"\3" + PACKED[9:]), "format version 3"),
    ],
    ids=["empty", "foreign", "longer", "both headers", "newer"],
)
def test_a_refusal_names_its_cause(packed, cause):
    with pytest.raises(ScrubdError, match=cause):
        fixture_disk().check(packed)


@given(st.lists(st.tuples(st.integers(8, 110), st.binary(min_size=1, max_size=8)), max_size=3))
def test_a_forged_header_is_refused_or_rebuilds_nothing_wrong(edits):
    head = bytearray(PACKED[:4096])
    for at, data in edits:
        head[at : at + len(data)] = data
    check_refused_or_right(with_header(head))


@given(st.integers(0, 215), st.binary(min_size=1, max_size=8))
def test_forged_signatures_are_refused_or_rebuild_nothing_wrong(at, data):
    part = bytearray(PACKED[4096 : 4096 + 216])
    part[at : at + len(data)] = data[: 216 - at]
    checksum = digest(PACKED[10:26] + struct.pack("<Q", 4096) + part)
    check_refused_or_right(PACKED[:4096] + part + checksum + PACKED[4096 + 232 :])


def check_refused_or_right(packed):
    disk = fixture_disk()
    disk.lose(0)
    with contextlib.suppress(ScrubdError):
        for (start, end), data in disk.check(packed)[1].items():
            assert data == ORIGINAL[start:end] or GAP.overlaps(Extent(start, end))


@given(st.binary(), st.integers(0, 9000))
def test_noise_after_the_magic_is_refused(data, length):
    with pytest.raises(ScrubdError, match=r"truncated|altered"):
        fixture_disk().check(b"SCRUBPAR" + data.ljust(length, b"\0"))


def test_a_mapfile_gives_all_that_was_not_copied(tmp_path):
    (path := tmp_path / "map").write_bytes(
        b"# Mapfile\r\n0x0 + 1\r\n0x0 0x200 +\r\n0x200 0x200 -\n1024 512 ? # x\n0x600 0x200 +\n"
    )
    assert list(read_mapfile(str(path))) == [(512, 1536)]


@pytest.mark.parametrize(
    "text", [b"", b"\0\xff", b"0 512 -", b"0 +\n0 512 x", b"0 +\n9 1 +\n0 1 -"]
)
def test_what_is_no_mapfile_is_refused(tmp_path, text):
    (path := tmp_path / "map").write_bytes(text)
    with pytest.raises(ScrubdError, match="not a ddrescue mapfile"):
        read_mapfile(str(path))
