"""The algebraic signature, its file, and `signatures compare --raid6`."""

import hashlib
import io
import random
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent
from scrubd.policy.differences import Signed
from scrubd.protect.signatures.algebraic import sign_algebraically
from scrubd.protect.signatures.fileformat import BATCH_ENTRIES, Header, SignatureFile
from scrubd.protect.signatures.raid6 import Raid6Group
from scrubd.protect.signatures.raid6_member import Raid6Array, Raid6Member, read_member
from scrubd.protect.signatures.signature import UNREADABLE, Entry, Mark, sign
from scrubd.stack.layers.md.layouts import RAID6_LAYOUTS, parity_chunk, raid6_row
from tests.rigs.raid6 import ARRAY_ID, CHUNK, DATA_START, data_areas, member, parities, times
from tests.rigs.signatures import FIXTURES, packed, places, signatures

SLOTS, ROWS = 5, 7
AREAS = data_areas(SLOTS, ROWS)
FILES = [f"{slot}.sig" for slot in (3, 0, 4, 2, 1)]
MEMBER = Raid6Member(Raid6Array(ARRAY_ID, 7, 1_800_000_000, 2, CHUNK, 2 * CHUNK, 5), 3, DATA_START)
SIGNED = Signed(1_800_000_300.5, 1_800_000_000.5)
HEADER = Header("d", 2**20, MEMBER.data, CHUNK, SIGNED, is_algebraic=True, member=MEMBER)
ENTRIES = [Entry(Mark.SIGNED, sign_algebraically(b"123456789")), UNREADABLE]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def by_long_division(data):
    rest = [*data, 0, 0, 0, 0]
    for top in range(len(rest) - 1, 3, -1):
        for step, factor in enumerate((0x94, 0x11, 0x63, 0x57), top - 4):
            rest[step] ^= times(rest[top], factor)
    return int.from_bytes(rest[:4], "little")


@pytest.mark.parametrize("length", [0, 9, 256, 257, 512, 1234, 4096, 12288])
def test_the_signature_is_the_remainder_that_the_manual_defines(length):
    data = random.Random(length).randbytes(length)
    assert sign_algebraically(data) == by_long_division(data)


def test_the_signatures_of_a_stripe_have_its_parities():
    chunks = [random.Random(seed).randbytes(2**19) for seed in range(3)]
    signed = [sign_algebraically(one).to_bytes(4) for one in (*chunks, *parities(chunks))]
    assert parities(signed[:3]) == tuple(signed[3:])


@pytest.mark.parametrize("distance", [1, 255, 256, 4096, 65535, 255 * 4096])
def test_equal_changes_do_not_cancel(distance):
    assert sign_algebraically(b"\1" + bytes(distance - 1) + b"\1")


@pytest.mark.parametrize("layout", RAID6_LAYOUTS)
def test_p_and_q_lie_where_no_data_does(layout):
    for row in range(12):
        p, q, powers = raid6_row(layout, 6, row)
        data = {slot for slot in range(6) if parity_chunk(6, layout, 6, slot, row) is not None}
        assert set(powers) == data == set(range(6)) - {p, q} and len(set(powers.values())) == 4


def make(slot, *options, flips=(), **changes):
    area = bytearray(AREAS[slot])
    for offset in flips:
        area[offset] ^= 4
    Path(f"{slot}.img").write_bytes(member(area, changes.pop("role", slot), SLOTS, **changes))
    Path(f"{slot}.sig").unlink(missing_ok=True)
    return signatures("make", f"{slot}.img", "-o", f"{slot}.sig", "--raid6", *options)


@pytest.fixture
def made():
    assert [make(slot).code for slot in range(SLOTS)] == [0] * SLOTS


def differences():
    result = signatures("compare", "--raid6", *FILES, "--json")
    found = places(result.json()["differences"])
    assert result.code == (3 if found else 0)
    return found


def test_a_flipped_bit_is_pinned_to_its_member_in_every_row(made):
    assert differences() == []
    for row, kind in enumerate(["data", "data", "P", "Q", "data", "data", "data"]):
        make(2, flips=[row * CHUNK + 77], start=2 * DATA_START)
        assert differences() == [(2 * DATA_START + row * CHUNK, CHUNK, "2.sig", [kind])]
    told = signatures("compare", "--raid6", *FILES).out
    assert "the suspect is 2.sig, in its data" in told and "Do not run md's `repair`" in told


def test_nobody_is_blamed_where_two_members_are_wrong(made):
    for one, other in combinations(range(SLOTS), 2):
        make(one, flips=[5]), make(other, flips=[5 + 255, 3 * CHUNK])
        assert [place[2] for place in differences()] == [None, f"{other}.sig"]
        make(one), make(other)


def test_a_part_can_be_signed_again_to_find_the_block():
    for slot in range(SLOTS):
        flips = [3 * CHUNK + 4097] * (slot == 0)
        make(slot, "--segment=4KiB", "--start", DATA_START + 2 * CHUNK + 4096, flips=flips)
    assert differences() == [(DATA_START + 3 * CHUNK + 4096, 4096, "0.sig", ["data"])]


