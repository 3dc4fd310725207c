"""Reads a disk, and puts its parity file in place whole or not at all."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace

from scrubd.core.ranges import RangeSet
from scrubd.errors import ScrubdError, describe
from scrubd.linux.conditions import holds_path
from scrubd.linux.disk import Disk
from scrubd.output import FileKind, checked_target, replacing
from scrubd.parity.columns import Columns, is_blank
from scrubd.parity.fileformat import MAGIC, Header, ParityFile, ParityWriter, open_parity
from scrubd.parity.identity import Sampler
from scrubd.parity.layout import Layout
from scrubd.parity.source import Source
from scrubd.parity.sweep import Segment, sweep
from scrubd.text import quoted, shell_word

_PARITY = FileKind("a parity file", MAGIC, "disk.parity")


def write_parity(
    descriptor: int, source: Source, header: Header, on_segment: Callable[[Segment], None]
) -> None:
    layout, sampler = header.layout, Sampler()
    writer, columns = ParityWriter(descriptor, header), Columns(layout.parity_bytes)
    for zone in range(layout.zones):
        for segment, entry in sweep(source, layout, zone, columns, lambda number: None):
            writer.add_entry(segment.number, entry)
            if entry.crc or not is_blank(segment.data):
                sampler.offer(layout.extent_of(segment.number).start, segment.data)
            on_segment(segment)
        writer.add_parity(zone, columns.view)
        columns.clear()
    writer.finish(replace(header, samples=sampler.samples))


def make_file(
    path: str, disk: Disk, source: Source, layout: Layout, advance: Callable[[int], None]
) -> tuple[Header, RangeSet]:
    """Return the new file's header, and what it leaves out because it could not be read."""
    header, gaps = Header(os.urandom(16), int(time.time()), layout, disk.id), RangeSet()

    def on_segment(segment: Segment) -> None:
        extent = layout.extent_of(segment.number)
        if segment.unread:
            gaps.add(segment.gap.shifted(extent.start).clipped(extent))
            if old:
                _keep_if_needed(old, segment, layout, disk)
        advance(extent.length)

    try:
        target, old = _checked_target(path, disk), None
        with ExitStack() as stack:
            with suppress(ScrubdError):  # there is none, or it is of no use
                old = stack.enter_context(open_parity(target))
            if old and old.header.disk_id != disk.id:
                raise ScrubdError(
                    f"will not replace {path}: it is the parity of another disk, "
                    f"{quoted(old.header.disk_id, 100)}",
                    "give -o another name, or remove that file",
                )
            with replacing(target, 0o600) as file:  # parity gives the disk's data away
                write_parity(file.fileno(), source, header, on_segment)
                _checked_target(target, disk)  # reading a disk takes hours
    except OSError as error:
        raise ScrubdError(
            f"cannot write {path}: {describe(error)}",
            f"give -o a place that can be written, with room for {header.file_bytes:,} bytes",
        ) from None
    return header, gaps


def _keep_if_needed(old: ParityFile, segment: Segment, layout: Layout, disk: Disk) -> None:
    """Refuse to replace the only file that can bring a lost sector back."""
    same_cut = old.header.layout.disk_bytes == layout.disk_bytes
    same_cut &= old.header.layout.segment_bytes == layout.segment_bytes
    entry = old.entry(segment.number) if same_cut else None
    if not entry or segment.gap.clipped(entry.gap) != segment.gap:
        raise ScrubdError(
            f"will not replace {old.path}: {disk.path} is unreadable at byte "
            f"{segment.unread[0].start}, and that file may be able to rebuild it",
            f"run `scrubd-mend {shell_word(disk.path)} --parity {shell_word(old.path)}` first, "
            "or give -o another name",
        )


def _checked_target(path: str, disk: Disk) -> str:
    if holds_path(disk, os.path.realpath(path)):
        raise ScrubdError(
            f"will not write to {path}: that is on {disk.path}, the disk that it is to protect",
            "give -o a place on another disk",
        )
    return checked_target(path, _PARITY, disk.path)
