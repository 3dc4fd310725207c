"""XOR of two buffers at the speed of memory, by GMP. Debian's coreutils needs GMP too."""

import ctypes
from functools import cache

from scrubd.core.errors import ScrubdError

Data = bytes | bytearray | memoryview


@cache
def _gmp() -> ctypes.CDLL:
    try:
        return ctypes.CDLL("libgmp.so.10")
    except OSError:
        hint = "install it; the package is libgmp10 on Debian and Ubuntu, and gmp elsewhere"
        raise ScrubdError("parity needs the library GMP", hint) from None


def _address(view: memoryview) -> object:
    return ctypes.byref(ctypes.c_char.from_buffer(view))


def xor_into(target: memoryview, data: Data) -> None:
    limbs, rest = divmod(len(target) * 8, ctypes.c_int.in_dll(_gmp(), "__gmp_bits_per_limb").value)
    if len(data) != len(target) or rest:
        raise ValueError("XOR needs two buffers of the same whole number of words")
    if limbs:
        source = bytes(data) if memoryview(data).readonly else _address(memoryview(data))
        _gmp().__gmpn_xor_n(_address(target), _address(target), source, ctypes.c_long(limbs))
