"""`--parity`: plans to write what a parity file has rebuilt, where those bytes still belong.

`protect.parity.prover` says where that is, and `writes` does the writing.
"""

import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from scrubd.advice.wording import TRAP_WARNING
from scrubd.cli.progress import progress
from scrubd.config.settings import Config
from scrubd.core.errors import ScrubdError
from scrubd.core.proof import Check
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.sites import Needs, NextStep
from scrubd.core.text import shell_word
from scrubd.core.units import MIB, format_time
from scrubd.host.access import NamedDisk, open_host
from scrubd.linux.volume import Volume
from scrubd.mend.parity.copies import plan_copies
from scrubd.mend.parity.writes import LastLook, Work, Writer, folder_for_old_bytes, write_mark
from scrubd.mend.plan.choice import NOT_CHOSEN, naming
from scrubd.mend.plan.groups import grouped
from scrubd.mend.plan.subject import Subject
from scrubd.mend.targets.raw import raw_target
from scrubd.mend.writing.doubts import in_doubt_at
from scrubd.mend.writing.lost import untried_note
from scrubd.mend.writing.verdict import UNPROVEN
from scrubd.protect.parity.file.check import check_disk
from scrubd.protect.parity.file.columns import is_blank
from scrubd.protect.parity.file.fileformat import ParityFile, open_parity
from scrubd.protect.parity.file.mapfile import read_mapfile
from scrubd.protect.parity.file.report import LOST, Cause, ParityReport
from scrubd.protect.parity.file.source import KeepingSource
from scrubd.protect.parity.file.spool import Spool
from scrubd.protect.parity.prover import READ_AGAIN, FileProver
from scrubd.stack.answers import cut
from scrubd.stack.climb import Trail
from scrubd.stack.content import DATED
from scrubd.stack.location import Location
from scrubd.stack.plan import Plan, Result, ResultStatus
from scrubd.store.own_writes import OwnWriteNotes

_NAMES_MAX = 10
_LEFT_ALONE = "it has changed, and is left alone; `scrubd parity check` says if a write did that"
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
    with suppress(ScrubdError), open_host(config) as host:
        usable = bool(host.status) and os.access(config.state_dir, os.W_OK)
    if usable:
        yield config
        return
    with tempfile.TemporaryDirectory(prefix="scrubd-mend-") as folder:
        yield replace(config, state_dir=folder, socket=f"{folder}/none")


class _Checked(NamedTuple):
    """What holding a disk against its parity file has shown."""

    report: ParityReport
    spool: Spool
    source: KeepingSource
    prover: FileProver


def _check(
    subject: Subject, named: NamedDisk, file: ParityFile, missing: RangeSet | None
) -> _Checked:
    """`named` may be a partition of the subject. The file's offsets are then that partition's."""
    origin, device, spool = subject.window.start, named.node.path, Spool()
    listed = RangeSet.of(extent.shifted(-origin) for extent in subject.ranges("unreadable"))
    with (
        named.scan(keep_going=not subject.scan.give_up_after) as scan,
        progress(device, file.header.layout.disk_bytes) as advance,
    ):
        scan.policy.triage.budget = subject.scan.policy.triage.budget
        source = KeepingSource(scan, listed)
        report = check_disk(
            file, source, named.id_in(file.header.disk_id), missing, advance, spool.keep
        )
    if report.problem:
        raise report.problem
    own_writes = OwnWriteNotes(subject.config.state_dir, subject.disk.id)
    prover = FileProver(subject.disk.path, subject.window, device, file.header, report, own_writes)
    return _Checked(report, spool, source, prover)


