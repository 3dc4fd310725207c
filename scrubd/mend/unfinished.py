"""Finishes what a run left in the journal when it was killed, or lost its power."""

import os
from collections.abc import Iterator
from functools import partial

from scrubd.core.ranges import Extent, RangeSet
from scrubd.mend.journal import Journal, Padding, Piece
from scrubd.mend.live_file import LiveFile, is_padded
from scrubd.mend.lost import rewrite_lost
from scrubd.mend.plan import Job, Plan, Result
from scrubd.mend.raw import raw_target
from scrubd.mend.subject import Subject
from scrubd.mend.target import Place

_NOWHERE = Extent(0, 0)


def plan_unfinished(subject: Subject, journal: Journal) -> Plan:
    plan = Plan()
    if padding := journal.padding():
        intent = f"{padding.path} is cut back to its size, if a killed run left it too long"
        plan.jobs.append(Job([_NOWHERE], intent, partial(_cut_back, journal, padding)))
    if piece := journal.piece():
        extent = Extent(piece.offset_bytes, piece.offset_bytes + len(piece.data))
        intent = "a run was killed while it rewrote this; what fails there now comes from its copy"
        plan.jobs.append(Job([extent], intent, partial(_put_back, subject, journal, piece, extent)))
    return plan


def _cut_back(journal: Journal, padding: Padding) -> Iterator[Result]:
    # A device's number may be another after a reboot. The inode, size and contents are checked.
    if os.path.exists(padding.path):
        status = os.lstat(padding.path)
        with LiveFile(padding.path, status.st_dev, status.st_ino).leased() as descriptor:
            if is_padded(descriptor, padding):
                os.ftruncate(descriptor, padding.size_bytes)
                os.fsync(descriptor)
        journal.drop_padding()
    else:
        message = (
            f"{padding.path} is not there now, and may be {padding.padded_bytes:,} bytes long "
            f"instead of {padding.size_bytes:,}; mount its filesystem, and run this again"
        )
        yield Result(_NOWHERE, "skipped", message)


def _put_back(subject: Subject, journal: Journal, piece: Piece, extent: Extent) -> Iterator[Result]:
    def saved(part: Extent) -> bytes:
        return piece.data[part.start - extent.start : part.end - extent.start]

    with subject.reader() as reader:
        whole = reader.read(extent)
        data, lost = (bytearray(whole), RangeSet()) if whole else reader.salvage(extent)
    for part in lost:
        data[part.start - extent.start : part.end - extent.start] = saved(part)
    if data != piece.data:
        kept = journal.set_aside(piece)
        message = f"it has been written to since, so it is left as it is; the copy is {kept}"
        yield Result(extent, "skipped", message)
        return
    results = []
    if lost:
        target = raw_target(subject.volume, reader.sector_bytes, subject.check_attached)
        results = list(rewrite_lost(subject, target, [Place(part, 0) for part in lost], saved))
    if any(result.status != "healed" for result in results):
        yield Result(extent, "skipped", f"the copy of it is {journal.set_aside(piece)}")
    journal.drop_piece()
    yield from results
