"""The files of the daemon's parity: their format, and what damage to them can do."""

import os
import random
import shutil
import zlib
from pathlib import Path

import pytest

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent
from scrubd.core.units import KIB, MIB
from scrubd.policy.schedule.order import Layout
from scrubd.protect.parity.store.files import (
    INDEX_HEADER_BYTES,
    STORE_HEADER_BYTES,
    IndexHeader,
    Shape,
    SlotFile,
    opened,
    parsed_index_header,
    slot_in,
)
from scrubd.protect.parity.store.index import EMPTY, EVIDENCE, WAITING, Index
from scrubd.protect.parity.store.slot import rebuilt, slot_bytes, summarize
from scrubd.protect.signatures.signature import sign
from tests.conftest import SOAK

FIXTURES = Path(__file__).parents[2] / "fixtures/parity"
STORE, INDEX = FIXTURES / "version-1.columns", FIXTURES / "version-1.index"
DATA = random.Random(0).randbytes(2 * MIB + 64 * KIB)
SHAPE = Shape(MIB, 3, 2)
SEGMENTS = [Extent(start, min(start + MIB, len(DATA))) for start in range(0, len(DATA), MIB)]
LOST = [Extent(0, 8 * KIB)]
ROUNDS = 3000 if SOAK else 150


def write_files(store, index):
    with opened(str(store), os.O_RDWR | os.O_CREAT) as descriptor:
        file = SlotFile(descriptor, SHAPE)
        file.write_header()
        for segment in SEGMENTS:
            data = DATA[slice(*segment)]
            file.write({SHAPE.place_of(segment): summarize(data, sign(data), MIB)})
    made = Index.create(str(index), IndexHeader(SHAPE, len(DATA), 7, "/srv/parity/disk.columns"))
    for place, mark in enumerate((200, WAITING, EVIDENCE)):
        made.put(place, mark)


def comes_back(path, segment):
    old = DATA[slice(*segment)]
    slot = slot_in(str(path), segment, SHAPE)
    result = slot and rebuilt(slot, sign(old), bytes(8 * KIB) + old[8 * KIB :], LOST)
    assert not result or result == old
    return bool(result)


def test_the_fixtures_open_and_are_what_is_written_today(tmp_path):
    assert all(comes_back(STORE, segment) for segment in SEGMENTS)
    write_files(store := tmp_path / "store", index := tmp_path / "index")
    assert (store.read_bytes(), index.read_bytes()) == (STORE.read_bytes(), INDEX.read_bytes())
    opened_index = Index(str(index), parsed_index_header(index.read_bytes()[:INDEX_HEADER_BYTES]))
    assert (opened_index.protected_bytes, list(opened_index.waiting_from(0))) == (2 * MIB, [1])
    opened_index.put_all(EMPTY)
    assert (opened_index.protected_bytes, opened_index.waiting) == (0, 0)


def test_slots_follow_the_pass_and_keep_their_places_when_the_disk_grows():
    layout = Layout(1000 * MIB + 512, MIB, 128 * MIB, staggered=True)
    shape = Shape.of(layout, MIB)
    assert [shape.place_of(layout.extent_at(step)) for step in range(1001)] == list(range(1001))
    assert sorted(map(shape.start_of, range(1200))) == list(range(0, 1200 * MIB, MIB))


def test_damage_costs_only_the_slot_that_it_hits(tmp_path):
    path = Path(shutil.copy(STORE, tmp_path))
    data = bytearray(path.read_bytes())
    data[9] ^= 1
    data[STORE_HEADER_BYTES + slot_bytes(MIB) + 5000] ^= 1
    path.write_bytes(data)
    assert [comes_back(path, segment) for segment in SEGMENTS] == [True, True, False]


def mutated(data, chance, within_bytes):
    data = bytearray(data)
    for _ in range(chance.choice([1, 1, 4])):
        at, length = chance.randrange(within_bytes), chance.choice([1, 2, 8])
        length = min(length, within_bytes - at)
        data[at : at + length] = chance.choice(
            [bytes(length), b"\xff" * length, chance.randbytes(length)]
        )
    return data


def resealed(data, start, end, seed=b""):
    data[end - 4 : end] = zlib.crc32(seed + data[start : end - 4]).to_bytes(4, "little")


def test_fuzzed_stores_give_the_right_bytes_or_none(tmp_path):
    """Most mutations get a valid checksum, so that they reach what lies behind it."""
    path, outcomes = tmp_path / "store", set()
    for seed in range(ROUNDS):
        chance = random.Random(seed)
        first_end = STORE_HEADER_BYTES + slot_bytes(MIB)
        data = mutated(STORE.read_bytes(), chance, chance.choice([30, 200, first_end]))
        if chance.random() < 0.8:
            resealed(data, 0, STORE_HEADER_BYTES)
            resealed(data, STORE_HEADER_BYTES, first_end, bytes(8) + MIB.to_bytes(4, "little"))
        path.write_bytes(data[: chance.choice([None, None, None, chance.randrange(first_end)])])
        try:
            outcomes.add(comes_back(path, SEGMENTS[0]))
        except ScrubdError as error:
            assert "newer scrubd" in error.message, seed
    assert outcomes == {True, False}


def test_fuzzed_index_headers_are_sound_or_refused():
    for seed in range(ROUNDS * 5):
        data = mutated(INDEX.read_bytes()[:INDEX_HEADER_BYTES], random.Random(seed), 80)
        resealed(data, 0, INDEX_HEADER_BYTES)
        try:
            header = parsed_index_header(bytes(data))
        except ScrubdError as error:
            assert "newer scrubd" in error.message, seed
            continue
        if header:
            assert header.shape.store_bytes(header.size_bytes) < 2**63, seed
            assert header.shape.start_of(header.shape.place_of(SEGMENTS[0])) == 0, seed


def test_a_link_or_a_pipe_in_the_place_of_a_store_is_not_followed(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(ScrubdError, match="not a regular file"):
        slot_in(str(pipe), SEGMENTS[0], SHAPE)
    (link := tmp_path / "link").symlink_to(STORE)
    with pytest.raises(OSError):
        slot_in(str(link), SEGMENTS[0], SHAPE)