def test_the_rotation_goes_on_from_batch_to_batch():
    """A check that lost its place would pass this stripe, which is sound only in the first row."""
    count = BATCH_ENTRIES + 1
    array = MEMBER.array._replace(member_bytes=count * CHUNK)
    p, q = parities(data := [b"abcd", b"efgh", b"ijkl"])
    for slot, value in enumerate([q, *data, p]):
        one = Raid6Member(array, slot, 0)
        header = replace(HEADER, disk_bytes=count * CHUNK, span=one.data, member=one)
        entries = [Entry(Mark.SIGNED, 0)] * BATCH_ENTRIES + [
            Entry(Mark.SIGNED, int.from_bytes(value))
        ]
        Path(f"{slot}.sig").write_bytes(packed(header, entries))
    assert [place[0] for place in differences()] == [BATCH_ENTRIES * CHUNK]


def test_disks_of_no_md_array_are_taken_as_data_then_p_then_q():
    images = [*AREAS[:2], *parities([bytes(area) for area in AREAS[:2]])]
    images[1] = b"rot" + images[1][3:]
    for name, image in zip("abpq", images, strict=True):
        Path(f"{name}.img").write_bytes(image)
        assert "no md superblock" in signatures("make", f"{name}.img", "-o", name, "--raid6").err
    result = signatures("compare", "--raid6", *"abpq")
    assert result.code == 3 and "the suspect is b, in its data" in result.out
    assert "4 to 256 members" in signatures("compare", "--raid6", *"abp").err


def test_such_a_file_also_verifies_its_disk():
    make(0)
    assert signatures("verify", "0.img", "0.sig").code == 0
    Path("0.img").write_bytes(member(b"rot" + AREAS[0][3:], 0, SLOTS))
    assert signatures("verify", "0.img", "0.sig").code == 3


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"level": 5}, "level 5"),
        ({"role": 0xFFFF}, "is a spare"),
        ({"features": 2}, "being rebuilt"),
        ({"features": 4}, "reshaped"),
        ({"synced": 0}, "not stopped cleanly"),
        ({"layout": 7}, "shape"),
    ],
)
def test_make_refuses_a_member_that_cannot_be_checked(changes, cause):
    result = make(0, **changes)
    assert result.code == 1 and cause in result.err and not Path("0.sig").exists()


@pytest.mark.parametrize(
    ("options", "changes", "cause"),
    [
        ([], {"id": bytes(16)}, "different arrays"),
        ([], {"events": 5}, "not of the same moment"),
        ([], {"role": 1}, "both of device 1"),
        (["--start", DATA_START + CHUNK], {}, "different parts"),
        (["--segment=4KiB"], {}, "same --segment"),
    ],
)
def test_compare_refuses_files_that_do_not_belong_together(made, options, changes, cause):
    make(0, *options, **changes)
    result = signatures("compare", "--raid6", *FILES)
    assert result.code in (1, 2) and cause in result.err and not result.out


def test_compare_refuses_too_few_files_and_those_of_another_kind(made):
    assert "no file is of device 3" in signatures("compare", "--raid6", *FILES[1:]).err
    assert "with --raid6" in signatures("compare", "--parity", *FILES).err
    assert "is kept as" in signatures("make", "0.img", "-o", "0.sig").err
    assert "0.sig has signatures that cannot" in signatures("compare", "--raid6", *FILES).err


def test_the_fixture_is_read_and_is_what_is_written():
    data = (FIXTURES / "raid6.sig").read_bytes()
    file = SignatureFile(io.BytesIO(data), "d.sig")
    assert (file.header, list(file.entries())) == (HEADER, ENTRIES)
    assert packed(HEADER, ENTRIES) == data
    for at in range(len(data)):
        for broken in (data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]):
            with pytest.raises(ScrubdError):
                SignatureFile(io.BytesIO(broken), "d.sig")


def changed(data, changes):
    return bytes(changes.get(at, byte) for at, byte in enumerate(data))


@given(st.dictionaries(st.integers(8, 118), st.integers(0, 255), max_size=3))
def test_fuzz_the_header_behind_right_checksums(changes):
    sound = packed(HEADER, ENTRIES)
    head = changed(sound[:119], changes)
    body = head + sign(head).to_bytes(4, "little") + sound[123:-32]
    try:
        file = SignatureFile(io.BytesIO(body + hashlib.sha256(body).digest()), "d.sig")
    except ScrubdError:
        assert head != sound[:119]
    else:
        assert file.header.member.slot < file.header.member.array.slots
        with pytest.raises(ScrubdError, match="no file is of device"):
            Raid6Group([file])


@given(st.dictionaries(st.integers(4096, 4096 + 260), st.integers(0, 255), max_size=4))
def test_fuzz_the_superblock(changes):
    image = member(AREAS[0], 0, SLOTS)
    image = changed(image[:8192], changes) + image[8192:]
    with suppress(ScrubdError):
        found = read_member("d", len(image), lambda at: image[at.start : at.end])
        assert found is None or (found.is_possible and Extent(0, len(image)).overlaps(found.data))
