"""The daemon's signatures, for a command that wants to prove some bytes by them."""

from contextlib import closing, suppress

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent
from scrubd.protect.signatures.history import load_history
from scrubd.protect.signatures.table import PINNED, Table, table_path


def stored_signatures(
    state_dir: str, disk_id: str, extent: Extent
) -> list[tuple[Extent, int, float | None]]:
    """Return each signed segment that overlaps an extent, its signature, and that one's date.

    All that was modified before the date is in the signature. It is None where it is not known.
    """
    found: list[tuple[Extent, int, float | None]] = []
    with (
        suppress(OSError, ScrubdError),  # with no table, nothing is proven
        closing(Table(table_path(state_dir, disk_id), writable=False)) as table,
    ):
        history = load_history(table.path, table.header.generation)
        segment_bytes, whole = table.header.segment_bytes, Extent(0, table.header.size_bytes)
        for start in range(*extent.clipped(whole).widened(segment_bytes), segment_bytes):
            record = table.record(start // segment_bytes)
            segment = Extent(start, start + segment_bytes).clipped(whole)
            if record.generation == PINNED:
                found.append((segment, record.signature, None))
            elif 0 < record.generation <= table.header.generation:
                signed = history.signed(record.generation)
                found.append((segment, record.signature, signed.settled_s if signed else None))
    return found
