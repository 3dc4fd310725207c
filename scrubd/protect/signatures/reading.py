"""Reads a device to sign it, or to check it against a signature file."""

import time
from collections.abc import Callable, Iterator

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.reads import ReadResult
from scrubd.core.text import quoted
from scrubd.core.units import DAY_S
from scrubd.linux.conditions import in_use_for_writing
from scrubd.linux.disk import Disk
from scrubd.linux.io.device import Device
from scrubd.policy.differences import WRITEBACK_S, Difference, Differences, Signed, Sorted
from scrubd.protect.signatures.cut import Parts
from scrubd.protect.signatures.fileformat import Header, SignatureFile, check_aligned, choose_span
from scrubd.protect.signatures.report import SignatureReport
from scrubd.protect.signatures.signature import UNREADABLE, Entry, Mark, sign
from scrubd.reader.scan import Scan


class SegmentReader:
    """Signs one segment at a time. A disk that vanishes or is failing raises ScrubdError."""

    def __init__(self, scan: Scan) -> None:
        self.device, self.scan = scan.device, scan
        self.sign: Callable[[bytes | bytearray | memoryview], int] = sign  # or as a header asks
        self._segment = Extent(0, 0)
        self._entry = UNREADABLE
        self._parts = Parts(self._segment)

    def header_for(self, disk: Disk, start: int, end: int | None, segment_bytes: int) -> Header:
        size_bytes, sector_bytes, _ = self.device.geometry
        check_aligned("--segment", segment_bytes, sector_bytes)
        span = choose_span(size_bytes, start, end, sector_bytes)
        now_s, cached_s = time.time(), WRITEBACK_S if is_open_to_writes(disk) else 0.0
        signed = Signed(now_s, now_s - cached_s)
        return Header(disk.id, size_bytes, span, segment_bytes, signed=signed)

    def entry_of(self, segment: Extent) -> Entry:
        self._segment, self._entry, self._parts = segment, UNREADABLE, Parts(segment)
        self.scan.run([segment], [self])
        if problem := self.scan.problem:
            raise ScrubdError(problem)
        for extent, data in self._parts.joined():
            if extent == segment:
                return Entry(Mark.SIGNED, self.sign(data))
        return self._entry

    def observe(self, result: ReadResult) -> None:
        extent, data = result.extent, result.data
        if data is None or not extent.overlaps(self._segment):
            return
        if extent == self._segment:
            self._entry = Entry(Mark.SIGNED, self.sign(data))
        else:
            self._parts.add(extent, data)

    def entries(self, header: Header, advance: Callable[[int], None]) -> Iterator[Entry]:
        self.sign = header.sign
        for segment in map(header.extent_of, range(header.segments)):
            yield self.entry_of(segment)
            advance(segment.length)


def is_open_to_writes(disk: Disk) -> bool:
    return bool(disk.sysfs_dir) and in_use_for_writing(disk)


def sort_differences(path: str, found: Differences) -> list[Sorted]:
    from scrubd.protect.differences import sort_on_disk  # slow to import

    return sort_on_disk(path, found, DAY_S)


def check_same_disk(file: SignatureFile, device: Device, disk_id: str) -> None:
    if file.header.disk_id != disk_id:
        raise ScrubdError(
            f"{file.path} is of another disk: {quoted(file.header.disk_id, 100)}, "
            f"whereas {device.path} is {quoted(disk_id, 100)}",
            "add --copy if this is a copy of that disk, or the same one in a new place",
        )
    if file.header.disk_bytes != device.geometry.size_bytes:
        raise ScrubdError(
            f"{file.path} has another geometry: the disk had {file.header.disk_bytes:,} bytes, "
            f"and {device.path} has {device.geometry.size_bytes:,}",
            "make a new file, or add --copy if the disk has only grown",
        )


def _check_fits(file: SignatureFile, device: Device) -> None:
    size_bytes, sector_bytes, _ = device.geometry
    span = file.header.span
    if span.end > size_bytes:
        cause = f"it reaches to byte {span.end:,}, and {device.path} ends at {size_bytes:,}"
    elif span.start % sector_bytes or file.header.segment_bytes % sector_bytes:
        cause = f"its segments do not start on the {sector_bytes}-byte sectors of {device.path}"
    else:
        return
    raise ScrubdError(f"{file.path} has another geometry: {cause}", "make a new file")


def verify(
    file: SignatureFile, reader: SegmentReader, advance: Callable[[int], None]
) -> SignatureReport:
    """Compare a device with its file. Segments that were not yet signed are not read."""
    _check_fits(file, reader.device)
    reader.sign = file.header.sign
    report = SignatureReport(file.header.span.length)
    for index, stored in enumerate(file.entries()):
        segment = file.header.extent_of(index)
        if stored.mark is Mark.UNSIGNED:
            report.unsigned_bytes[file.path] += segment.length
        else:
            _verify_segment(reader, segment, stored, report)
        advance(segment.length)
    if not report.compared_bytes and not report.damaged:
        raise ScrubdError(f"{file.path} has no signed segment", "make a new file")
    return report


def differences_in(report: SignatureReport, header: Header) -> Differences:
    """Return what `verify` has found, for sorting."""
    unread = RangeSet.of(place.extent for place in report.unreadable.listed)
    # Where the file has gaps, a neighbour may not have been compared.
    gapless = not (report.unsigned_bytes or report.unreadable.truncated)

    def matches(offset_bytes: int) -> bool:
        if not 0 <= offset_bytes < header.disk_bytes:
            return True
        in_span = header.span.start <= offset_bytes < header.span.end
        return in_span and gapless and offset_bytes not in unread

    ranges = [
        Difference(at, header.signed, matches(at.start - 1), matches(at.end), no_write_known=True)
        for at, _ in report.differences.listed
    ]
    whole = report.compared_bytes == header.disk_bytes and not report.differences.truncated
    zeros = report.were_zeros, report.are_zeros
    return Differences(header.segment_bytes, ranges, True, whole, *zeros)


def _verify_segment(
    reader: SegmentReader, segment: Extent, stored: Entry, report: SignatureReport
) -> None:
    found = reader.entry_of(segment)
    if found.mark is stored.mark is Mark.SIGNED and found != stored:
        found = reader.entry_of(segment)  # a cable or memory can spoil a single read
    compare_segment(segment, stored, found, report)


def compare_segment(segment: Extent, stored: Entry, found: Entry, report: SignatureReport) -> None:
    if found.mark is Mark.UNREADABLE:
        report.unreadable.add(segment)
    elif stored.mark is Mark.SIGNED:
        report.compared_bytes += segment.length
        if found != stored:
            report.differing_bytes += segment.length
            report.differences.add(segment)
            for entry, zeros in ((stored, report.were_zeros), (found, report.are_zeros)):
                if not (entry.signature or report.differences.truncated):
                    zeros.add(segment)