def plan_rebuilt_copies(
    subject: Subject, named: NamedDisk, path: str, mapfile: str | None, folder: str
) -> Plan:
    """Data that reads but differs is put back only where it is proven to be no write."""
    with open_parity(path) as file:
        report, spool, _, prover = _check(subject, named, file, _missing(mapfile))
    origin, doubted = subject.window.start, in_doubt_at(subject, file.header.begun_s.latest)
    lost, changed, lacking = RangeSet(), RangeSet(), RangeSet()
    for extent, cause, rebuildable in report.damaged:
        place = extent.shifted(origin).clipped(subject.window)
        if rebuildable and not doubted.within(place):
            (lost if cause in LOST else changed).add(place)
        elif cause in LOST:
            lacking.add(place)
    offers = prover.offers(subject.trails(lost), are_lost=True)
    offers += [o for o in prover.offers(subject.trails(changed), are_lost=False) if o.present.holds]

    def rebuilt(extent: Extent) -> bytes:
        return spool.rebuilt(extent.shifted(-origin))

    return plan_copies(subject, folder, offers, rebuilt, subject.trails(lacking))


def _missing(mapfile: str | None) -> RangeSet | None:
    return read_mapfile(mapfile) if mapfile else None


def plan_rebuild(
    subject: Subject, named: NamedDisk, path: str, mapfile: str | None, *, undo: bool
) -> Plan:
    disk, missing = named.node, _missing(mapfile)
    with open_parity(path) as file:
        # A disk that is in use is refused now, and not after a day of reading.
        sector_bytes = subject.geometry.physical_bytes
        target = raw_target(
            Volume.at(disk.path), sector_bytes, subject.check_attached, under_idle=True
        )
        mark = write_mark(target.volume)
        report, spool, source, prover = _check(subject, named, file, missing)
    folder = folder_for_old_bytes(subject, path)
    command = f"scrubd-mend {shell_word(disk.path)} --parity {shell_word(path)}"
    map_option = f" --mapfile {shell_word(mapfile)}" if mapfile else ""
    planner = _Planner(
        subject,
        report,
        prover,
        Writer(subject, target, LastLook(subject, prover, mark), folder),
        source_text=f"{path}, written {target.way}",
        command=command + map_option,
        check_command=f"scrubd parity check {shell_word(disk.path)} {shell_word(path)}{map_option}",
        made_s=file.header.begun_s.latest,
        day=format_time(file.header.made_unix_s)[:10],
        folder=folder,
        undo=undo,
        has_map=missing is not None,
    )
    planner.plan_damage(spool, source.scan.policy.findings.traps)
    planner.plan_what_reads_again(source)
    planner.list_silent_holes(missing or RangeSet())
    warnings = {
        "if ddrescue made this copy, add --mapfile to tell its lost sectors from writes": (
            report.is_copy and report.shows_writes and not mapfile
        ),
        "there is more damage than one run can list; run this again afterwards": report.truncated,
    }
    planner.plan.warnings += [text for text, applies in warnings.items() if applies]
    planner.plan.warnings += [file.damage().one_line()] if file.damaged else []
    return planner.plan


@dataclass(frozen=True)
class _Spot:
    """Damaged places that are alike in all but where they are."""

    extents: list[Extent]
    trails: list[Trail]  # none past the end of a copy
    what: str
    step: NextStep  # if there were no parity
    is_chosen: bool
    present: Check  # whether the old bytes still belong there
    cause: Cause
    rebuildable: bool

    @property
    def kind(self) -> str:
        return self.trails[0].answer.kind if self.trails else "unknown"

    @property
    def is_newer(self) -> bool:
        return self.present.result == "failed"

    @property
    def found(self) -> str:
        return f"it is in {self.what}, and {_FOUND[self.cause]}"


