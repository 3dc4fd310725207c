"""Writes rebuilt bytes, once it is sure that what allowed them still holds."""

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.output import replacing
from scrubd.core.proof import Check, proven
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import MIB
from scrubd.linux.volume import Volume
from scrubd.mend.plan.reading import Reader
from scrubd.mend.plan.subject import Subject
from scrubd.mend.targets.target import Place, Target, Write, uninterrupted
from scrubd.mend.writing import verdict
from scrubd.mend.writing.lost import rewrite_lost
from scrubd.mend.writing.read_back import ReadBack, settle_with_the_plan
from scrubd.protect.parity.file.columns import is_blank
from scrubd.protect.parity.file.spool import Spool
from scrubd.protect.parity.prover import READ_AGAIN, Prover
from scrubd.stack.answers import cut
from scrubd.stack.climb import Trail
from scrubd.stack.plan import RefusedError, Result, WriteJob

_SECTOR_FIELDS = (6, 13)  # of a device's `stat`: written and discarded


def write_mark(volume: Volume) -> object:
    """Return something that changes with every write, or None where writes are not counted."""
    if not volume.block:
        return os.stat(volume.path).st_mtime_ns
    if volume.block.whole.integer("queue/iostats") == 0:
        return None
    fields = volume.text("stat").split()
    return [fields[index] for index in _SECTOR_FIELDS if index < len(fields)]


def folder_for_old_bytes(subject: Subject, parity_path: str) -> Path:
    """With no record of the disk, the state folder may be one that goes when this run ends."""
    name = f"overwritten-{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}"
    if subject.status:
        return Path(subject.config.state_dir, "mend", subject.disk.id, name)
    beside = Path(os.path.realpath(parity_path)).parent
    return Path(beside if os.access(beside, os.W_OK) else tempfile.gettempdir(), name)


@dataclass(frozen=True, eq=False)
class Promise:
    """What a plan has said of the bytes for some places, which are written in one go."""

    extents: list[Extent]
    trails: list[Trail]  # of the extents; none if they lie past the end of a copy
    present: Check
    is_lost: bool


class LastLook:
    """Nothing can mount a device once it is held, so that is the time to judge the bytes again.

    `mark` is the device's `write_mark` from before they were judged for the plan.
    """

    def __init__(self, subject: Subject, prover: Prover, mark: object) -> None:
        self._subject, self._prover = subject, prover
        self._mark = mark  # and then from our last write
        self._promises: list[Promise] = []
        self._stale: set[Extent] | None = None

    def guarding(self, target: Target, promise: Promise) -> Target:
        """Return a target that opens only while the promise holds."""
        self._promises.append(promise)
        return target._replace(opened=partial(self._opened, target, promise))

    @contextmanager
    def _opened(self, target: Target, promise: Promise) -> Iterator[Write]:
        with target.opened() as write:
            was_written = write_mark(target.volume) != self._mark
            if was_written or self._stale is None:
                self._stale = (self._stale or set()) | self._look_again(was_written)
            try:
                if not self._stale.isdisjoint(promise.extents):
                    raise RefusedError(
                        "it may have changed since the plan was made", "run this again"
                    )
                yield write
            finally:
                self._mark = write_mark(target.volume)

    def _look_again(self, was_written: bool) -> set[Extent]:
        """Return the places of which the plan is no longer true."""
        self._prover.is_written |= was_written
        stale = set()
        for is_lost in (True, False):
            alike = [one for one in self._promises if one.is_lost == is_lost]
            proofs = [one for one in alike if one.present.holds and one.present != READ_AGAIN]
            if was_written:
                # Only a file's own times can outlast a write that the parity was not held against.
                proofs = [one for one in proofs if is_lost and one.trails]
                stale |= {extent for one in alike if one not in proofs for extent in one.extents}
            planned = {trail.extent: trail.answer.what for one in proofs for trail in one.trails}
            if planned and self._prover.is_written:
                trails = self._subject.trails(planned)
                offers = self._prover.offers(trails, are_lost=is_lost)
                good = RangeSet.of(offer.trail.extent for offer in offers if offer.present.holds)
                names = {trail.answer.what for trail in trails}
                stale |= {e for e, what in planned.items() if good.gaps(e) or what not in names}
        return stale


@dataclass(frozen=True, eq=False)
class Work(Promise):
    """Of a parity file, which also has bytes for places that are not listed."""

    spool: Spool
    is_unreadable: bool
    reverted: str = ""  # the result, if bytes that are not proven leave nothing to be listed


