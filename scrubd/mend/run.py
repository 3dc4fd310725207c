"""Shows a plan, asks, carries it out and reports."""

from dataclasses import dataclass, field

import click

from scrubd.advice.wording import doubts_text
from scrubd.cli import options
from scrubd.cli.results import heading, show, to_json
from scrubd.core.errors import ScrubdError
from scrubd.core.text import counted
from scrubd.mend.plan.subject import Subject
from scrubd.mend.writing.journal import MendJournal
from scrubd.stack.plan import Plan, Result, exit_code_of

_SCREEN_LINES, _SKIPPED_LINES, _WARNINGS_MAX = 22, 10, 5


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

    @property
    def _scope(self) -> str:
        return " in the part that you named" * self._has_damage_elsewhere

    @property
    def _has_damage_elsewhere(self) -> bool:
        subject = self.subject
        damage = (*subject.ranges("unreadable"), *subject.ranges("corrupt"))
        inside = (extent for extent in damage if extent.end <= subject.disk.size_bytes)
        return any(not subject.window.overlaps(extent) for extent in inside)

    def begin(self) -> None:
        self._say(heading(self.subject.named))

    def carry_out(self, plan: Plan) -> None:
        is_brief, will_write = plan.is_brief, bool(plan.jobs) and not self.dry_run
        held = plan.results if is_brief and will_write else []
        self._show(plan, plan.planned + ([] if held else plan.results))
        if left := sum(result.status != "skipped" for result in held):
            self._say(f"  It leaves {counted(left, 'place')}. What to do there is said afterwards.")
        for warning in plan.warnings[:_WARNINGS_MAX] if is_brief else plan.warnings:
            options.warn(warning)
        if is_brief and (more := len(plan.warnings[_WARNINGS_MAX:])):
            options.warn(f"there are {more} more; --file PATH gives those of one file")
        self.results += plan.results + plan.planned * self.dry_run
        if not will_write:
            return
        if plan.writes_to_disk and not (self.yes or _consents()):
            raise ScrubdError("nothing was written", "answer yes, or add --yes")
        done: list[Result] = []
        try:
            with self.journal.locked():
                for result in plan.run():
                    done.append(result)
                    if not is_brief:
                        show([result], self._say)
        finally:
            self._show(plan, done + held if is_brief else [])
        self.results += done
        if is_brief and all(result.status == "healed" for result in done + held):
            self._say(f"  Nothing is left to mend{self._scope}.")

    def _show(self, plan: Plan, results: list[Result]) -> None:
        """What a mode passes over is always cut short."""
        is_brief = plan.is_brief
        cut = [result for result in results if is_brief or result.status == "skipped"]
        whole = [] if is_brief else [result for result in results if result.status != "skipped"]
        show(cut, self._say, plan.names, _SCREEN_LINES if is_brief else _SKIPPED_LINES)
        show(whole, self._say, plan.names)

    def end(self, *, from_record: bool) -> int:
        """Return the exit code."""
        if self.as_json:
            options.print_json(
                {"mends": [to_json(self.subject.named, one) for one in self.results]}
            )
        elif not self.results:
            self._say(f"  Nothing to mend{self._scope}.")
            if from_record:
                self._say("  This goes by scrubd's record. To read the disk anew, and record that:")
                self._say(f"    scrubd verify {self.subject.argument}")
        if self._has_damage_elsewhere and not self.as_json:
            self._say("  Another part of this disk is damaged. To mend that:")
            self._say(f"    scrubd-mend {self.subject.argument}")
        disk = self.subject.status
        if from_record and disk and disk.differences.awaits_owner and not self.subject.choice.file:
            options.warn(" ".join(doubts_text(disk)))
        return exit_code_of(self.results)


def _consents() -> bool:
    try:
        return click.confirm("Write to the disk?", err=True)
    except click.Abort:
        options.tell("")
        return False
