"""Reads a disk against its parity file: what is damaged, and what of it can be rebuilt.

A zone is read in order and XORed into its stored parity, which leaves only the errors. Each
segment that failed its signature is then read again and rebuilt. Its errors are taken out of the
columns, and that may clear the way for another.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from scrubd.core.ranges import Extent, RangeSet
from scrubd.protect.parity.file.columns import Columns, is_blank, nonzero_sectors, sector_hashes
from scrubd.protect.parity.file.fileformat import ParityEntry, ParityFile, digest_of
from scrubd.protect.parity.file.identity import check_identity
from scrubd.protect.parity.file.rebuild import rebuild
from scrubd.protect.parity.file.report import RANGES_MAX, Cause, ParityReport
from scrubd.protect.parity.file.source import Source, SourceError
from scrubd.protect.parity.file.sweep import NO_GAP, Segment, read_segment, sweep
from scrubd.protect.parity.layout import BLOCK_BYTES, SECTOR_BYTES
from scrubd.protect.parity.xor import xor_into

# In one zone, of those with lost sectors and of the others. Far fewer fill all of its columns.
SUSPECTS_MAX = 8192
_ROUNDS_MAX = 8
_OVERWRITTEN_MAX = 100_000  # sectors

Keep = Callable[[Extent, bytes, bytes], None]  # the proven bytes, and those that were found


def check_disk(
    file: ParityFile,
    source: Source,
    disk_id: str,
    missing: RangeSet | None = None,
    advance: Callable[[int], None] = lambda length_bytes: None,
    keep: Keep = lambda extent, rebuilt, found: None,
) -> ParityReport:
    """`missing` is what a copy's mapfile says it lacks."""
    layout = file.header.layout
    check_identity(file, source, disk_id, missing or RangeSet())
    report = ParityReport(layout.disk_bytes, is_copy=disk_id != file.header.disk_id)
    columns = Columns(layout.parity_bytes)
    try:
        for zone in range(layout.zones):
            check = _ZoneCheck(file, source, missing or RangeSet(), columns, report, keep)
            check.run(zone, advance)
    except SourceError as error:
        report.problem = error
        listed = RangeSet.of(damage.extent for damage in report.damaged)
        for found in source.scan.policy.findings.unreadable:
            for part in listed.gaps(found):
                report.add(part, "unreadable", rebuildable=False)
    # An owner writes zeros too, but hardly nothing else.
    report.zeros_are_lost = (
        report.is_copy and missing is None and not (report.written or report.problem)
    )
    return report


