"""Reads a disk, and puts its parity file in place whole or not at all."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import NamedTuple

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.output import FileKind, checked_target, replacing
from scrubd.core.ranges import RangeSet
from scrubd.core.text import quoted
from scrubd.linux.conditions import holds_path
from scrubd.linux.disk import Disk
from scrubd.protect.parity.file.columns import Columns, is_blank
from scrubd.protect.parity.file.earlier import Need, need_of, refusal
from scrubd.protect.parity.file.fileformat import (
    MAGIC,
    ParityFile,
    ParityHeader,
    ParityWriter,
    UselessFileError,
    open_parity,
)
from scrubd.protect.parity.file.identity import Sampler
from scrubd.protect.parity.file.source import SharedSource, Source
from scrubd.protect.parity.file.sweep import Segment, sweep

_PARITY = FileKind("a parity file", MAGIC, "disk.parity")


class MadeFile(NamedTuple):
    gaps: RangeSet  # left out, since they could not be read
    need: Need | None  # of the disk's earlier file under another name


def written_segments(descriptor: int, source: Source, header: ParityHeader) -> Iterator[Segment]:
    """The file is whole once this has ended."""
    layout, sampler = header.layout, Sampler()
    writer, columns = ParityWriter(descriptor, header), Columns(layout.parity_bytes)
    for zone in range(layout.zones):
        for segment, entry in sweep(source, layout, zone, columns, lambda number: None):
            writer.add_entry(segment.number, entry)
            if entry.crc or not is_blank(segment.data):
                sampler.offer(layout.extent_of(segment.number).start, segment.data)
            yield segment
        writer.add_parity(zone, columns.view)
        columns.clear()
    writer.finish(replace(header, samples=sampler.samples))


def make_file(
    path: str,
    disk: Disk,
    source: Source,
    header: ParityHeader,
    advance: Callable[[int], None],
    *,
    known_path: str | None = None,
    accept_changes: bool = False,
) -> MadeFile:
    """`known_path` is the file that scrubd's advice names so far."""
    try:
        target = _checked_target(path, disk)
        with ExitStack() as stack:
            old = _old_file(stack, target, disk, accept_changes=accept_changes)
            other = None
            if known_path and known_path != target and not accept_changes:
                with suppress(ScrubdError):  # it is gone, or out of reach
                    other = stack.enter_context(open_parity(known_path))
            with replacing(target, 0o600) as file:  # parity gives the disk's data away
                gaps, need = _write(file.fileno(), disk, source, header, advance, old or other)
                if old and need:
                    raise refusal(path, need)
                if old and other:
                    need = need_of(other, disk, source, lambda length_bytes: None)
                _checked_target(target, disk)  # reading a disk takes hours
    except OSError as error:
        raise ScrubdError(
            f"cannot write {path}: {describe(error)}",
            f"give -o a place that can be written, with room for {header.file_bytes:,} bytes",
        ) from None
    return MadeFile(gaps, need)


def _old_file(
    stack: ExitStack, target: str, disk: Disk, *, accept_changes: bool
) -> ParityFile | None:
    """Return the file that is to be replaced, if the disk must first be compared with it."""
    if not (os.path.exists(target) and os.path.getsize(target)):
        return None
    try:
        old = stack.enter_context(open_parity(target))
    except UselessFileError:
        return None
    except ScrubdError as error:
        if accept_changes:
            return None
        raise refusal(target, Need(error.message, error.hint or "try again")) from None
    if old.header.disk_id != disk.id:
        raise ScrubdError(
            f"will not replace {target}: it is the parity of another disk, "
            f"{quoted(old.header.disk_id, 100)}",
            "give -o another name, or remove that file",
        )
    return None if accept_changes else old


def _write(
    descriptor: int,
    disk: Disk,
    source: Source,
    header: ParityHeader,
    advance: Callable[[int], None],
    old: ParityFile | None,
) -> tuple[RangeSet, Need | None]:
    """Write the new file in step with the check of the old one, so that one read serves both."""
    source = SharedSource(source.scan) if old else source
    segments, gaps = written_segments(descriptor, source, header), RangeSet()
    due_bytes = 0

    def write_more(length_bytes: int) -> None:
        nonlocal due_bytes
        due_bytes += length_bytes
        while due_bytes > 0 and (segment := next(segments, None)):
            extent = header.layout.extent_of(segment.number)
            gaps.add(segment.gap.shifted(extent.start).clipped(extent))
            due_bytes -= extent.length
            advance(extent.length)

    need = need_of(old, disk, source, write_more) if old else None
    write_more(header.layout.disk_bytes + 1)
    return gaps, need


def _checked_target(path: str, disk: Disk) -> str:
    if holds_path(disk, os.path.realpath(path)):
        raise ScrubdError(
            f"will not write to {path}: that is on {disk.path}, the disk that it is to protect",
            "give -o a place on another disk",
        )
    return checked_target(path, _PARITY, disk.path)
