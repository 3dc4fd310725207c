"""Only a disk that holds one repeated pattern from end to end counts as erased."""

import random

from hypothesis import given
from hypothesis import strategies as st

from scrubd.core.ranges import Extent
from scrubd.policy.erasure import PATTERN_BYTES_MAX, Erasure

SEGMENT_BYTES, SEGMENTS = 3 * PATTERN_BYTES_MAX, 4
SIZE_BYTES = SEGMENTS * SEGMENT_BYTES

patterns = st.binary(min_size=1, max_size=9) | st.sampled_from([512, PATTERN_BYTES_MAX]).map(
    random.Random(0).randbytes
)
orders = st.permutations(range(SEGMENTS))


def filled(pattern):
    return bytearray(pattern * (SIZE_BYTES // len(pattern) + 1))[:SIZE_BYTES]


def judged(data, order=range(SEGMENTS), all_read=True):
    erasure = Erasure()
    for index in order:
        segment = Extent(index * SEGMENT_BYTES, (index + 1) * SEGMENT_BYTES)
        erasure.note_read(segment, memoryview(data)[segment.start : segment.end], segment)
    erasure.conclude(all_read=all_read)
    return erasure


@given(patterns, orders)
def test_any_pattern_is_recognised_from_any_segment(pattern, order):
    erasure = judged(data := filled(pattern), order)
    assert (erasure.erased, filled(bytes.fromhex(erasure.pattern))) == (True, data)


@given(patterns, orders, st.integers(0, SIZE_BYTES - 1))
def test_one_bit_of_anything_else_is_found(pattern, order, at):
    data = filled(pattern)
    data[at] ^= 1
    erasure = judged(data, order)
    assert (erasure.erased, erasure.other_bytes) == (False, SEGMENT_BYTES)
    assert erasure.first_other_bytes == at - at % SEGMENT_BYTES


def test_two_patterns_random_data_or_an_unread_part_are_not_erased():
    assert not judged(bytes(SEGMENT_BYTES) + filled(b"\xff")).erased
    assert not judged(filled(b"\0"), all_read=False).erased
    noise = judged(random.Random(0).randbytes(SIZE_BYTES))
    assert (noise.erased, noise.pattern, noise.other_bytes) == (False, None, SIZE_BYTES)