class _ZoneCheck:
    def __init__(
        self,
        file: ParityFile,
        source: Source,
        missing: RangeSet,
        columns: Columns,
        report: ParityReport,
        keep: Keep,
    ) -> None:
        self._file, self._layout, self._source = file, file.header.layout, source
        self._missing, self._columns, self._report, self._keep = missing, columns, report, keep
        self._sound: Counter[tuple[int, int]] = Counter()  # segments, by column and signed bytes
        self._suspects: dict[int, ParityEntry] = {}
        self._counts: Counter[bool] = Counter()  # of suspects, by whether they have lost sectors
        # A flag for each sector of the columns: an error there need not be a write.
        self._excused = bytearray(self._layout.parity_bytes // SECTOR_BYTES)

    def run(self, zone: int, advance: Callable[[int], None]) -> None:
        layout = self._layout
        for start, end in self._file.load_parity(zone, self._columns.view):
            self._excuse(start, range((end - start) // SECTOR_BYTES))
        spoilt = bytes(self._excused)
        stored: dict[int, ParityEntry | None] = {}

        def gap_of(number: int) -> Extent:
            stored[number] = entry = self._file.entry(number)
            return entry.gap if entry else NO_GAP

        for segment, found in sweep(self._source, layout, zone, self._columns, gap_of):
            self._compare(segment, found, stored.pop(segment.number))
            advance(layout.extent_of(segment.number).length)
        self._judge_columns(spoilt)
        self._rebuild_suspects()

    def _compare(self, segment: Segment, found: ParityEntry, stored: ParityEntry | None) -> None:
        extent, column = self._place(segment.number)
        if stored == found and not segment.unread and not segment.gap.length:
            self._sound[column, extent.length] += 1
            return
        lost, signed = self._lost(segment), self._signed(segment)
        if stored is None:
            self._report.unchecked.add(extent)
            self._add_lost(segment, extent)
            self._excuse_losses(segment)
            return
        for part in signed.gaps(extent):
            self._report.left_out.add(part)
            self._add_lost(segment, part)
        if stored == found and not any(map(signed.within, segment.unread)):
            self._sound[column, signed.size_bytes] += 1
            return
        self._excuse_losses(segment)
        self._counts[bool(lost)] += 1
        if self._counts[bool(lost)] <= SUSPECTS_MAX:
            self._suspects[segment.number] = stored
        else:
            self._give_up(segment)

    def _judge_columns(self, spoilt: bytes) -> None:
        """Count what is still protected: a sound segment's sectors whose columns hold no error.

        `spoilt` flags the columns that lie in damaged parts of the file.
        """
        report, sectors = self._report, self._layout.segment_bytes // SECTOR_BYTES
        wrong = nonzero_sectors(self._columns.view)
        report.written |= bool(int.from_bytes(wrong) & ~int.from_bytes(self._excused))
        report.columns_differ |= bool(int.from_bytes(wrong) & ~int.from_bytes(spoilt))
        wrong += wrong[:sectors]
        for (column, signed_bytes), count in self._sound.items():
            first = column // SECTOR_BYTES
            wrong_bytes = wrong.count(1, first, first + sectors) * SECTOR_BYTES
            report.protected_bytes += count * max(signed_bytes - wrong_bytes, 0)
            report.protected_segment_bytes += 0 if wrong_bytes else count * signed_bytes

    def _rebuild_suspects(self) -> None:
        layout, tried = self._layout, dict[int, bytes]()
        failed: dict[int, Segment] = {}
        for _ in range(_ROUNDS_MAX):
            before = len(self._suspects)
            for number, entry in list(self._suspects.items()):
                extent, column = self._place(number)
                errors = self._columns.window(column, layout.segment_bytes)
                if tried.get(number) == (state := digest_of(errors)):
                    continue
                segment = read_segment(self._source, layout, number, entry.gap)
                lost = _sectors(self._lost(segment), extent.start)
                sectors = range(-(-extent.length // SECTOR_BYTES))
                if proven := rebuild(segment.data, errors, entry, lost, sectors):
                    self._accept(segment, proven)
                    del self._suspects[number]
                else:
                    tried[number], failed[number] = state, segment._replace(data=b"")
            if len(self._suspects) == before:
                break
        for number in self._suspects:
            self._give_up(failed[number])

    def _accept(self, segment: Segment, proven: bytes) -> None:
        extent, column = self._place(segment.number)
        errors = memoryview(bytearray(proven))
        xor_into(errors, segment.data)
        self._columns.add(column, errors)
        signed, lost = self._signed(segment), self._in_sectors(self._lost(segment), extent)
        differing = self._in_sectors(_extents(nonzero_sectors(errors), extent.start), extent)
        parts = [(p, self._cause(p)) for unread in segment.unread for p in signed.within(unread)]
        readable = [p for each in differing for p in RangeSet.of(segment.unread).gaps(each)]
        parts += [(p, "missing") for each in readable for p in lost.within(each)]
        changed = [p for each in readable for p in lost.gaps(each)]
        blank = all(is_blank(segment.data[a - extent.start : b - extent.start]) for a, b in changed)
        parts += [(p, "zeroed" if blank else "changed") for p in changed]
        self._report.written |= not blank
        if changed:
            self._note_old_contents(segment, proven, changed)
        for part, cause in parts:
            if self._report.add(part, cause, rebuildable=True):
                within = slice(*part.shifted(-extent.start))
                self._keep(part, proven[within], bytes(segment.data[within]))

    def _note_old_contents(self, segment: Segment, proven: bytes, changed: list[Extent]) -> None:
        """They show whether a file has been moved here, or away."""
        report, extent = self._report, self._layout.extent_of(segment.number)
        unknown = [*self._lost(segment), segment.gap.shifted(extent.start)]
        for blank, data in ((report.blank, segment.data), (report.were_blank, proven)):
            used = RangeSet.of([*_extents(nonzero_sectors(data), extent.start), *unknown])
            for part in used.gaps(extent) if len(blank) < RANGES_MAX else ():
                blank.add(part)
        for part in changed if len(report.overwritten) < _OVERWRITTEN_MAX else ():
            report.overwritten.update(sector_hashes(proven[slice(*part.shifted(-extent.start))]))

    def _give_up(self, segment: Segment) -> None:
        signed = self._signed(segment)
        has_lost = any(map(signed.within, self._lost(segment)))
        for part in signed:
            if has_lost:
                self._add_lost(segment, part)
            else:
                self._report.add(part, "changed", rebuildable=False)

    def _add_lost(self, segment: Segment, bounds: Extent) -> None:
        """List the lost sectors within bounds as beyond repair."""
        unread = RangeSet.of(segment.unread)
        for part in unread.within(bounds):
            self._report.add(part, self._cause(part), rebuildable=False)
        for part in (p for rest in unread.gaps(bounds) for p in self._missing.within(rest)):
            self._report.add(part, "missing", rebuildable=False)

    def _cause(self, unread: Extent) -> Cause:
        return "unreadable" if unread.start < self._source.geometry.size_bytes else "missing"

    def _place(self, number: int) -> tuple[Extent, int]:
        return self._layout.extent_of(number), self._layout.column_of(number)

    def _lost(self, segment: Segment) -> RangeSet:
        extent = self._layout.extent_of(segment.number)
        return RangeSet.of(segment.unread + self._missing.within(extent))

    def _signed(self, segment: Segment) -> RangeSet:
        """Return the segment without its gap."""
        extent = self._layout.extent_of(segment.number)
        signed = RangeSet.of([extent])
        signed.remove(segment.gap.shifted(extent.start))
        return signed

    def _in_sectors(self, extents: Iterable[Extent], bounds: Extent) -> RangeSet:
        """Widen extents to the sectors of this disk, since it can write no less."""
        unit = min(self._source.geometry.logical_bytes, BLOCK_BYTES)
        return RangeSet.of(extent.widened(unit).clipped(bounds) for extent in extents)

    def _excuse_losses(self, segment: Segment) -> None:
        extent, column = self._place(segment.number)
        blank = {n for n, used in enumerate(nonzero_sectors(segment.data)) if not used}
        self._excuse(column, blank | _sectors(self._lost(segment), extent.start))

    def _excuse(self, column: int, sectors: Iterable[int]) -> None:
        for number in sectors:
            self._excused[(column // SECTOR_BYTES + number) % len(self._excused)] = 1


def _sectors(ranges: RangeSet, origin_bytes: int) -> set[int]:
    spans = ((start - origin_bytes, end - origin_bytes) for start, end in ranges)
    return {
        n for start, end in spans for n in range(start // SECTOR_BYTES, -(-end // SECTOR_BYTES))
    }


def _extents(flags: bytes, origin_bytes: int) -> Iterator[Extent]:
    for run in re.finditer(b"\1+", flags):
        yield Extent(*(origin_bytes + number * SECTOR_BYTES for number in run.span()))
