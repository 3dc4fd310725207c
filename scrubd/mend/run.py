"""Shows a plan, asks, carries it out and reports."""

from dataclasses import dataclass, field

import click

from scrubd.cli import options
from scrubd.cli.results import heading, show, to_json
from scrubd.core.errors import ScrubdError
from scrubd.mend.journal import MendJournal
from scrubd.mend.subject import Subject
from scrubd.stack.plan import Plan, Result, exit_code_of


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
        self._say(heading(self.subject.named))

    def carry_out(self, plan: Plan) -> None:
        show(plan.results + plan.planned, self._say)
        for warning in plan.warnings:
            options.warn(warning)
        self.results += plan.results + plan.planned * self.dry_run
        if self.dry_run or not plan.jobs:
            return
        if not (self.yes or _consents()):
            raise ScrubdError("nothing was written", "answer yes, or add --yes")
        with self.journal.locked():
            for result in plan.run():
                show([result], self._say)
                self.results.append(result)

    def end(self, *, from_record: bool) -> int:
        """Return the exit code."""
        if self.as_json:
            options.print_json(
                {"mends": [to_json(self.subject.named, one) for one in self.results]}
            )
        elif not self.results:
            self._say("  Nothing to mend.")
            if from_record:
                self._say("  This goes by scrubd's record. To read the disk anew, and record that:")
                self._say(f"    scrubd verify {self.subject.argument}")
        return exit_code_of(self.results)


def _consents() -> bool:
    try:
        return click.confirm("Write to the disk?", err=True)
    except click.Abort:
        options.tell("")
        return False
