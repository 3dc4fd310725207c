"""`--parity`: writes what a parity file has rebuilt, and a signature has proven."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial

from scrubd.api.client import read_status
from scrubd.api.disks import named_disk
from scrubd.api.scans import open_scan
from scrubd.api.wording import TRAP_WARNING
from scrubd.cli.progress import progress
from scrubd.config.settings import Config
from scrubd.core.proof import proven
from scrubd.core.ranges import Extent, RangeSet
from scrubd.errors import ScrubdError
from scrubd.linux.layers.volume import Volume
from scrubd.locate.answers import cut
from scrubd.mend.lost import rewrite_lost
from scrubd.mend.plan import Job, Outcome, Plan, RefusedError, Result
from scrubd.mend.raw import raw_target
from scrubd.mend.reading import Reader
from scrubd.mend.subject import Subject
from scrubd.mend.target import Place, Target, Write, uninterrupted
from scrubd.mend.verdict import PRESENT
from scrubd.mend.ways import grouped
from scrubd.parity.check import check_disk
from scrubd.parity.fileformat import open_parity
from scrubd.parity.mapfile import read_mapfile
from scrubd.parity.report import LOST, Cause, Report
from scrubd.parity.source import Source
from scrubd.parity.spool import Spool
from scrubd.units import MIB, format_time

_FOUND = {
    "unreadable": "it cannot be read",
    "missing": "this copy lacks it",
    "zeroed": "it has become zeros",
    "changed": "it has changed",
}


@contextmanager
def state_if_usable(config: Config) -> Iterator[Config]:
    """A rescue system, or a user with an image, may have no state. An empty one then stands in."""
    usable = False
    with suppress(ScrubdError):
        read_status(config)
        usable = os.access(config.state_dir, os.W_OK)
    if usable:
        yield config
        return
    with tempfile.TemporaryDirectory(prefix="scrubd-mend-") as folder:
        yield replace(config, state_dir=folder, socket=f"{folder}/none")


def plan_rebuild(
    subject: Subject, name: str, path: str, mapfile: str | None, *, undo: bool, keep_going: bool
) -> Plan:
    """`name` may be a partition of the subject. The file's offsets are then that partition's."""
    is_whole = subject.window.length == subject.geometry.size_bytes
    disk = subject.disk if is_whole else named_disk(name, subject.config)
    missing, spool = read_mapfile(mapfile) if mapfile else None, Spool()
    with open_parity(path) as file:
        # A disk that is in use is refused now, and not after a day of reading.
        sector_bytes = subject.geometry.physical_bytes
        target = raw_target(Volume.at(disk.path), sector_bytes, subject.check_attached)
        with (
            open_scan(disk, subject.config, keep_going=keep_going) as scan,
            progress(disk.path, file.header.layout.disk_bytes) as advance,
        ):
            report = check_disk(file, Source(scan), disk.id, missing, advance, spool.keep)
    if report.problem:
        raise report.problem
    findings = scan.policy.findings
    traps = RangeSet.of(found.extent for found in findings.of("unreadable") if found.trap)
    rebuild = _Rebuild(subject, target, spool, path, undo)
    plan = rebuild.plan(report, traps)
    made = format_time(file.header.made_unix_s)[:10]
    beyond = any(not d.rebuildable and d.cause not in LOST for d in report.damaged)
    warnings = {
        f"{disk.path} has changed since the parity was made on {made}, and may have been written. "
        "What is put back is the data of that time, so check the filesystem afterwards": (
            report.shows_writes
        ),
        "only some of the changes can be undone, which can wreck a filesystem": undo and beyond,
        "if ddrescue made this copy, add --mapfile to tell its lost sectors from writes": (
            report.is_copy and report.shows_writes and not mapfile
        ),
        "there is more damage than one run can list; run this again afterwards": report.truncated,
    }
    plan.warnings += [text for text, applies in warnings.items() if applies]
    plan.warnings += [file.damage().one_line()] if file.damaged else []
    return plan


@dataclass
class _Rebuild:
    """A Result is about the subject. The report, the spool and the target start at its window."""

    subject: Subject
    target: Target
    spool: Spool
    path: str
    undo: bool

    def plan(self, report: Report, traps: RangeSet) -> Plan:
        plan, origin = Plan(), self.subject.window.start
        kinds: dict[tuple[Cause, bool], list[Extent]] = {}
        for extent, cause, rebuildable in report.damaged:
            for trap in traps.within(extent):
                message = f"{TRAP_WARNING} Copy the disk with ddrescue, and mend the copy."
                plan.results.append(Result(trap.shifted(origin), "unreadable", message))
            parts = kinds.setdefault((cause, rebuildable), [])
            parts += [part.shifted(origin) for part in traps.gaps(extent)]
        has_work = any(can and (self.undo or cause in LOST) for cause, can in kinds)
        left: Outcome = "skipped" if has_work else "refused"
        for (cause, rebuildable), extents in kinds.items():
            for what, command, places in self._located(extents):
                found = f"it is in {what}, and {_FOUND[cause]}"
                if not rebuildable:
                    status = "unreadable" if cause in LOST else "corrupt" if self.undo else left
                    vague = f"it is in {what}, and some of its segment has changed"
                    message = f"{found if cause in LOST else vague}; the parity cannot rebuild it"
                    command = command if cause == "unreadable" else None
                    plan.results += [Result(place, status, message, command) for place in places]
                elif cause in LOST or self.undo:
                    intent = f"{found}; it comes back from {self.path}, written {self.target.way}"
                    run = self._fill if cause == "unreadable" else self._put_back
                    plan.jobs.append(Job(places, intent, partial(run, places)))
                else:
                    message = f"{found}; that may be your own write, so it takes --undo-changes"
                    plan.results += [Result(place, left, message) for place in places]
        plan.results += self._readable_again(report)
        return plan

    def _located(self, extents: list[Extent]) -> Iterator[tuple[str, str | None, list[Extent]]]:
        """Yield what lies at the extents, the next step if there were no parity, and where."""
        subject, window, ranges = self.subject, self.subject.window, RangeSet.of(extents)
        for group in grouped(subject, subject.trails(ranges.within(window))):
            location, places = group.location, [place.extent for place in group.places]
            yield location.what, location.next_step(subject.disk.path).command, places
        if ranges and (beyond := ranges.within(Extent(window.end, ranges.edges[-1]))):
            yield f"the part past the end of {self.target.volume.label}", None, beyond

    def _readable_again(self, report: Report) -> Iterator[Result]:
        origin = self.subject.window.start
        damaged = RangeSet.of(damage.extent.shifted(origin) for damage in report.damaged)
        read = Extent(origin, origin + report.size_bytes).clipped(self.subject.window)
        for found in () if report.truncated else self.subject.ranges("unreadable").within(read):
            for part in damaged.gaps(found):
                yield Result(part, "healed", "it reads again, with no write")

    def _fill(self, extents: list[Extent]) -> Iterator[Result]:
        subject, shift_bytes = self.subject, -self.subject.window.start
        places = [Place(extent, shift_bytes) for extent in extents]
        with Reader(self.target.volume, self.target.unit_bytes) as reader:
            for result in rewrite_lost(
                subject,
                self.target,
                places,
                self.spool.rebuilt,
                proven(PRESENT, "it matches its digest"),
            ):
                yield self._compared(reader, result) if result.status == "healed" else result

    def _put_back(self, extents: list[Extent]) -> Iterator[Result]:
        with self.target.opened() as write, Reader(self.target.volume, 0) as reader:
            for extent in extents:
                for piece in cut(extent.shifted(-self.subject.window.start), MIB):
                    self._replace(reader, write, piece)
                yield self._compared(reader, Result(extent, "healed", "it has its old data again"))

    def _replace(self, reader: Reader, write: Write, piece: Extent) -> None:
        """An image may end within a sector, or before the piece."""
        volume, sectors = self.target.volume, piece.widened(reader.sector_bytes)
        size_bytes = volume.size_bytes if volume.block else os.path.getsize(volume.path)
        if volume.block and sectors.end > size_bytes:
            raise RefusedError(f"{volume.label} is too small", "copy it to a larger disk")
        present = sectors.clipped(Extent(0, size_bytes))
        now = reader.read(present) if present.length else b""
        data = bytearray(now or b"").ljust(sectors.length, b"\0")
        within = slice(*piece.shifted(-sectors.start))
        if now is None or data[within] != self.spool.found(piece):
            raise RefusedError("it has changed since the plan was made", "run this again")
        data[within] = self.spool.rebuilt(piece)
        with uninterrupted():
            write(sectors.start, bytes(data))
            if sectors.end > size_bytes:
                os.truncate(volume.path, max(size_bytes, piece.end))

    def _compared(self, reader: Reader, result: Result) -> Result:
        pieces = cut(result.extent.shifted(-self.subject.window.start), MIB)
        for piece in pieces:
            start = piece.widened(reader.sector_bytes).start
            data = reader.read(Extent(start, piece.end))
            if not data or data[piece.start - start :] != self.spool.rebuilt(piece):
                message = "it does not read back as it was rebuilt; run this again"
                return Result(result.extent, "corrupt", message)
        return result
