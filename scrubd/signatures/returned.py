"""Compares a disk that has been away with its signatures from before, and takes the verdicts."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import chain, islice

from scrubd.core.ranges import Extent, RangeSet
from scrubd.policy.differences import Difference, Differences, Sorted, Tally
from scrubd.signatures.buffered_table import BufferedTable
from scrubd.signatures.table import PINNED, Record
from scrubd.signatures.unsorted import Unsorted
from scrubd.units import MIB

_EARLY_BYTES_MAX = 512 * MIB  # of one search before the pass has ended
_LEFT_OVER_MAX = 1024
_READ_TWICE_MAX = 65_536


class ReturnedDisk:
    """A part of `Signer`. Segments go by their numbers."""

    def __init__(self, table: BufferedTable) -> None:
        self.suspects: set[int] = set()  # sorted as corrupt, but read only once
        self._table, self._unsorted = table, Unsorted()
        self._read_twice: set[int] = set()
        self._asked = RangeSet()  # of numbers, which only the end of a pass asks about again
        self._kept: list[Sorted] = []  # unclear for now, and still among the unsorted
        self._compared = 0
        # What an earlier run left unsorted. Beyond the first few, only the next pass finds it.
        self._left_over, self._missed = set(table.history.unsorted), table.history.more_unsorted
        self._passes_ended = 0

    @property
    def unsorted_count(self) -> int:
        return len(self._unsorted)

    @property
    def tally(self) -> Tally:
        tally = self._table.history.tally
        left = len(self._unsorted) - sum(len(self._numbers(one.extent)) for one in self._kept)
        left = max(left, 0) + len(self._left_over) + self._missed
        unsorted_bytes = left * self._table.header.segment_bytes
        return replace(reduce(Tally.plus, self._kept, tally), unsorted_bytes=unsorted_bytes)

    def left_over(self) -> list[Extent]:
        return [self._extent(index) for index in sorted(self._left_over)]

    def note_unsorted(self) -> None:
        """Put what is unsorted into the history, for its next save."""
        history = self._table.history
        history.unsorted = list(islice(chain(self._left_over, self._unsorted), _LEFT_OVER_MAX))
        count = len(self._left_over) + len(self._unsorted) + self._missed
        history.more_unsorted = count - len(history.unsorted)

    def note_pass(self, *, ended: bool) -> None:
        """A pass has ended, or begins anew. One that is whole comes by all that was left over."""
        self._passes_ended += ended
        if not ended or self._passes_ended > 1:
            self._left_over, self._missed = set(), 0

    def note_match(self, index: int) -> None:
        self._compared += self.forget(index) is None

    def note_difference(self, index: int, new: Record) -> bool:
        """Say whether this read has confirmed that the segment is corrupt."""
        before = self._unsorted.get(index)
        self._compared += before is None
        self._left_over.discard(index)
        if before and before.signature == new.signature:
            if index in self.suspects:
                self.forget(index)
                return True
            if len(self._read_twice) < _READ_TWICE_MAX:
                self._read_twice.add(index)
        else:
            self._read_twice.discard(index)
            self.suspects.discard(index)
        self._unsorted.put(index, new)
        return False

    def worth_reading(self, index: int) -> list[Extent]:
        """Return what to read now, so that a lone difference need not wait for the pass's end."""
        sides = index - 1, index + 1
        if index in self._read_twice or len(self._read_twice) >= _READ_TWICE_MAX:
            return []
        if any(side in self._unsorted for side in sides):
            return []
        return [self._extent(n) for n in (*sides, index) if n == index or self._is_unread(n)]

    def differences(self, *, final: bool) -> Differences | None:
        """Return what is to be sorted now, if anything is."""
        header, numbers = self._table.header, iter(self._unsorted)
        if not final:
            ready = (n for n in numbers if n not in self._asked and self._has_read_around(n))
            numbers = islice(ready, max(_EARLY_BYTES_MAX // max(header.segment_bytes, 1), 1))
        if not (ranges := list(self._ranges(numbers))):
            return None
        for one in ranges:
            self._asked.add(Extent((span := self._numbers(one.extent)).start, span.stop))
        whole = final and self._compared >= len(self._numbers(Extent(0, header.size_bytes)))
        return Differences(header.segment_bytes, ranges, final, whole)

    def take(self, verdicts: list[Sorted], *, final: bool) -> tuple[list[Extent], list[Sorted]]:
        """Return the segments that are proven corrupt, and the other verdicts that now stand."""
        corrupt, taken, history = [], [], self._table.history
        if final:
            self._kept = [one for one in verdicts if one.retry]
        for one in verdicts:
            numbers = [n for n in self._numbers(one.extent) if n in self._unsorted]
            if one.verdict == "corrupt":
                self.suspects.update(numbers)
                for index in self._read_twice.intersection(numbers):
                    self.forget(index)
                    corrupt.append(self._extent(index))
            elif numbers and not one.retry and (final or one.verdict == "written"):
                for index in numbers:
                    self._table.put(index, self.forget(index) or Record())
                history.note_write()
                history.tally = history.tally.plus(one)
                taken.append(one)
        return sorted(corrupt), taken + self._kept * final

    def suspect_extents(self) -> list[Extent]:
        return [self._extent(index) for index in sorted(self.suspects)]

    def give_up_on(self, failed: Extent) -> None:
        if self.suspects or self._left_over:
            self.suspects.difference_update(self._numbers(failed))
            self._left_over.difference_update(self._numbers(failed))

    def forget(self, index: int) -> Record | None:
        self.suspects.discard(index)
        self._read_twice.discard(index)
        self._left_over.discard(index)
        return self._unsorted.pop(index)

    def _ranges(self, numbers: Iterable[int]) -> Iterator[Difference]:
        history = self._table.history
        runs: list[list[int]] = []  # the first number, the last, and their generation
        for index in numbers:
            generation = self._generation(index)
            if runs and runs[-1][1:] == [index - 1, generation]:
                runs[-1][1] = index
            else:
                runs.append([index, index, generation])
        for first, last, generation in runs:
            yield Difference(
                Extent(self._extent(first).start, self._extent(last).end),
                history.signed(generation),
                self._matches(first - 1),
                self._matches(last + 1),
                no_write_known=generation >= history.unwritten,
                stayed=generation >= history.stayed,
            )

    def _has_read_around(self, index: int) -> bool:
        return not (self._is_unread(index - 1) or self._is_unread(index + 1))

    def _is_unread(self, index: int) -> bool:
        if index in self._unsorted or not self._extent(index).length:
            return False
        return self._table.history.outlived(self._generation(index))

    def _matches(self, index: int) -> bool:
        if not self._extent(index).length:
            return True
        return self._table.history.returned <= self._generation(index) < PINNED

    def _generation(self, index: int) -> int:
        return (self._table.get(index) or Record()).generation

    def _extent(self, index: int) -> Extent:
        header = self._table.header
        extent = Extent(index * header.segment_bytes, (index + 1) * header.segment_bytes)
        return extent.clipped(Extent(0, header.size_bytes))

    def _numbers(self, extent: Extent) -> range:
        segment_bytes = self._table.header.segment_bytes
        return range(extent.start // segment_bytes, -(-extent.end // segment_bytes))
