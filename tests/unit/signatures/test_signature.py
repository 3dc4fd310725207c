"""The signature's algebra, and the changes that it sees."""

import mmap
import random

from crc32c import crc32c
from hypothesis import given
from hypothesis import strategies as st

from scrubd.core.units import MIB
from scrubd.protect.signatures.signature import sign
from tests.rigs.signatures import xor

POLYNOMIAL = 0x82F63B78  # CRC-32C's, least significant bit first
SEGMENT = random.Random(0).randbytes(MIB)
SECTORS = MIB // 512
seeds = st.integers(0, 2**32)


def bit_by_bit(data, value=0):
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ (POLYNOMIAL if value & 1 else 0)
    return value


def test_the_check_values_hold():
    assert crc32c(b"123456789") == 0xE3069283
    assert sign(b"123456789") == 0x58E3FA20 == crc32c(b"123456789") ^ crc32c(bytes(9))
    assert sign(bytes(MIB)) == 0


@given(st.binary(max_size=300))
def test_it_is_the_plain_remainder_whatever_the_library_does(data):
    assert sign(data) == bit_by_bit(data)


def test_it_takes_part_of_a_mapped_buffer():
    buffer = mmap.mmap(-1, MIB)
    buffer[:] = SEGMENT
    assert sign(memoryview(buffer)[:5000]) == sign(SEGMENT[:5000])


@given(st.lists(seeds, min_size=2, max_size=5), st.integers(1, 70_000))
def test_the_signature_of_an_xor_is_the_xor_of_the_signatures(members, length):
    blocks = [random.Random(seed).randbytes(length) for seed in members]
    assert sign(xor(*blocks)).to_bytes(4) == xor(*(sign(block).to_bytes(4) for block in blocks))


@given(st.binary(max_size=200), st.binary(max_size=200))
def test_the_signature_of_a_whole_follows_from_those_of_its_parts(first, second):
    shifted = bit_by_bit(bytes(len(second)), sign(first))
    assert sign(first + second) == shifted ^ sign(second)


@given(st.binary(max_size=99), st.binary(min_size=8, max_size=8), st.binary(max_size=99))
def test_the_signature_after_a_change_follows_from_the_old_one_and_the_change(head, both, tail):
    old, new = both[:4], both[4:]
    shifted = bit_by_bit(bytes(len(tail)), sign(xor(old, new)))
    assert sign(head + new + tail) == sign(head + old + tail) ^ shifted


def test_every_one_bit_change_of_a_sector_is_seen_and_told_from_the_others():
    sector = int.from_bytes(SEGMENT[:512])
    changed = {sign((sector ^ 1 << bit).to_bytes(512)) for bit in range(4096)}
    assert len(changed - {sign(SEGMENT[:512])}) == 4096


@given(st.integers(0, MIB - 5), st.integers(0, 7), st.just(1) | st.integers(1, 2**32 - 1))
def test_any_burst_of_up_to_32_bits_is_seen(offset, shift, burst):
    changed = bytearray(SEGMENT)
    error = (burst << shift).to_bytes(5, "little")
    changed[offset : offset + 5] = xor(SEGMENT[offset : offset + 5], error)
    assert sign(changed) != sign(SEGMENT)


@given(
    st.lists(st.integers(0, SECTORS - 1), min_size=2, max_size=2, unique=True),
    st.lists(st.binary(max_size=512), min_size=2, max_size=2, unique_by=lambda b: b.rstrip(b"\0")),
)
def test_a_swap_of_two_different_sectors_is_seen(numbers, contents):
    def signed_with(order):
        segment = bytearray(SEGMENT)
        for number, content in zip(numbers, order, strict=True):
            segment[number * 512 : (number + 1) * 512] = content.ljust(512, b"\0")
        return sign(segment)

    assert signed_with(contents) != signed_with(contents[::-1])


def test_it_misses_a_block_replaced_by_another_that_also_ends_in_its_own_crc32c():
    """The blind spot that the manual names."""
    one, other = (body + crc32c(body).to_bytes(4, "little") for body in (b"a" * 508, b"b" * 508))
    assert sign(one + SEGMENT) == sign(other + SEGMENT)
