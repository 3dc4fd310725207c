"""Tells a parity file's own disk, and a copy of that disk, from any other by sample blocks."""

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.text import quoted
from scrubd.core.units import format_size
from scrubd.protect.parity.file.columns import is_blank
from scrubd.protect.parity.file.fileformat import SAMPLES_MAX, Landmark, ParityFile, digest_of
from scrubd.protect.parity.file.source import Source
from scrubd.protect.parity.layout import BLOCK_BYTES
from scrubd.protect.parity.xor import Data

_ENOUGH = 8  # samples to judge by


class OtherDiskError(ScrubdError):
    """The disk does not hold the data that the file was made of."""


def _sample(offset_bytes: int, block: Data) -> Landmark:
    return Landmark(offset_bytes, digest_of(bytes(block).ljust(BLOCK_BYTES, b"\0"))[:8])


class Sampler:
    """Picks blocks that are not all zeros, spread evenly over the segments that have any."""

    def __init__(self) -> None:
        self._pairs: list[list[Landmark]] = []
        self._seen, self._stride = 0, 1

    @property
    def samples(self) -> tuple[Landmark, ...]:
        return tuple(dict.fromkeys(sample for pair in self._pairs for sample in pair))

    def offer(self, offset_bytes: int, segment: Data) -> None:
        if self._seen % self._stride == 0:
            if 2 * len(self._pairs) == SAMPLES_MAX:
                self._pairs, self._stride = self._pairs[::2], 2 * self._stride
            starts = range(0, len(segment), BLOCK_BYTES)
            used = [at for at in starts if not is_blank(segment[at : at + BLOCK_BYTES])]
            ends = used[:1] + used[-1:]
            self._pairs.append(
                [_sample(offset_bytes + at, segment[at : at + BLOCK_BYTES]) for at in ends]
            )
        self._seen += 1


def check_identity(file: ParityFile, source: Source, disk_id: str, missing: RangeSet) -> None:
    """Raise unless the disk holds the data that the file was made of.

    Blocks that are lost say nothing, and in a copy they read as zeros.
    """
    header, size_bytes = file.header, source.geometry.size_bytes
    matches = []
    for sample in header.samples:
        at = sample.offset_bytes
        block = Extent(at, min(at + BLOCK_BYTES, header.layout.disk_bytes))
        data, unread = source.read(block)
        if data and not unread and not missing.within(block):
            matches.append(_sample(at, data) == sample)
    path, same_size = source.scan.device.path, size_bytes == header.layout.disk_bytes
    if header.disk_id == disk_id and same_size:
        if len(matches) >= _ENOUGH and not any(matches):
            raise OtherDiskError(
                f"{file.path} is of another disk, or {path} has been overwritten since: they have "
                "the same id, but none of the data that was sampled is there",
                "check the names; if both are right, make a new file with --accept-changes",
            )
    elif not (2 * sum(matches) >= len(matches) > 0 or (same_size and not header.samples)):
        raise OtherDiskError(
            f"{file.path} is of another disk: it was made of {quoted(header.disk_id, 100)} "
            f"({format_size(header.layout.disk_bytes)}), and {path} ({format_size(size_bytes)}) "
            "does not hold that disk's data",
            "name that disk, or an image or a clone of the whole of it",
        )
