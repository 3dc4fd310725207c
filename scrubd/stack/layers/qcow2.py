"""From a place in a virtual machine's image to the place on the disk that the machine sees."""

import struct
from collections.abc import Iterator

from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume
from scrubd.stack.layers.partition.table import read_part
from scrubd.stack.queries import TimeLimit

_HEADER = struct.Struct(">4sI12xI12xIQ24xQ")
_MAGIC = b"QFI\xfb"
_OTHER_MAGICS = (b"KDMV", b"vhdx", b"QED\0", b"<<< ", b"cone", b"LUKS")
_DATA_ELSEWHERE, _WIDE_ENTRIES = 0x4, 0x10
_OFFSET_BITS = (1 << 56) - 512
_COMPRESSED, _ZEROS = 1 << 62, 1
_CLUSTER_BITS = range(9, 22)
_TOP_ENTRIES_MAX = 4 * 2**20  # as in QEMU


def as_guest_sees(
    image: Volume, format_: str | None, ranges: RangeSet, deadline: TimeLimit
) -> list[tuple[Extent, int]]:
    """Return the parts that the machine sees, each with what to add to its offsets.

    Left out are a qcow2's own tables, what it has compressed or keeps for a snapshot, and all of
    any other format but raw.
    """
    if format_ in (None, "qcow2"):
        with Device(image.path) as device:
            header = read_part(device, image, 0, _HEADER.size)
            if header.startswith(_MAGIC):
                clusters = _clusters(device, image, header, deadline)
                return [(part, shift) for one, shift in clusters for part in ranges.within(one)]
        if header and not (format_ or header.startswith(_OTHER_MAGICS)):
            format_ = "raw"
    return [(extent, 0) for extent in ranges] if format_ == "raw" else []


def _clusters(
    device: Device, image: Volume, header: bytes, deadline: TimeLimit
) -> Iterator[tuple[Extent, int]]:
    _, version, bits, top_entries, top_at, features = _HEADER.unpack(header)
    features = features if version == 3 else 0
    is_known = version in (2, 3) and bits in _CLUSTER_BITS and top_entries <= _TOP_ENTRIES_MAX
    if not is_known or features & _DATA_ELSEWHERE:
        return
    cluster_bytes = 1 << bits
    entry = struct.Struct(">Q8x" if features & _WIDE_ENTRIES else ">Q")
    top = read_part(device, image, top_at, 8 * top_entries) if top_entries else b""
    for index, (table,) in enumerate(struct.iter_unpack(">Q", top)):
        if not table & _OFFSET_BITS:
            continue
        deadline.check()
        entries = entry.iter_unpack(read_part(device, image, table & _OFFSET_BITS, cluster_bytes))
        for cluster, (value,) in enumerate(entries, index * cluster_bytes // entry.size):
            if (start := value & _OFFSET_BITS) and not value & (_COMPRESSED | _ZEROS):
                yield Extent(start, start + cluster_bytes), cluster * cluster_bytes - start
