"""The segments that differ from signatures which a write may have outdated, and their verdicts."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, groupby, islice

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.sites import Fingerprint
from scrubd.core.units import MIB
from scrubd.policy.differences import EXPLAINED, Difference, Differences, Exemption, Sorted, Tally
from scrubd.protect.signatures.buffered_table import BufferedTable
from scrubd.protect.signatures.table import PINNED, Record
from scrubd.protect.signatures.unsorted import Unsorted

_EARLY_BYTES_MAX = 512 * MIB  # of one search before the pass has ended
_LEFT_OVER_MAX = 1024
_READ_TWICE_MAX = 65_536
_EXEMPT_MAX = 10_000


class Differing:
    """A part of `Signer`. Segments go by their numbers."""

    def __init__(self, table: BufferedTable) -> None:
        self.suspects: set[int] = set()  # sorted as corrupt, but read only once
        self._table, self._unsorted = table, Unsorted()
        self._read_twice: set[int] = set()
        self._asked = RangeSet()  # of numbers, which only the end of a pass asks about again
        # What an earlier run left unsorted. Beyond the first few, only the next pass finds it.
        self._left_over, self._missed = set(table.history.unsorted), table.history.more_unsorted
        self._passes_ended = 0

    @property
    def unsorted_count(self) -> int:
        return len(self._unsorted)

    @property
    def tally(self) -> Tally:
        tally, segment_bytes = self._table.history.tally, self._table.header.segment_bytes
        tally = tally.acknowledged()
        for verdict, count in self._table.kept.verdicts():
            tally = tally.plus(verdict, min(count * segment_bytes, verdict.extent.length))
        left = len(self._unsorted) + len(self._left_over) + self._missed
        return replace(tally, unsorted_bytes=left * segment_bytes)

    def left_over(self) -> list[Extent]:
        return list(map(self._table.extent_of, sorted(self._left_over)))

    def note_unsorted(self, others: Iterable[int]) -> None:
        """Put what is unsorted into the history, for its next save. `others` await a read too."""
        history, waiting = self._table.history, self._left_over.union(others)
        history.unsorted = list(islice(chain(waiting, self._unsorted), _LEFT_OVER_MAX))
        count = len(waiting) + len(self._unsorted) + self._missed
        history.more_unsorted = count - len(history.unsorted)

    def note_pass(self, *, ended: bool) -> None:
        """A pass has ended, or begins anew. One that is whole comes by all that was left over."""
        self._passes_ended += ended
        if not ended or self._passes_ended > 1:
            self._left_over, self._missed = set(), 0

    def note_difference(self, index: int, new: Record) -> bool:
        """Say whether this read has confirmed that the segment is corrupt."""
        before = self._unsorted.get(index)
        self._left_over.discard(index)
        if not before or before.signature != new.signature:
            self._read_twice.discard(index)
            self.suspects.discard(index)
            self._unsorted.put(index, new)
        elif index in self.suspects:
            self.forget(index)
            return True
        elif len(self._read_twice) < _READ_TWICE_MAX:
            self._read_twice.add(index)
        return False

    def not_compared_since(self, generation: int) -> Iterator[int]:
        history, kept = self._table.history, self._table.kept.records
        for index, record in enumerate(self._table.records()):
            if history.holds_since(generation, record.generation) or record.generation == PINNED:
                continue
            if (
                index not in self._unsorted
                and (kept.get(index) or Record()).generation < generation
            ):
                yield index

    def worth_reading(self, segment: Extent) -> list[Extent]:
        """Return what to read now, so that a lone difference need not wait for the pass's end."""
        index = self._table.indexes_of(segment).start
        sides = index - 1, index + 1
        if index in self._read_twice or len(self._read_twice) >= _READ_TWICE_MAX:
            return []
        if any(side in self._unsorted for side in sides):
            return []
        unread = [side for side in sides if self._is_unread(side, beside=index)]
        return list(map(self._table.extent_of, [*unread, index]))

    def differences(self, *, final: bool, restored: Iterable[Exemption] = ()) -> Differences | None:
        """Return what is to be sorted now, if anything is."""
        history, segment_bytes = self._table.history, self._table.header.segment_bytes
        indexes = iter(self._unsorted)
        if not final:
            ready = (n for n in indexes if n not in self._asked and self._has_read_around(n))
            indexes = islice(ready, max(_EARLY_BYTES_MAX // max(segment_bytes, 1), 1))
        if not (ranges := list(self._ranges(indexes))):
            return None
        found = Differences(segment_bytes, ranges, final, exempt=(*history.exempt, *restored))
        for one in ranges:
            self._asked.add(Extent((span := self._table.indexes_of(one.extent)).start, span.stop))
            for index in span:
                if not self._old(index).signature:  # which is that of zeros
                    found.were_zeros.add(self._table.extent_of(index))
                if not self._new(index).signature:
                    found.are_zeros.add(self._table.extent_of(index))
        if final and any(one.no_write_known for one in ranges):
            return replace(found, whole=next(self.not_compared_since(history.returned), -1) < 0)
        return found

    def take(
        self, verdicts: list[Sorted], *, final: bool
    ) -> tuple[list[Fingerprint], list[Sorted]]:
        """Return the segments that are proven corrupt, and the other verdicts that now stand."""
        table, corrupt = self._table, []
        taken: list[tuple[Sorted, dict[int, Record]]] = []
        for one in verdicts:
            indexes = [n for n in table.indexes_of(one.extent) if n in self._unsorted]
            if one.verdict == "corrupt":
                self.suspects.update(indexes)
                for index in self._read_twice.intersection(indexes):
                    corrupt.append(Fingerprint(table.extent_of(index), self._new(index).signature))
                    self.forget(index)
            elif indexes and (final or one.verdict == "written"):
                taken.append((one, {n: self.forget(n) or Record() for n in indexes}))
        for one, records in taken:
            if one.verdict in EXPLAINED:
                self._sign_anew(records.items())
                table.history.tally = table.history.tally.plus(one, one.extent.length)
            else:
                table.kept.add(one, table.indexes_of(one.extent), records)
        if final:
            self._asked = RangeSet()
        return sorted(corrupt), [one for one, _ in taken]

    def accept_kept(self) -> None:
        """The owner has acknowledged them."""
        history, kept = self._table.history, self._table.kept
        granted = [each for verdict, _ in kept.verdicts() for each in verdict.exemptions]
        history.exempt = list(dict.fromkeys(history.exempt + granted))[-_EXEMPT_MAX:]
        for index in list(kept.records):
            record = kept.forget(index) or Record()
            if self._new(index).signature == record.signature:
                self.forget(index)
            if index < self._table.segments and self._old(index).generation != PINNED:
                self._sign_anew([(index, record)])

    def _sign_anew(self, records: Iterable[tuple[int, Record]]) -> None:
        for index, record in records:
            self._table.put(index, record)
        self._table.history.note_write()
        self._table.history.written_s = time.time()

    def suspect_extents(self) -> list[Extent]:
        return list(map(self._table.extent_of, sorted(self.suspects)))

    def give_up_on(self, failed: Extent) -> None:
        if self.suspects or self._left_over:
            self.suspects.difference_update(self._table.indexes_of(failed))
            self._left_over.difference_update(self._table.indexes_of(failed))

    def forget(self, index: int) -> Record | None:
        self.suspects.discard(index)
        self._read_twice.discard(index)
        self._left_over.discard(index)
        self._table.kept.forget(index)
        return self._unsorted.pop(index)

    def _ranges(self, indexes: Iterable[int]) -> Iterator[Difference]:
        history, extent_of = self._table.history, self._table.extent_of

        def likeness(counted: tuple[int, int]) -> tuple[int, int, bool]:
            count, index = counted
            return index - count, self._old(index).generation, self._old(index).unreadable

        for (_, generation, was_unreadable), run in groupby(enumerate(indexes), likeness):
            alike = [index for _, index in run]
            first, last = alike[0], alike[-1]
            # Mending a sector is a write, and one that leaves no trace in the filesystem.
            unwritten = history.holds_since(history.unwritten, generation) and not was_unreadable
            yield Difference(
                Extent(extent_of(first).start, extent_of(last).end),
                history.signed(generation),
                self._matches(first - 1, beside=first),
                self._matches(last + 1, beside=last),
                no_write_known=unwritten,
                stayed=unwritten and history.holds_since(history.stayed, generation),
                counted=history.holds_since(history.returned, generation),
            )

    def _has_read_around(self, index: int) -> bool:
        return not any(self._is_unread(side, beside=index) for side in (index - 1, index + 1))

    def _is_unread(self, index: int, *, beside: int) -> bool:
        if index in self._unsorted or self._matches(index, beside=beside):
            return False
        return self._old(index).generation not in (0, PINNED)

    def _matches(self, index: int, *, beside: int) -> bool:
        """Say whether a segment still matched when its neighbour was first seen to differ."""
        if not self._table.extent_of(index).length:
            return True
        since, generation = self._new(beside).generation, self._old(index).generation
        return index not in self._unsorted and self._table.history.holds_since(since, generation)

    def _old(self, index: int) -> Record:
        return self._table.get(index) or Record()

    def _new(self, index: int) -> Record:
        return self._unsorted.get(index) or Record()
