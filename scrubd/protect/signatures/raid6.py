"""Checks both parities of a RAID 6 from its members' signature files.

P is the sum of a stripe's data chunks, and Q the sum of each times its own power of 2. If one data
chunk is wrong, Q is off by that power times what P is off by, which names the member. If two
chunks are wrong, no power fits, and nobody is named.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

from scrubd.core.errors import ScrubdError, UsageError
from scrubd.core.ranges import Extent
from scrubd.protect.signatures.algebraic import SIGNATURE_BYTES, times_power
from scrubd.protect.signatures.compare import NOBODY, Rule, Suspects
from scrubd.protect.signatures.fileformat import ENTRY, SignatureFile
from scrubd.protect.signatures.raid6_member import SLOTS_MAX, SLOTS_MIN, Raid6Member
from scrubd.protect.signatures.signature import Entry, Mark
from scrubd.stack.layers.md.layouts import PARITY_LAST, Raid6Row, raid6_row

_EACH = "sign each member with `scrubd signatures make --raid6`"


class Raid6Group:
    """Files that name no array are taken in their order: the data, then P, then Q."""

    def __init__(self, files: Sequence[SignatureFile]) -> None:
        members = _members_of(files)
        self.is_md = bool(members)
        by_slot = sorted(members, key=lambda file: members[file].slot)
        self.files = by_slot or list(files)
        header = self.files[0].header
        self._layout, self._chunk_segments, self._first = PARITY_LAST, 1, 0
        if member := header.member:
            self._layout = member.array.layout
            self._chunk_segments = member.array.chunk_bytes // header.segment_bytes
            self._first = (header.span.start - member.data.start) // header.segment_bytes
        self.rule = Rule(self._holds, self._judge)

    @cached_property
    def _rows(self) -> list[Raid6Row]:
        """After these, the layout repeats. Some layouts rotate over all members but one."""
        slots = len(self.files)
        rows = [raid6_row(self._layout, slots, row) for row in range(slots + 1)]
        return rows[: rows.index(rows[0], 1)]

    def _row_of(self, index: int) -> Raid6Row:
        return self._rows[(self._first + index) // self._chunk_segments % len(self._rows)]

    def _holds(self, first: int, batches: Sequence[bytes]) -> bool:
        """Take all segments together that lie at the same place in the rotation."""
        columns = [_signatures_of(batch) for batch in batches]
        period = self._chunk_segments * len(self._rows)
        for step in range(min(period, len(columns[0]))):
            alike = [column[step::period].tobytes() for column in columns]
            if any(_syndromes(self._row_of(first + step), alike)):
                return False
        return True

    def _judge(self, index: int, entries: Sequence[Entry]) -> Suspects | None:
        if any(entry.mark is not Mark.SIGNED for entry in entries):
            return None
        row = self._row_of(index)
        off_p, off_q = _syndromes(row, [e.signature.to_bytes(SIGNATURE_BYTES) for e in entries])
        if not (off_p and off_q):
            return [row.p] if off_p else [row.q] if off_q else []
        error = off_p.to_bytes(SIGNATURE_BYTES)
        fitting = [slot for slot, power in row.powers.items() if _times(power, error) == off_q]
        return fitting if len(fitting) == 1 else NOBODY

    def kinds_at(self, path: str, extent: Extent) -> list[str]:
        """Return what that member holds there: `data`, `P` or `Q`, or several of them."""
        slot = [file.path for file in self.files].index(path)
        header = self.files[slot].header
        offsets = range(*extent.shifted(-header.span.start), header.segment_bytes)
        rows = (self._row_of(offset // header.segment_bytes) for offset in offsets)
        return list(dict.fromkeys({row.p: "P", row.q: "Q"}.get(slot, "data") for row in rows))


def _signatures_of(batch: bytes) -> memoryview:
    signatures = bytearray(batch)
    del signatures[:: ENTRY.size]  # the marks
    return memoryview(signatures).cast("I")


def _times(power: int, signatures: bytes) -> int:
    return int.from_bytes(signatures.translate(times_power(power)))


def _syndromes(row: Raid6Row, signatures: Sequence[bytes]) -> tuple[int, int]:
    """Return by how much P and Q are off."""
    off_p, off_q = int.from_bytes(signatures[row.p]), int.from_bytes(signatures[row.q])
    for slot, power in row.powers.items():
        off_p ^= int.from_bytes(signatures[slot])
        off_q ^= _times(power, signatures[slot])
    return off_p, off_q


def _members_of(files: Sequence[SignatureFile]) -> dict[SignatureFile, Raid6Member]:
    """Refuse files that are not those of one whole array at one moment."""
    for file in files:
        if not file.header.is_algebraic:
            raise ScrubdError(f"{file.path} has signatures that cannot check Q", _EACH)
    members = {file: file.header.member for file in files if file.header.member}
    if not members:
        if not SLOTS_MIN <= len(files) <= SLOTS_MAX:
            raise UsageError(
                f"a RAID 6 has {SLOTS_MIN} to {SLOTS_MAX} members", "name the file of every member"
            )
        return members
    for file in files:
        if file not in members:
            raise ScrubdError(
                f"{file.path} is of a device with no md superblock, unlike the other files",
                "sign the member itself, which may be a partition",
            )
    for one, other in combinations(members.items(), 2):
        _check_pair(*one, *other)
    slots = members[files[0]].array.slots
    if missing := sorted(set(range(slots)) - {member.slot for member in members.values()}):
        raise UsageError(
            f"the array has {slots} members, and no file is of device {missing[0]}",
            "name the file of every member; `mdadm --examine` shows each one's Device Role",
        )
    return members


def _check_pair(
    file: SignatureFile, member: Raid6Member, other_file: SignatureFile, other: Raid6Member
) -> None:
    both = f"{file.path} and {other_file.path}"
    if member.array.id != other.array.id:
        raise ScrubdError(f"{both} are of different arrays", "name the members of one array")
    if member.array != other.array:
        raise ScrubdError(
            f"{both} are not of the same moment: the array ran between the two readings, or one "
            f"member had dropped out of it (events {member.array.events} and {other.array.events})",
            f"stop the array while it is whole, and {_EACH}",
        )
    if member.slot == other.slot:
        raise UsageError(f"{both} are both of device {member.slot}", "name each member's file once")
    if (
        file.header.span.start - member.data.start
        != other_file.header.span.start - other.data.start
    ):
        raise ScrubdError(
            f"{both} cover different parts of the array",
            "leave out --start, or give each the same distance from its Data Offset",
        )
