"""Schwarz's algebraic signature, which is linear over GF(256), the field of RAID 6.

A segment is taken as a polynomial whose coefficients are its bytes, the lowest first. Its signature
is the remainder on division by a polynomial of degree 4. So the signature of a multiple is that
multiple of the signature, and the signatures of a stripe have the same P and Q as its data.

The divisor is primitive: x has the order 2^32 - 1. With the paper's plainest choice, an element of
GF(256) itself, two equal changes 255 bytes apart would cancel.
"""

from functools import cache

from scrubd.core.ranges import round_up
from scrubd.protect.parity.xor import Data, xor_into

SIGNATURE_BYTES = 4
_FIELD_POLYNOMIAL = 0x11D
_DIVISOR = bytes([0x94, 0x11, 0x63, 0x57])  # its coefficients below x^4
# It divides x^32 + x^7 + x^6 + x^2 + 1, and so that polynomial in x^w for any power of two w.
# Such a multiple has only ones for coefficients, so dividing by it takes nothing but XOR.
_DEGREE, _TERMS = 32, (0, 2, 6, 7)
_WORD_BYTES = 8


@cache
def times_power(exponent: int) -> bytes:
    """Return the table for `bytes.translate` that multiplies by 2 to this power."""
    doubled = bytes(byte << 1 ^ _FIELD_POLYNOMIAL * (byte >> 7) for byte in range(256))
    table = bytes(range(256))
    for _ in range(exponent):
        table = table.translate(doubled)
    return table


@cache
def _multiples_of_divisor() -> dict[int, int]:
    """Return what takes the place of each multiple of x^4."""
    tables = map(times_power, range(255))
    return {0: 0} | {t[1]: int.from_bytes(_DIVISOR.translate(t), "little") for t in tables}


def _folded(data: Data) -> memoryview:
    """Return at most 256 bytes that have the same signature."""
    rest = memoryview(bytearray(round_up(len(data), _WORD_BYTES)))
    rest[: len(data)] = data
    while len(rest) > _DEGREE * _WORD_BYTES:
        width = 1 << ((len(rest) - 1) // _DEGREE).bit_length() - 1
        # No more is taken off at once than would reach back up to where it came from.
        cut = max(_DEGREE * width, len(rest) - (_DEGREE - max(_TERMS)) * width)
        rest, top = rest[:cut], rest[cut:]
        for term in _TERMS:
            start = cut - (_DEGREE - term) * width
            xor_into(rest[start : start + len(top)], top)
    return rest


def sign_algebraically(data: Data) -> int:
    multiples, remainder = _multiples_of_divisor(), 0
    for byte in reversed(_folded(data)):
        remainder = (remainder & 0xFFFFFF) << 8 ^ byte ^ multiples[remainder >> 24]
    return remainder
