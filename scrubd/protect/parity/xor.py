"""XOR of two buffers, at the speed of memory where GMP is installed.

Debian's coreutils needs GMP, so a plain install has it. Python's own integers give the same result
many times slower.
"""

import ctypes
from collections.abc import Callable
from contextlib import suppress

Data = bytes | bytearray | memoryview
Xor = Callable[[memoryview, Data], None]


def xor_with_integers(target: memoryview, data: Data) -> None:
    total = int.from_bytes(target, "little") ^ int.from_bytes(data, "little")
    target[:] = total.to_bytes(len(target), "little")


def _load_gmp() -> Xor:
    gmp = ctypes.CDLL("libgmp.so.10")
    limb_bytes = ctypes.c_int.in_dll(gmp, "__gmp_bits_per_limb").value // 8
    mpn_xor_n = gmp["__gmpn_xor_n"]
    mpn_xor_n.argtypes, mpn_xor_n.restype = [*[ctypes.c_void_p] * 3, ctypes.c_long], None

    def address(view: memoryview) -> object:
        return ctypes.byref(ctypes.c_char.from_buffer(view))

    def xor_with_gmp(target: memoryview, data: Data) -> None:
        if len(data) != len(target) or len(target) % limb_bytes:
            raise ValueError("XOR needs two buffers of the same whole number of words")
        if target:
            source = bytes(data) if memoryview(data).readonly else address(memoryview(data))
            mpn_xor_n(address(target), address(target), source, len(target) // limb_bytes)

    return xor_with_gmp


xor_into: Xor = xor_with_integers
with suppress(OSError):
    xor_into = _load_gmp()
