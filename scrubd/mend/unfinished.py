"""Finishes what a run left in the journal when it was killed, or lost its power."""

import fcntl
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from scrubd.core.proof import not_shown, proven
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.text import shell_word
from scrubd.mend.plan.subject import Subject
from scrubd.mend.targets.live_file import LiveFile
from scrubd.mend.targets.raw import raw_target
from scrubd.mend.targets.target import Place
from scrubd.mend.writing.journal import MendJournal, Padding, SavedPiece
from scrubd.mend.writing.lost import rewrite_lost
from scrubd.mend.writing.verdict import PRESENT, READS_BACK
from scrubd.stack.plan import PAUSE, Plan, RefusedError, Result, WriteJob

_NOWHERE = Extent(0, 0)
_UNCHANGED = proven(PRESENT, "it has the bytes that it had when the killed run began to write")
_MAYBE_OLD = not_shown(PRESENT, "it has its old bytes back, which may no longer be the latest")


def plan_unfinished(subject: Subject, journal: MendJournal) -> Plan:
    plan = Plan()
    if padding := journal.padding():
        intent = f"{padding.path} is cut back to its size, if a killed run left it too long"
        plan.jobs.append(WriteJob([_NOWHERE], intent, partial(_cut_back, journal, padding)))
    if extents := {path: _extent_of(journal.piece(path)) for path in journal.pieces()}:
        intent = "a run was killed while it rewrote this; what fails there now comes from its copy"
        run = partial(_put_all_back, subject, journal, extents)
        plan.jobs.append(WriteJob(list(RangeSet.of(extents.values())), intent, run))
    return plan


def _cut_back(journal: MendJournal, padding: Padding) -> Iterator[Result]:
    path, _, inode, size_bytes, padded_bytes = padding
    zeros = bytes(padded_bytes - size_bytes)
    # A device's number may be another after a reboot. The inode, size and contents are checked.
    if not os.path.exists(path) or (status := os.lstat(path)).st_ino != inode:
        raise RefusedError(
            f"{path} is not there now, and may have {len(zeros):,} zeros too many at its end",
            "mount its filesystem, and run this again. If the file is gone for good:",
            f"rm {shell_word(str(journal.padding_path))}",
        )
    with LiveFile(path, status.st_dev, inode).leased() as descriptor:
        fcntl.fcntl(descriptor, fcntl.F_SETFL, 0)  # no O_DIRECT, for a read of any length
        is_padded = os.pread(descriptor, len(zeros), size_bytes) == zeros
        has_grown = os.fstat(descriptor).st_size > padded_bytes
        if is_padded and not has_grown:
            with journal.own_writes.keeping_times(descriptor):
                os.ftruncate(descriptor, size_bytes)
                os.fsync(descriptor)
    if is_padded and has_grown:
        where = f"the {len(zeros):,} zeros from its byte {size_bytes:,} on"
        yield Result(_NOWHERE, "corrupt", f"{path} has been added to, and {where} are not its own")
    journal.drop_padding()


def _extent_of(piece: SavedPiece) -> Extent:
    return Extent(piece.offset_bytes, piece.offset_bytes + len(piece.data))


def _put_all_back(
    subject: Subject, journal: MendJournal, extents: dict[Path, Extent]
) -> Iterator[Result]:
    subject.scan.cache.demand(extents.values())  # which may still have what the run wrote
    subject.scan.empty_cache()
    for path in extents:
        yield from _put_back(subject, journal, path)


def _put_back(subject: Subject, journal: MendJournal, path: Path) -> Iterator[Result]:
    extent = _extent_of(piece := journal.piece(path))

    def saved(part: Extent) -> bytes:
        return piece.data[part.start - extent.start : part.end - extent.start]

    with subject.reader() as reader:
        whole = reader.read(extent)
        data, lost = (bytearray(whole), RangeSet()) if whole else reader.salvage(extent)
    for part in lost:
        data[part.start - extent.start : part.end - extent.start] = saved(part)
    if data != piece.data:
        message = (
            "it is no longer what it was. If nothing has used the disk since, the write went "
            f"wrong. It is left as it is, and its old bytes are in {journal.set_aside(path)}"
        )
        yield Result(extent, "corrupt", message)
        return
    results = []
    if lost:
        target = raw_target(subject.volume, reader.sector_bytes, subject.check_attached)
        present = _UNCHANGED if lost.gaps(extent) else _MAYBE_OLD
        places = [Place(part, 0) for part in lost]
        rewritten = rewrite_lost(subject, target, places, saved, present)
        results = [result for result in rewritten if result is not PAUSE]
        if any(READS_BACK not in result.checks for result in results):
            yield Result(extent, "skipped", f"its old bytes are in {journal.set_aside(path)}")
    journal.drop_piece(path)
    yield from results
