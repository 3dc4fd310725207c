"""Shows a plan, asks, carries it out and reports."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import groupby

import click

from scrubd.cli import options
from scrubd.cli.findings import wrapped
from scrubd.core.codec import encode
from scrubd.core.errors import Exit, ScrubdError, describe
from scrubd.core.ranges import RangeSet
from scrubd.core.text import counted
from scrubd.core.units import format_size
from scrubd.mend.journal import MendJournal
from scrubd.mend.plan import Plan, Result, WriteJob, refusals
from scrubd.mend.subject import Subject


@dataclass
class Run:
    subject: Subject
    journal: MendJournal
    dry_run: bool
    yes: bool
    as_json: bool
    results: list[Result] = field(default_factory=list)

    def _say(self, line: str) -> None:
        (options.tell if self.as_json else options.say)(line)

    def begin(self) -> None:
        disk = self.subject.disk
        facts = [disk.model, disk.serial and f"serial {disk.serial}", format_size(disk.size_bytes)]
        self._say(f"{disk.path} ({', '.join(filter(None, facts))})")

    def carry_out(self, plan: Plan) -> None:
        planned = [Result(e, "planned", job.intent) for job in plan.jobs for e in job.extents]
        by_place = sorted(plan.results + planned, key=lambda result: result.extent)
        for _, alike in groupby(by_place, key=lambda result: result[1:]):
            _show(list(alike), self._say)
        for warning in plan.warnings:
            options.warn(warning)
        self.results += plan.results + planned * self.dry_run
        if self.dry_run:
            return
        if plan.jobs and not (self.yes or _consents()):
            raise ScrubdError("nothing was written", "answer yes, or add --yes")
        for result in _run(plan.jobs, self.journal):
            _show([result], self._say)
            self.results.append(result)

    def end(self, *, from_record: bool) -> int:
        """Return the exit code. A `scan` with no daemon finds damage that is not on record."""
        if self.as_json:
            options.print_json({"mends": [_to_json(self.subject, one) for one in self.results]})
        elif not self.results:
            self._say("  Nothing to mend.")
            if from_record:
                self._say("  This goes by scrubd's record. To read the disk anew, and record that:")
                self._say(f"    scrubd verify {self.subject.argument}")
        statuses = {result.status for result in self.results}
        if "refused" in statuses:
            return Exit.FAILED
        return Exit.DAMAGE if statuses & {"unreadable", "weak", "zeroed", "corrupt"} else Exit.OK


def _consents() -> bool:
    try:
        return click.confirm("Write to the disk?", err=True)
    except click.Abort:
        options.tell("")
        return False


def _run(jobs: list[WriteJob], journal: MendJournal) -> Iterator[Result]:
    if not jobs:
        return
    with journal.locked():
        for job in jobs:
            left = RangeSet.of(job.extents)
            try:
                for result in job.run():
                    left.remove(result.extent)
                    yield result
            except ScrubdError as error:
                yield from refusals(left or job.extents, error)
            except OSError as error:
                cause = f"{error.filename or 'the job failed'}: {describe(error)}"
                yield from refusals(left or job.extents, ScrubdError(cause))


def _show(alike: list[Result], say: Callable[[str], None]) -> None:
    result, size_bytes = alike[0], sum(one.extent.length for one in alike)
    where = f"in {counted(len(alike), 'place')} from" if alike[1:] else "at"
    place = f"{format_size(size_bytes, binary=True)} {where} byte {result.extent.start}: "
    say(f"  {place * bool(size_bytes)}{result.status}")
    for line in wrapped("    ", result.message):
        say(line)
    if result.command:
        say(f"      {result.command}")


def _to_json(subject: Subject, result: Result) -> dict[str, object]:
    return {
        "disk": subject.disk.id,
        "device": subject.disk.path,
        "offset_bytes": result.extent.start,
        "length_bytes": result.extent.length,
        "status": result.status,
        "message": result.message,
        "command": result.command,
        "checks": encode(result.checks),
    }
