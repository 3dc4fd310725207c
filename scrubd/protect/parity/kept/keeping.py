"""Rebuilds the segments that findings lie in, from the daemon's parity, and keeps them."""

from collections.abc import Callable, Iterable

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import MIB
from scrubd.linux.io.device import Device
from scrubd.linux.tools import GiveWay
from scrubd.protect.parity.store.files import stored_slot
from scrubd.protect.parity.store.slot import rebuilt
from scrubd.protect.signatures.vouch import stored_records
from scrubd.stack.answers import cut
from scrubd.store.kept_bytes import KeptBytes, KeptSegment

# Reads an extent of the disk that has no known bad sector. None stands for a failure.
ReadSound = Callable[[Extent], bytes | None]

_MAKE_ROOM = "mend what is rebuilt so far, or make room there"
_FINDING_BYTES_MAX = 64 * MIB  # parity rebuilds a few blocks of each segment, not a wiped disk


class SparingReader:
    """Reads in the pauses of other I/O, and no more once so many reads have failed."""

    def __init__(self, device: Device, give_way: GiveWay | None, failures_max: int) -> None:
        self._device, self._give_way, self._failures_max = device, give_way, failures_max
        self.failures = 0

    def read(self, extent: Extent) -> bytes | None:
        if self.failures >= self._failures_max:
            return None
        if self._give_way:
            self._give_way(None)
        data = self._device.read(extent).data
        self.failures += data is None
        return None if data is None else bytes(data)


def rebuild_and_keep(
    state_dir: str,
    disk_id: str,
    damaged: Iterable[Extent],
    unreadable: RangeSet,
    read: ReadSound,
    total_bytes_max: float,
) -> None:
    """This reads the parity's disk. A segment that is kept already stays as it is."""
    kept = KeptBytes(state_dir, disk_id)
    records = {
        segment: record.signed
        for extent in damaged
        if extent.length <= _FINDING_BYTES_MAX
        for segment, record in stored_records(state_dir, disk_id, extent)
    }
    try:
        for segment, signed in records.items():
            if not signed.date or kept.load(segment):
                continue
            slot = stored_slot(state_dir, disk_id, segment)
            if not (slot and slot.imprint_of(signed.signature)):
                continue
            if not kept.has_room(segment, total_bytes_max):
                raise ScrubdError(f"{state_dir} has no room for more rebuilt data", _MAKE_ROOM)
            lost = [part.shifted(-segment.start) for part in unreadable.within(segment)]
            now = present_bytes(segment, unreadable, read)
            if now and (old := rebuilt(slot, signed.signature, now, lost)):
                kept.keep(KeptSegment(segment, signed.signature, signed.date, old))
    except OSError as error:
        raise ScrubdError(f"{error.filename or 'the parity'}: {describe(error)}") from None


def present_bytes(extent: Extent, unreadable: RangeSet, read: ReadSound) -> bytes | None:
    """Return them with zeros for what is `unreadable`, or None if more than that fails."""
    data = bytearray(extent.length)
    for piece in (piece for part in unreadable.gaps(extent) for piece in cut(part, MIB)):
        if (found := read(piece)) is None:
            return None
        data[slice(*piece.shifted(-extent.start))] = found
    return bytes(data)
