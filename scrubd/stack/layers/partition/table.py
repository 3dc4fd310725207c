"""Reads an MBR or a GPT, for what sysfs does not tell: where the table itself lies."""

import struct
import zlib
from dataclasses import dataclass, replace

from scrubd.core.ranges import Extent, round_down
from scrubd.core.units import MIB
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume

_GPT_HEADER = struct.Struct("<8s4xII4xQQQQ16xQIII")
_GPT_ENTRIES_BYTES_MAX = 4 * MIB
_MBR_ENTRY = struct.Struct("<4xB3xII")
_MBR_BOOT_CODE_BYTES = 440
_EXTENDED_TYPES = (0x05, 0x0F, 0x85)
_PROTECTIVE_TYPE = 0xEE
_LOGICAL_PARTITIONS_MAX = 256


@dataclass(frozen=True)
class PartitionTable:
    scheme: str
    own: list[Extent]  # the sectors that hold the table
    partitions: dict[int, Extent]  # by number
    has_boot_code: bool = False
    is_whole: bool = True  # otherwise there may be more partitions
    sector_bytes: int = 512  # as it was read; an MBR does not say what it was made for
    has_rival: bool = False  # it is a GPT, but the first sector holds an MBR of its own


def read_table(volume: Volume) -> PartitionTable | None:
    """Return the table, or None if there is no readable one."""
    with Device(volume.path) as device:
        # An image does not say what sectors it was made for.
        sizes = (device.geometry.logical_bytes,) if volume.name else (512, 4096)
        for sector_bytes in sizes:
            # The bad sector may be in one of the two copies.
            for header_at in (sector_bytes, volume.size_bytes - sector_bytes):
                if table := _gpt(device, volume, header_at, sector_bytes):
                    rival = _mbr(device, volume, sector_bytes)
                    return replace(table, has_rival=bool(rival and rival.partitions))
        return _mbr(device, volume, sizes[0])


def read_part(device: Device, volume: Volume, offset_bytes: int, length_bytes: int) -> bytes:
    """Return bytes of a volume from its open device, or none if they cannot or must not be read."""
    start = volume.base_bytes + offset_bytes
    aligned = Extent(round_down(start, device.geometry.logical_bytes), start + length_bytes)
    if not 0 <= offset_bytes <= volume.size_bytes - length_bytes or volume.traps.within(aligned):
        return b""
    return bytes(device.read(aligned).data or b"")[start - aligned.start :]


def _gpt(
    device: Device, volume: Volume, header_at: int, sector_bytes: int
) -> PartitionTable | None:
    header = read_part(device, volume, header_at, sector_bytes)
    if not header.startswith(b"EFI PART"):
        return None
    _, size, crc, here, other, first, last, entries_at, count, entry_bytes, entries_crc = (
        _GPT_HEADER.unpack_from(header)
    )
    entries_bytes = count * entry_bytes
    if zlib.crc32(header[:16] + bytes(4) + header[20:size]) != crc:
        return None
    if entry_bytes < 128 or not 0 < entries_bytes <= _GPT_ENTRIES_BYTES_MAX:
        return None
    entries = read_part(device, volume, entries_at * sector_bytes, entries_bytes)
    if not entries or zlib.crc32(entries) != entries_crc:
        return None
    partitions = {}
    for index in range(count):
        kind, start, end = struct.unpack_from("<16s16xQQ", entries, index * entry_bytes)
        if any(kind):
            partitions[index + 1] = Extent(start * sector_bytes, (end + 1) * sector_bytes)
    # Only the first copy says where its entries are; the second says where they must end.
    head_end = entries_at * sector_bytes + entries_bytes if here < other else first * sector_bytes
    tail = Extent((last + 1) * sector_bytes, (max(here, other) + 1) * sector_bytes)
    return PartitionTable("GPT", [Extent(0, head_end), tail], partitions, sector_bytes=sector_bytes)


def _entries(sector: bytes) -> list[tuple[int, int, int]] | None:
    """Return the type, first sector and number of sectors in each of the four places."""
    if sector[510:512] != b"\x55\xaa":
        return None
    return list(_MBR_ENTRY.iter_unpack(sector[446:510]))


def _mbr(device: Device, volume: Volume, sector_bytes: int) -> PartitionTable | None:
    def sectors(first: int, count: int) -> Extent:
        return Extent(first * sector_bytes, (first + count) * sector_bytes)

    boot_sector = read_part(device, volume, 0, sector_bytes)
    primaries = _entries(boot_sector)
    if primaries is None or any(kind == _PROTECTIVE_TYPE for kind, _, _ in primaries):
        return None
    has_boot_code = any(boot_sector[:_MBR_BOOT_CODE_BYTES])
    table = PartitionTable("MBR", [sectors(0, 1)], {}, has_boot_code, sector_bytes=sector_bytes)
    extended = link = None
    for number, (kind, first, count) in enumerate(primaries, 1):
        if kind in _EXTENDED_TYPES:
            extended = link = first
        elif count:
            table.partitions[number] = sectors(first, count)
    number = 5
    # Each logical partition has a sector of table before it, which points at the next.
    while extended is not None and link is not None:
        entries = _entries(read_part(device, volume, link * sector_bytes, sector_bytes))
        table.own.append(sectors(link, 1))
        if entries is None or len(table.own) > _LOGICAL_PARTITIONS_MAX:
            return replace(table, is_whole=False)
        here, link = link, None
        for kind, first, count in entries:
            if kind in _EXTENDED_TYPES:
                link = extended + first
            elif count:
                table.partitions[number] = sectors(here + first, count)
                number += 1
    return table
