"""The segments that differ from signatures which a write may have outdated, and their verdicts.

Their records are the list of what is to be sorted. A *sweep* goes through those in batches, so
that terabytes of new data take no more memory than one new file.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby, islice

from scrubd.core.ranges import Extent, RangeSet
from scrubd.policy.differences import (
    EXPLAINED,
    NOT_YET,
    ChangedBlocks,
    Difference,
    Differences,
    Exemption,
    Signed,
    Sorted,
    Tally,
)
from scrubd.protect.signatures.buffered_table import BufferedTable
from scrubd.protect.signatures.record import KEPT, OPEN, UNSORTED, Reading, Record, State
from scrubd.protect.signatures.table import BLOCK_SEGMENTS, Notes

BATCH_SEGMENTS_MAX, _BATCH_RANGES_MAX = 32_768, 1024
_STEP_SEGMENTS, _STEPS_S_MAX = 256, 2.0  # the parity is asked at each step, and may be slow
_DATED_SINGLY_MAX = 8  # segments at the start of a run. The rest share the widest of their dates.
_EXEMPT_MAX = 10_000
_BEFORE_WRITES = "it had changed before anything near it was written"
_STILL = "it reads as it did when the doubt arose"

# Is given segments, each with its signature and the one that it has now. It need not know of all.
BlockChecks = Callable[[list[tuple[Extent, int, int]]], dict[Extent, ChangedBlocks]]


@dataclass
class _Sweep:
    final: bool  # its pass has ended
    blocks: list[int]  # of the table, that it has yet to go through
    only_ended: bool = False  # it leaves what the next pass has found so far
    next_index: int = 0
    asked: RangeSet = field(default_factory=RangeSet)  # the batch, less what has changed again
    open: Notes = field(default_factory=Notes)  # what it has left in doubt or not shown
    unknown: RangeSet = field(default_factory=RangeSet)  # of the batch: the parity is yet to tell
    puts_off: bool = False  # it has left some of those unsorted


class Differing:
    """A part of `Signer`. Segments go by their numbers."""

    def __init__(self, table: BufferedTable) -> None:
        self.changed_blocks: BlockChecks = lambda _: {}
        self.on_replaced: Callable[[Extent], None] = lambda _: None  # signed anew with no read
        # The segments that were sorted as corrupt and await their second read, with those parts.
        self.suspects: dict[Extent, list[Extent]] = {}
        self.awaited: set[Extent] = set()  # other reads that the sorting needs
        self.may_put_off: Callable[[], bool] = lambda: True
        self.awaits_parity = False  # the last final sweep has put some differences off
        self._to_read: list[Extent] = []
        self._table, self._header = table, table.header
        self._sweep: _Sweep | None = None
        self._unswept = set(self._all_blocks() if table.header.count(State.DIFFERS) else ())

    @property
    def tally(self) -> Tally:
        def size_bytes(*states: State) -> int:
            header = self._header
            return min(header.count(*states) * header.segment_bytes, header.size_bytes)

        sizes = size_bytes(*UNSORTED), size_bytes(State.IN_DOUBT), size_bytes(State.NOT_SHOWN)
        return self._table.notes.tally.with_open(*sizes)

    def take_reads(self) -> list[Extent]:
        """Return, once, what is to be read out of its turn."""
        wanted, self._to_read = self._to_read, []
        return wanted

    def forget(self, extent: Extent) -> None:
        """No read of it is awaited any more: it has come, or has failed."""
        for segment in map(self._header.extent_of, self._header.indexes_of(extent)):
            self.suspects.pop(segment, None)
            self.awaited.discard(segment)

    def confirms(self, index: int, old: Record, new: Reading) -> bool:
        """Say whether a read shows a suspect as it was sorted, but for new bytes in its writes."""
        if (segment := self._header.extent_of(index)) not in self.suspects:
            return False
        if new.signature == old.found.signature:
            return True
        now = self.changed_blocks([(segment, old.signed.signature, new.signature)]).get(segment)
        return (
            now is not None
            and now != NOT_YET
            and set(self.suspects[segment]) <= set(now.changed) - {segment}
        )

    def note_difference(self, index: int, old: Record, new: Reading) -> None:
        if old.state in OPEN and old.found.signature == new.signature:
            return
        self._table.put(index, old, old._replace(state=State.DIFFERS, found=new))
        self._unswept.add(index // BLOCK_SEGMENTS)
        if self._sweep:
            self._sweep.asked.remove(self._header.extent_of(index))
        is_plain = self._header.holds_since(self._header.unbroken, old.signed.stamp)
        if old.state not in UNSORTED and not is_plain:
            self._read_around(index, new.stamp)

    def reopen(self, segment: Extent, *, pinned: bool) -> None:
        """Have a corrupt segment sorted again, since no finding covers all of it."""
        for index in self._header.indexes_of(segment):
            self.note_difference(index, old := self._record(index), old.found)
            self._table.put(index, new := self._record(index), new._replace(pinned=pinned))

    def _read_around(self, index: int, since: int) -> None:
        """Only neighbours that still match show that a file has not been moved here.

        A lone difference is settled at once. Any other gets those that this pass has left behind.
        """
        header, sides = self._header, (index - 1, index + 1)
        wanted = [side for side in sides if self._is_unread(side, since)]
        if any(self._record(side).state in OPEN for side in sides):
            wanted = [n for n in wanted if self._record(n).signed.stamp >= header.pass_began]
        for segment in map(header.extent_of, wanted):
            if segment.end <= header.reachable_bytes and segment not in self.awaited:
                self.awaited.add(segment)
                self._to_read.append(segment)

    def not_compared_since(self, mark: int) -> Iterator[int]:
        def is_behind(stamp: int, state: int) -> bool:
            return stamp < mark and state not in OPEN and state != State.CORRUPT

        return (index for index, _ in self._table.select(is_behind))

    def begin_sweep(self, *, final: bool, only_ended: bool = False) -> None:
        """A final one takes the place of any other. Call this only between batches."""
        if final or not self._sweep:
            blocks = self._all_blocks() if final and self._header.count(*OPEN) else self._unswept
            self._sweep, self._unswept = _Sweep(final, sorted(blocks), only_ended), set()

    def next_batch(self, restored: Iterable[Exemption] = ()) -> Differences | None:
        """Return what is to be sorted now. There is nothing while suspects await their reads."""
        sweep, header, notes = self._sweep, self._header, self._table.notes
        if not sweep or self.suspects:
            return None
        found = Differences(
            header.segment_bytes, [], sweep.final, exempt=(*notes.exempt, *restored)
        )
        ready, count, sweep.asked, sweep.unknown = self._ready(sweep), 0, RangeSet(), RangeSet()
        until_s = time.monotonic() + _STEPS_S_MAX
        while step := list(islice(ready, min(_STEP_SEGMENTS, BATCH_SEGMENTS_MAX - count))):
            count += len(step)
            asked = [(header.extent_of(n), r.signed.signature, r.found.signature) for n, r in step]
            blocks = self.changed_blocks(asked)
            for (segment, *_), (_, record) in zip(asked, step, strict=True):
                sweep.asked.add(segment)
                if blocks.get(segment) == NOT_YET and self.may_put_off():
                    sweep.unknown.add(segment)
                self._add(found, segment, record, blocks.get(segment))
            if len(found.ranges) >= _BATCH_RANGES_MAX or time.monotonic() > until_s:
                break
        if found.ranges:
            is_all = not (sweep.next_index or next(ready, None))
            return self._with_sides(found, sweep, is_all=is_all)
        if sweep.final:  # it has been through all that is open, so the other names can go
            notes.tally, notes.offered = notes.tally.open_as(sweep.open.tally), sweep.open.offered
            header.owes_sorting = self.awaits_parity = sweep.puts_off
        self._sweep = None
        return None

    def _ready(self, sweep: _Sweep) -> Iterator[tuple[int, Record]]:
        header, states = self._header, OPEN if sweep.final else (State.DIFFERS,)
        for block in sweep.blocks:
            end = min((block + 1) * BLOCK_SEGMENTS, header.segments)
            indexes = range(max(block * BLOCK_SEGMENTS, sweep.next_index), end)
            for index, record in self._table.select(lambda _, state: state in states, indexes):
                since, sides = record.found.stamp, (index - 1, index + 1)
                if header.holds_since(header.unbroken, record.signed.stamp):
                    self._suspect(header.extent_of(index), [])  # a restart came before that read
                elif sweep.final and since < header.pass_began:
                    yield index, record
                elif sweep.only_ended or any(self._is_unread(side, since) for side in sides):
                    self._unswept.add(block)
                else:
                    yield index, record

    def _add(
        self, found: Differences, segment: Extent, record: Record, blocks: ChangedBlocks | None
    ) -> None:
        header, stamp = self._header, record.signed.stamp
        # Mending a sector is a write, and one that leaves no trace in the filesystem.
        unwritten = header.holds_since(header.unwritten, stamp) and not record.unreadable
        new = Difference(
            segment,
            record.signed.date,
            no_write_known=unwritten,
            stayed=unwritten and header.holds_since(header.stayed, stamp),
            counted=header.holds_since(header.returned, stamp),
        )
        for reading, zeros in ((record.signed, found.were_zeros), (record.found, found.are_zeros)):
            if not reading.signature:  # which is that of zeros
                zeros.add(segment)
        if blocks and blocks.changed and blocks.changed != [segment]:
            found.add_blocks(new, blocks)
        elif joined := _joined(found.ranges[-_DATED_SINGLY_MAX:], new):
            found.ranges[-1] = joined
        else:
            found.ranges.append(new)

    def _with_sides(self, found: Differences, sweep: _Sweep, *, is_all: bool) -> Differences:
        """Note of each difference whether its neighbours still matched when it was first seen."""
        header, differing = self._header, RangeSet.of(one.extent for one in found.ranges)

        def matches(offset_bytes: int, beside_bytes: int) -> bool:
            if offset_bytes in sweep.asked or not 0 <= offset_bytes < header.size_bytes:
                return offset_bytes not in differing
            index = offset_bytes // header.segment_bytes
            side, own = self._record(index), self._record(beside_bytes // header.segment_bytes)
            # That takes in one which an earlier batch has had signed anew.
            if side.state in OPEN or header.holds_since(header.last_pass_began, side.found.stamp):
                found.others.add(header.extent_of(index))
                return False
            if side.state is State.SIGNED and not side.signed.signature:
                found.were_zeros.add(header.extent_of(index))
                found.are_zeros.add(header.extent_of(index))
            is_since = header.holds_since(own.found.stamp, side.signed.stamp)
            return side.state is State.SIGNED and is_since

        for place, one in enumerate(found.ranges):
            start, end = one.extent
            sides = matches(start - 1, start), matches(end, end - 1)
            found.ranges[place] = replace(one, matches_before=sides[0], matches_after=sides[1])
        whole = sweep.final and any(one.no_write_known for one in found.ranges)
        whole = whole and next(self.not_compared_since(header.returned), None) is None
        return replace(found, whole=whole, is_all=is_all)

    def take(self, verdicts: list[Sorted]) -> list[Sorted]:
        """They cover the start of the last batch, or all of it. Return those that now stand."""
        sweep, header, notes, standing = self._sweep, self._header, self._table.notes, {}
        assert sweep
        sweep.next_index = header.segments
        by_segment = ((n, one) for one in verdicts for n in header.indexes_of(one.extent))
        for index, pairs in groupby(by_segment, key=lambda pair: pair[0]):
            sweep.next_index = index + 1
            if header.extent_of(index).start in sweep.asked:
                for one in self._settle(index, [one for _, one in pairs], sweep):
                    standing[one.extent] = one
        for one in standing.values():
            for each in (notes, sweep.open):
                each.tally = each.tally.plus(one)
                each.offered = _last([*each.offered, *one.exemptions])
        return list(standing.values())

    def _settle(self, index: int, verdicts: list[Sorted], sweep: _Sweep) -> list[Sorted]:
        """A segment goes by the gravest verdict on any of its parts. Return those that stand."""
        old, segment = self._record(index), self._header.extent_of(index)
        said, final = {one.verdict for one in verdicts}, sweep.final
        if old.state not in OPEN:
            return []
        unexplained = [one for one in verdicts if one.verdict not in EXPLAINED]
        if "corrupt" in said and old.state is State.IN_DOUBT:
            # The signs of a move are lost once its neighbours are signed anew. That proves nothing.
            clipped = (replace(one, extent=one.extent.clipped(segment)) for one in unexplained)
            return [replace(one, verdict="in doubt", reason=_STILL) for one in clipped]
        if "corrupt" in said:
            parts = (one.extent.clipped(segment) for one in verdicts if one.verdict == "corrupt")
            self._suspect(segment, list(parts))
            return []
        if old.pinned or not (final or said == {"written"}):
            state = State.CORRUPT if old.pinned and final else State.WAITING
            self._table.put(index, old, old._replace(state=state))
            return []
        unclear = [one for one in verdicts if one.verdict == "not compared" and one.paths]
        if unclear and old.state is State.IN_DOUBT and said <= set(EXPLAINED):
            # It reads as it did when the doubt arose, so no later write can explain it.
            clipped = (replace(one, extent=one.extent.clipped(segment)) for one in unclear)
            return [replace(one, verdict="in doubt", reason=_BEFORE_WRITES) for one in clipped]
        if unclear and segment.start in sweep.unknown and said <= set(EXPLAINED):
            # The parity will tell whether an old file here has rotted, if the signature stays.
            self._table.put(index, old, old._replace(state=State.WAITING))
            sweep.puts_off = True
            return []
        if said <= set(EXPLAINED):
            self._sign_anew(index, old)
            return verdicts
        state = State.IN_DOUBT if "in doubt" in said else State.NOT_SHOWN
        self._table.put(index, old, old._replace(state=state))
        return unexplained

    def _suspect(self, segment: Extent, parts: list[Extent]) -> None:
        if len(self.suspects) < BATCH_SEGMENTS_MAX and segment.end <= self._header.reachable_bytes:
            self.suspects[segment] = parts
            self._to_read.append(segment)

    def accept_kept(self) -> None:
        """The owner has acknowledged them, with the very bytes that they had when that was told."""
        notes = self._table.notes
        notes.exempt, notes.offered = _last([*notes.exempt, *notes.offered]), []
        notes.tally = notes.tally.acknowledged()
        if self._sweep:
            self._sweep.open = Notes()
        for index, record in self._table.select(lambda _, state: state in KEPT):
            self.forget(self._header.extent_of(index))
            self._sign_anew(index, record)

    def _sign_anew(self, index: int, old: Record) -> None:
        self._table.put(index, old, Record(State.SIGNED, old.found, old.found))
        self._header.note_write()
        self._header.written_s = time.time()
        self.on_replaced(self._header.extent_of(index))

    def _is_unread(self, index: int, since: int) -> bool:
        record = self._record(index)
        is_signed = record.state is State.SIGNED and not record.unreadable
        return is_signed and not self._header.holds_since(since, record.signed.stamp)

    def _record(self, index: int) -> Record:
        return (0 <= index < self._header.segments and self._table.get(index)) or Record()

    def _all_blocks(self) -> range:
        return range(-(-self._header.segments // BLOCK_SEGMENTS))


def _joined(before: list[Difference], new: Difference) -> Difference | None:
    """Return the last of them with a segment added, if that is next to it and like it."""
    last = before[-1] if before else None
    if not last or last.extent.end != new.extent.start:
        return None
    if replace(last, extent=new.extent, signed=new.signed) != new:
        return None
    extent = Extent(last.extent.start, new.extent.end)
    if last.signed == new.signed:
        return replace(new, extent=extent)
    is_long = len(before) == _DATED_SINGLY_MAX and len(RangeSet.of(d.extent for d in before)) == 1
    if not (is_long and last.signed and new.signed):
        return None
    at_s, settled_s = zip(last.signed, new.signed, strict=True)
    return replace(new, extent=extent, signed=Signed(max(at_s), min(settled_s)))


def _last(exemptions: list[Exemption]) -> list[Exemption]:
    return list(dict.fromkeys(exemptions))[-_EXEMPT_MAX:]
