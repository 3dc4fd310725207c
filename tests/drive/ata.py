"""The drive's ATA commands (ACS-3), as far as smartctl, hdparm and udev use them."""

import struct
import zlib
from typing import NamedTuple

from tests.drive.mechanism import Drive

HOURS = 20_000  # of power-on time
_FLAGS = {4: 0x32, 5: 0x33, 9: 0x32, 187: 0x32, 193: 0x32, 194: 0x22, 197: 0x12, 198: 0x10}
_PASSED = 0xC24F00  # SMART's signature in the LBA registers


class AbortedError(Exception):
    """The drive does not know this command."""


class Registers(NamedTuple):
    sectors: int = 0  # the count register
    lba: int = 0
    data: bytes = b""


def wwn(drive: Drive) -> bytes:
    return struct.pack(">II", 0x5000_0000, zlib.crc32(drive.serial.encode()))


def attributes(drive: Drive) -> dict[int, int]:
    each, counts = drive.traits.counts_per_sector, drive.counts
    pending = each * len(drive.pending)
    return {
        4: counts["spin_ups"], 5: each * counts["reallocated"], 9: HOURS, 187: len(drive.errors),
        193: counts["loads"], 194: 34, 197: pending, 198: pending * drive.traits.pending_is_198,
    }  # fmt: skip


def execute(drive: Drive, command: int, feature: int, count: int, lba: int) -> Registers:
    match command:
        case 0xEC:
            return Registers(data=identify(drive))
        case 0xE5:  # CHECK POWER MODE, which restarts no timer
            return Registers(sectors=0xFF if drive.spinning else 0x00)
        case 0xE0:  # STANDBY IMMEDIATE
            drive.stop()
        case 0xE3:  # IDLE, which sets the standby timer
            drive.wake()
            drive.traits.standby_s = count * 5 if count <= 240 else (count - 240) * 1800
        case 0xE7 | 0xEA:
            drive.flush()
        case 0x42:  # READ VERIFY SECTORS EXT
            drive.read(lba, count or 65536, from_medium=True)
        case 0xB0 if feature in (0xD8, 0xDA):  # SMART ENABLE, RETURN STATUS
            return Registers(lba=_PASSED)
        case 0xB0 | 0x2F:  # SMART, READ LOG EXT
            if drive.traits.smart_uses_medium:
                drive.wake()
            is_log = command == 0x2F or feature == 0xD5
            page = _log(drive, lba & 0xFF, command == 0x2F) if is_log else _smart(drive, feature)
            return Registers(data=page)
        case _:
            raise AbortedError
    return Registers()


def _sealed(page: bytearray) -> bytes:
    page[511] = -sum(page) & 0xFF
    return bytes(page)


def identify(drive: Drive) -> bytes:
    page, cached = bytearray(512), 0x20 * drive.traits.write_cache
    words = {
        0: 0x0040, 49: 0x2F00, 53: 0x0006, 76: 0x000E, 80: 0x07F0,
        82: 0x0069, 83: 0x7400, 84: 0x4121, 85: 0x0049 | cached, 86: 0x3400, 87: 0x4121,
        88: 0x407F, 106: 0x6003, 209: 0x4000, 217: 7200, 222: 0x107F, 255: 0x00A5,
    }  # fmt: skip
    for word, value in words.items():
        struct.pack_into("<H", page, 2 * word, value)
    struct.pack_into("<I", page, 120, min(drive.blocks, 2**28 - 1))
    struct.pack_into("<Q", page, 200, drive.blocks)
    texts = {10: drive.serial.ljust(20), 23: "LAB1    ", 27: drive.traits.model.ljust(40)}
    for word, raw in {**{w: text.encode() for w, text in texts.items()}, 108: wwn(drive)}.items():
        page[2 * word : 2 * word + len(raw)] = bytes(raw[at ^ 1] for at in range(len(raw)))
    return _sealed(page)


def _smart(drive: Drive, feature: int) -> bytes:
    if feature not in (0xD0, 0xD1):  # READ DATA, READ THRESHOLDS
        raise AbortedError
    page = bytearray(512)
    page[0] = 0x10
    for index, (number, raw) in enumerate(attributes(drive).items()):
        if feature == 0xD0:
            struct.pack_into("<BHBBI", page, 2 + 12 * index, number, _FLAGS[number], 100, 100, raw)
        else:
            struct.pack_into("BB", page, 2 + 12 * index, number, 10 * (number == 5))
    if feature == 0xD0:
        page[368], page[370] = 0x03, 0x01  # it saves its data, and logs errors
    return _sealed(page)


def _log(drive: Drive, address: int, extended: bool) -> bytes:
    """The directory, and the error log: 5 entries of 28 bits (01h), or 4 of 48 bits (03h)."""
    page, total = bytearray(512), len(drive.errors)
    own, slots = (0x03, 4) if extended else (0x01, 5)
    page[0] = 1
    if address == 0:
        page[2 * own] = 1
        return bytes(page)
    if address != own:
        raise AbortedError
    for number in range(max(0, total - slots), total):
        lba = drive.errors[number].to_bytes(6, "little")
        if extended:
            at = 4 + 124 * (number % slots)
            page[at + 72 + 12] = 0x25  # READ DMA EXT
            mixed = bytes(lba[i] for i in (0, 3, 1, 4, 2, 5))
            struct.pack_into("<xBH6sBB19xBH", page, at + 90, 0x40, 0, mixed, 0x40, 0x51, 3, HOURS)
        else:
            at = 2 + 90 * (number % slots)
            page[at + 48 + 7] = 0x25
            low = (
                b"\xff\xff\xff\x4f"
                if drive.errors[number] >> 28
                else lba[:3] + bytes([lba[3] | 0x40])
            )
            struct.pack_into("<xBB4sB19xBH", page, at + 60, 0x40, 0, low, 0x51, 3, HOURS)
    page[2 if extended else 1] = total and (total - 1) % slots + 1
    struct.pack_into("<H", page, 500 if extended else 452, min(total, 0xFFFF))
    return _sealed(page)
