"""The members of a RAID 6 as bytes, by the rules of md but with none of scrubd's code."""

import random
import struct

CHUNK = 8192
DATA_START = 16384
ARRAY_ID = bytes(range(16))


def times(a, b):
    """Multiply in GF(256)."""
    product = 0
    for bit in range(8):
        product ^= a * (b >> bit & 1)
        a = a << 1 ^ (0x11D if a & 0x80 else 0)
    return product


_DOUBLED = bytes(times(byte, 2) for byte in range(256))


def _xor(a, b):
    return (int.from_bytes(a) ^ int.from_bytes(b)).to_bytes(len(a))


def parities(chunks):
    p = q = bytes(len(chunks[0]))
    for chunk in reversed(chunks):
        p, q = _xor(p, chunk), _xor(q.translate(_DOUBLED), chunk)
    return p, q


def superblock(slot, slots, rows, *, events=7, level=6, synced=2**64 - 1, features=0, **more):
    """One of version 1.2, for the layout left-symmetric."""
    block = bytearray(4096)
    struct.pack_into("<III4x16s", block, 0, 0xA92B4EFC, 1, features, more.get("id", ARRAY_ID))
    shape = more.get("layout", 2), rows * CHUNK // 512, CHUNK // 512, slots
    struct.pack_into("<iIQII", block, 72, level, *shape)
    struct.pack_into("<Q8xQ", block, 128, more.get("start", DATA_START) // 512, 8)
    struct.pack_into("<QQQII", block, 192, 1_800_000_000, events, synced, 0, 1)
    struct.pack_into("<H", block, 256, slot)
    total = sum(struct.unpack("<1024I", block))
    struct.pack_into("<I", block, 216, (total % 2**32 + (total >> 32)) % 2**32)
    return bytes(block)


def data_areas(slots, rows):
    """In the first row, P is on the last member and Q on the first. Then both move down."""
    draw, areas = random.Random(slots), [bytearray() for _ in range(slots)]
    for row in range(rows):
        chunks = [draw.randbytes(CHUNK) for _ in range(slots - 2)]
        for step, chunk in enumerate([*parities(chunks), *chunks]):
            areas[(slots - 1 - row + step) % slots] += chunk
    return areas


def member(area, slot, slots, **changes):
    head = bytes(4096) + superblock(slot, slots, len(area) // CHUNK, **changes)
    return head.ljust(changes.get("start", DATA_START), b"\0") + area + bytes(5000)