@dataclass
class _Planner:
    """Its extents are the subject's. Those of the report start at the subject's window."""

    subject: Subject
    report: ParityReport
    prover: FileProver
    writer: Writer
    source_text: str
    command: str  # that was run, without its choices
    check_command: str
    made_s: float  # when the parity was begun
    day: str  # on which that was
    folder: Path  # for what is overwritten
    undo: bool
    has_map: bool
    plan: Plan = field(default_factory=Plan)

    def plan_damage(self, spool: Spool, traps: RangeSet) -> None:
        origin, report = self.subject.window.start, self.report
        kinds: dict[tuple[Cause, bool], list[Extent]] = defaultdict(list)
        doubted = in_doubt_at(self.subject, self.made_s)
        for extent, cause, rebuildable in report.damaged:
            for trap in traps.within(extent):
                message = f"{TRAP_WARNING} Copy the disk with ddrescue, and mend the copy."
                self._leave([trap.shifted(origin)], "unreadable", message)
            for part in (part.shifted(origin) for part in traps.gaps(extent)):
                kinds[cause, rebuildable] += doubted.gaps(part)
                for spot in self._spots(doubted.within(part), cause, rebuildable=False):
                    self._leave_doubted(spot)
        spots = [spot for kind, extents in kinds.items() for spot in self._spots(extents, *kind)]
        # Only if all goes back is the disk again one that there ever was.
        is_total = self.undo and not (traps or report.truncated or report.unchecked)
        is_total &= all(
            (spot.rebuildable and spot.is_chosen) or self._was_left_out(spot) for spot in spots
        )
        has_work = any(
            spot.is_chosen and (spot.cause in LOST or (self.undo and spot.rebuildable))
            for spot in spots
        )
        newer = list(dict.fromkeys(spot.what for spot in spots if spot.is_newer))
        for spot in spots:
            if has_work and spot.cause not in LOST and not (self.undo and spot.is_chosen):
                self._leave(spot.extents, "skipped", _LEFT_ALONE)
            elif not spot.is_chosen:
                message = f"{spot.found}; {NOT_CHOSEN}"
                self._leave(spot.extents, "skipped" if has_work else "refused", message)
            elif not spot.rebuildable:
                self._leave_beyond_repair(spot)
            elif spot.cause in LOST or self.undo:
                self._plan_rebuildable(spot, spool, is_total=is_total)
            else:
                message = f"{spot.found}; that may be your own write, so it takes --undo-changes"
                self._leave(spot.extents, "refused", message, self.check_command)
        if self.undo and any(s.is_chosen and s.rebuildable and s.cause == "changed" for s in spots):
            self.plan.warnings.append(f"what is overwritten is saved first, in {self.folder}")
        undone = [s for s in spots if s.is_chosen and s.rebuildable and not s.present.holds]
        if self.undo and any(spot.cause not in LOST and spot.kind != "file" for spot in undone):
            self.plan.warnings.append(self._what_goes(newer))
            if not is_total:
                self.plan.warnings.append(
                    "only some of the changes are undone, which can wreck a filesystem"
                )

    def _was_left_out(self, spot: _Spot) -> bool:
        origin = self.subject.window.start
        return not any(self.report.left_out.gaps(one.shifted(-origin)) for one in spot.extents)

    def _spots(self, extents: list[Extent], cause: Cause, rebuildable: bool) -> Iterator[_Spot]:
        if not extents:
            return
        subject, window, ranges = self.subject, self.subject.window, RangeSet.of(extents)
        trails = subject.trails(ranges.within(window))
        checks: dict[Extent, Check] = {}
        if self.undo or (rebuildable and cause in LOST):
            found = self.prover.checks(trails, are_lost=cause in LOST)
            checks = {trail.extent: check for trail, check in zip(trails, found, strict=True)}
        for group in grouped(subject, trails):
            location = group.location
            step = location.next_step(subject.disk.path)
            by_check: dict[Check, list[Trail]] = defaultdict(list)
            for trail in group.trails:
                by_check[checks.get(trail.extent, UNPROVEN)].append(trail)
            for check, alike in by_check.items():
                where = [trail.extent for trail in alike]
                yield _Spot(
                    where, alike, location.what, step, group.is_chosen, check, cause, rebuildable
                )
        if ranges and (beyond := ranges.within(Extent(window.end, ranges.edges[-1]))):
            what, step = f"the part past the end of {subject.disk.path}", NextStep("")
            is_chosen, check = not subject.choice.is_limited, self.prover.check_unseen()
            yield _Spot(beyond, [], what, step, is_chosen, check, cause, rebuildable)

    def _leave(
        self,
        extents: list[Extent],
        status: ResultStatus,
        message: str,
        command: str | None = None,
        needs: Needs = None,
    ) -> None:
        self.plan.results += [Result(one, status, message, command, needs=needs) for one in extents]

    def _leave_doubted(self, spot: _Spot) -> None:
        message = f"{spot.found}; its data was listed as corrupt when the parity was made"
        if spot.is_chosen and spot.cause in LOST:
            message += f", so the parity cannot bring it back: {spot.step.advice}"
            self._leave(spot.extents, "unreadable", message, spot.step.command, spot.step.needs)
        else:
            message += ". Once all is mended, make the parity again with --accept-changes"
            self._leave(spot.extents, "skipped", message)

    def _leave_beyond_repair(self, spot: _Spot) -> None:
        if spot.cause in LOST:
            _, command, needs = spot.step if spot.cause == "unreadable" else NextStep("")
            message = f"{spot.found}; the parity cannot rebuild it"
            message += f": {spot.step.advice}" if spot.step.advice else ""
            self._leave(spot.extents, "unreadable", message, command, needs)
        else:
            vague = f"it is in {spot.what}, and some of its segment has changed"
            status: ResultStatus = "corrupt" if self.undo else "refused"
            message = f"{vague}; the parity cannot rebuild it"
            self._leave(spot.extents, status, message, self.check_command)

    def _plan_rebuildable(self, spot: _Spot, spool: Spool, *, is_total: bool) -> None:
        is_lost, old = spot.cause in LOST, f"the data of {self.day}"
        # Filling the hole in a copy overwrites nothing, and no more can be learnt of such a format.
        is_hole = spot.cause == "missing" and self.has_map and spot.kind == "unknown"
        is_hole &= not any(trail.layers[-1].type in DATED for trail in spot.trails)
        reverted = ""
        if spot.present.holds:
            intent = f"it comes back from {self.source_text}"
        elif is_lost and not (is_total or is_hole or (self.undo and not spot.is_newer)):
            self._refuse(spot)
            return
        else:
            intent = f"it gets {old} from {self.source_text}"
            intent += f", although {spot.present.text}" if is_lost and not spot.is_newer else ""
            if spot.is_newer:
                intent += f". What was written to {spot.what} since then goes"
            elif self.undo and not is_lost and spot.kind in ("metadata", "unknown"):
                intent += ". Files that were made or changed since then may go"
            if is_total or is_hole or (spot.kind == "free" and not is_lost):
                reverted = f"it has {old} again, which may not be its latest"
            else:
                intent += ". It stays listed as in doubt"
                self._warn_if_unrecorded()
        if spot.cause == "unreadable" and not spot.present.holds:
            intent += untried_note(self.subject, spot.extents)
        work = Work(
            spot.extents,
            spot.trails,
            spot.present,
            is_lost,
            spool,
            is_unreadable=spot.cause == "unreadable",
            reverted=reverted,
        )
        self._add(work, f"{spot.found}; {intent}")

    def _warn_if_unrecorded(self) -> None:
        warning = (
            f"scrubd has no record of {self.subject.disk.path}, so only this output will list what "
            f"is in doubt. To have that kept, first run scrubd verify {self.subject.argument}"
        )
        if self.subject.status is None and warning not in self.plan.warnings:
            self.plan.warnings.append(warning)

    def _what_goes(self, newer: list[str]) -> str:
        among = f", such as {', '.join(newer[:_NAMES_MAX])}" if newer else ""
        return f"any file that was made or changed after the parity goes, or goes back{among}"

    def _refuse(self, spot: _Spot) -> None:
        message = f"{spot.found}; {spot.present.text}"
        offsets = naming(spot.extents)
        request = f"{self.command} --undo-changes {offsets if spot.trails else ''}".strip()
        anyway = f"write the data of {self.day} all the same, and have it listed as in doubt"
        if spot.is_newer:
            message += f", so the parity does not have its data: {spot.step.advice}"
        elif spot.kind == "file":
            message += f", so {spot.step.advice}. "
            message += f"With no backup, add `--undo-changes {offsets}` to {anyway}"
        else:
            message += f". Back up what the disk holds. Then, to {anyway}:"
        _, command, needs = spot.step if spot.kind == "file" else NextStep("", request)
        self._leave(spot.extents, "refused", message, command, needs)

    def _add(self, work: Work, intent: str) -> None:
        self.plan.jobs.append(self.writer.job(work, intent))

    def list_silent_holes(self, missing: RangeSet) -> None:
        """A copy's hole matches the parity where that has zeros, even if data was written since."""
        if not self.prover.is_written:
            return
        subject, window = self.subject, self.subject.window
        holes = RangeSet.of(extent.shifted(window.start).clipped(window) for extent in missing)
        for damage in (damage for damage in self.report.damaged if damage.cause in LOST):
            holes.remove(damage.extent.shifted(window.start))
        trails = [
            trail
            for trail in subject.trails(holes)
            if trail.answer.kind in ("file", "metadata") and subject.choice.takes(trail)
        ]
        for trail, check in zip(trails, self.prover.checks(trails, are_lost=True), strict=True):
            if not check.holds and self.prover.is_blank(trail.extent):
                step = Location(trail.extent, trail).next_step(subject.disk.path)
                found = f"it is in {trail.answer.what}, and this copy lacks it"
                message = f"{found}. The parity has only zeros for it, and {check.text}"
                self._leave([trail.extent], "unreadable", f"{message}: {step.advice}")

    def plan_what_reads_again(self, source: KeepingSource) -> None:
        """A listed sector that has read once may fail again, so it is rewritten or stays listed."""
        subject, origin = self.subject, self.subject.window.start
        settled = RangeSet.of(extent for job in self.plan.jobs for extent in job.extents)
        for damage in (damage for damage in self.report.damaged if damage.cause in LOST):
            settled.add(damage.extent.shifted(origin))
        read = [part for extent in source.kept for part in settled.gaps(extent.shifted(origin))]
        trails = [trail for trail in subject.trails(read) if subject.choice.takes(trail)]
        # What failed before the parity was made may have been written over by then.
        unproven = RangeSet.of(
            finding.extent
            for finding in subject.findings
            if finding.status == "unreadable" and finding.found_at <= self.made_s
        )
        for extent in (*in_doubt_at(subject, self.made_s), *self.prover.not_matching):
            unproven.add(extent)
        for trail, check in zip(trails, self.prover.checks(trails, are_lost=True), strict=True):
            pieces = cut(trail.extent.shifted(-origin), MIB)
            # Zeros are what other tools leave in a bad sector, so they do not speak for themselves.
            if not any(is_blank(source.spool.rebuilt(piece)) for piece in pieces):
                check = READ_AGAIN
            location = Location(trail.extent, trail)
            found = f"it is in {location.what}, and could be read this time"
            if check.holds and not unproven.within(trail.extent):
                work = Work(
                    [trail.extent],
                    [trail],
                    check,
                    is_lost=True,
                    spool=source.spool,
                    is_unreadable=True,
                )
                self._add(work, f"{found}; it is rewritten with the bytes that it gave")
            else:
                step = location.next_step(subject.disk.path)
                message = f"{found}, but the parity cannot prove its bytes: {step.advice}"
                self._leave([trail.extent], "unreadable", message, step.command, step.needs)