class Writer:
    """A Result is about the subject. A spool and the target start at its window."""

    def __init__(self, subject: Subject, target: Target, last_look: LastLook, folder: Path) -> None:
        self._subject, self._target, self._folder = subject, target, folder
        self._last_look = last_look

    def job(self, work: Work, intent: str) -> WriteJob:
        target = self._last_look.guarding(self._target, work)
        return WriteJob(work.extents, intent, partial(self._run, work, target))

    def _run(self, work: Work, target: Target) -> Iterator[Result]:
        present = proven(verdict.PRESENT, work.reverted) if work.reverted else work.present
        trails = {trail.extent: trail for trail in work.trails}
        places = [Place(e, -self._subject.window.start, trails.get(e)) for e in work.extents]
        if work.is_unreadable:
            results = rewrite_lost(self._subject, target, places, work.spool.rebuilt, present)
        else:
            results = self._put_back(target, places, work.spool, present)
        for result in results:
            if work.reverted and result.status == "healed":
                yield Result(result.extent, "reverted", work.reverted)
            else:
                yield result

    def _put_back(
        self, target: Target, places: list[Place], spool: Spool, present: Check
    ) -> Iterator[Result]:
        waiting: list[tuple[Place, list[ReadBack]]] = []
        stopped = None
        try:
            with self._subject.writing(target) as write, self._subject.reader(target.volume) as top:
                for place in places:
                    pieces = list(cut(place.on_volume, MIB))
                    for piece in pieces:
                        self._save(spool, piece)
                    verdict.note_doubt(self._subject, place.extent, present, place.trail)
                    for piece in pieces:
                        self._replace(top, write, spool, piece)
                    if failure := _fails_at_once(top, spool, pieces):
                        yield self._conclude(place, [failure], present)
                        continue
                    on_disk = (piece.shifted(-place.shift_bytes) for piece in pieces)
                    backs = [ReadBack(self._subject, target, piece) for piece in on_disk]
                    if any(back.is_waiting for back in backs):
                        waiting.append((place, backs))
                    else:
                        yield self._conclude(place, [back.check for back in backs], present)
        except ScrubdError as error:
            stopped = error  # What is written by now is still proven.
        yield from settle_with_the_plan(back for _, backs in waiting for back in backs)
        for place, backs in waiting:
            yield self._conclude(place, [back.check for back in backs], present)
        if stopped:
            raise stopped

    def _conclude(self, place: Place, read_backs: list[Check], present: Check) -> Result:
        worst = max(read_backs, key=lambda check: (check.result == "failed", not check.holds))
        checks = verdict.Checks(verdict.WRITTEN, worst, present)
        return verdict.conclude(self._subject, place.extent, checks, place.trail)

    def _save(self, spool: Spool, piece: Extent) -> None:
        if is_blank(found := spool.found(piece)):
            return
        path = self._folder / f"at-byte-{piece.start + self._subject.window.start}"
        try:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with replacing(str(path), 0o600) as file:
                file.write(found)
        except OSError as error:
            raise RefusedError(
                f"cannot save what is there now in {self._folder}: {describe(error)}",
                "make room there, and run this again",
            ) from None

    def _replace(self, reader: Reader, write: Write, spool: Spool, piece: Extent) -> None:
        """An image may end within a sector, or before the piece."""
        volume, sectors = self._target.volume, piece.widened(reader.logical_bytes)
        size_bytes = volume.size_bytes if volume.block else os.path.getsize(volume.path)
        if volume.block and sectors.end > size_bytes:
            raise RefusedError(f"{volume.label} is too small", "copy it to a larger disk")
        present = sectors.clipped(Extent(0, size_bytes))
        now = reader.read(present) if present.length else b""
        data = bytearray(now or b"").ljust(sectors.length, b"\0")
        within = slice(*piece.shifted(-sectors.start))
        if now is None or data[within] != spool.found(piece):
            raise RefusedError("it has changed since the plan was made", "run this again")
        data[within] = spool.rebuilt(piece)
        with uninterrupted():
            write(sectors.start, bytes(data))
            if sectors.end > size_bytes:
                os.truncate(volume.path, max(size_bytes, piece.end))


def _fails_at_once(reader: Reader, spool: Spool, pieces: list[Extent]) -> Check | None:
    for piece in pieces:
        start = piece.widened(reader.logical_bytes).start
        if not (data := reader.read(Extent(start, piece.end))):
            return verdict.STILL_FAILS
        if data[piece.start - start :] != spool.rebuilt(piece):
            return verdict.READS_OTHERWISE
    return None
