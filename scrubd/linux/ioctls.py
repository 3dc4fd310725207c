"""The numbers of ioctls, which some architectures build in another way than x86 and ARM do."""

import os

# The top bits that stand for no data, data to the kernel, data from it, and both.
_USUAL = (0x00, 0x40, 0x80, 0xC0)
_DIRECTIONS = {
    ("ppc", "mips", "sparc", "alpha"): (0x20, 0x80, 0x40, 0xC0),
    ("parisc",): (0x00, 0x80, 0x40, 0xC0),
}


def native_request(request: int) -> int:
    """Return this machine's number for the ioctl that has this one on x86."""
    machine = os.uname().machine
    bits = next((bits for names, bits in _DIRECTIONS.items() if machine.startswith(names)), _USUAL)
    return bits[request >> 30] << 24 | request & 0x3FFF_FFFF
