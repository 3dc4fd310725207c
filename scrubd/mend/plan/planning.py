"""The one plan while it is made: a disk's open places, and which of them a way has taken."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.sites import Needs, NextStep
from scrubd.mend.backup.tree import BackupTree
from scrubd.mend.plan.choice import NOT_CHOSEN
from scrubd.mend.plan.groups import Group, grouped, names_of, trails_within
from scrubd.mend.plan.own_command import own_command
from scrubd.mend.plan.subject import Subject
from scrubd.mend.writing.journal import MendJournal
from scrubd.mend.writing.lost import listed_as_lost
from scrubd.stack.content import IN_PLACE
from scrubd.stack.plan import Plan, Result, WriteJob, refusals


class Planning:
    def __init__(
        self, subject: Subject, journal: MendJournal, tree: BackupTree | None, *, may_fill: bool
    ) -> None:
        self.subject, self.journal, self.tree, self.may_fill = subject, journal, tree, may_fill
        self.plan = Plan(is_brief=True)
        lost, unreadable = listed_as_lost(subject, self.plan), subject.ranges("unreadable")
        listed = subject.ranges("corrupt").within(subject.window)
        corrupt = RangeSet.of(part for extent in listed for part in unreadable.gaps(extent))
        trails = subject.trails([*lost, *corrupt])
        self.groups = grouped(subject, trails_within(trails, lost))
        self.groups += grouped(subject, trails_within(trails, corrupt), "corrupt")
        self.open = RangeSet.of([*lost, *corrupt])  # what no way has taken
        self._causes: list[Result] = []

    def left(self) -> list[Group]:
        """Return the chosen places that no way has taken."""
        groups = (group.within(self.open) for group in self.groups if group.is_chosen)
        return [group for group in groups if group.trails]

    def add(self, job: WriteJob, *, first: bool = False) -> None:
        self.plan.jobs.insert(0 if first else len(self.plan.jobs), job)
        self.settle(job.extents)

    def settle(self, extents: Iterable[Extent]) -> None:
        """Keep the later ways off these places, of which the caller gives the results."""
        for extent in extents:
            self.open.remove(extent)

    def leave(
        self,
        extents: Iterable[Extent],
        message: str,
        command: str | None = None,
        needs: Needs = None,
        *,
        is_hopeful: bool = False,
    ) -> None:
        """Say why a way cannot take these. The first cause is given, if no other way can either.

        One that `is_hopeful` goes before those that only ask for a backup, or would lose data.
        """
        for extent in extents:
            text = message + self._last_resort(extent) if is_hopeful else message
            self._causes.append(Result(extent, "refused", text, command, needs=needs))
        if is_hopeful:
            self._causes.sort(key=lambda one: one.needs not in (None, "parity") or not one.command)

    def _last_resort(self, extent: Extent) -> str:
        """A hope may never come true, so the step that it displaces is still named."""
        for cause in self._causes:
            if cause.needs == "loss" and cause.extent.overlaps(extent):
                return f". Only if that cannot help, accept the loss with: {cause.command}"
        return ""

    @contextmanager
    def trying(self, group: Group) -> Iterator[None]:
        """An error in the block leaves the group to the next way."""
        try:
            yield
        except ScrubdError as error:
            self._causes += refusals(group.extents, error)
        except OSError as error:  # as when a file is deleted meanwhile
            self.leave(group.extents, f"{error.filename or 'it'}: {describe(error)}")

    def advises(self, command: str) -> bool:
        """Say whether that is the next step for a place that is left so far."""
        return any(one.command == command and self.open.within(one.extent) for one in self._causes)

    def command(self, **changes: object) -> str:
        """Return the command that makes this plan again, without the options that take a risk."""
        plain = {"disk": self.subject.disk.path, "may_fill": False, "undo_changes": False}
        return own_command(**plain | changes)

    def without_backup(self, group: Group, backup: str = "a backup") -> NextStep:
        """Return the way on for a file that only a backup can bring back."""
        if group.layer not in IN_PLACE:
            return group.next_step
        if group.status == "corrupt":
            otherwise = "replace or delete the file, and run scrubd errors --ack"
        else:
            otherwise = "--zero --lose-data --file PATH gives up its lost sectors"
        command = f"scrubd-mend {self.subject.argument} --from BACKUP_FOLDER"
        return NextStep(f"give --from {backup}. With none, {otherwise}", command, "backup")

    def finish(self) -> Plan:
        """Give each place that is left its cause and its next step."""
        plan, unreadable = self.plan, self.subject.ranges("unreadable")
        for cause in self._causes:
            for part in self.open.within(cause.extent):
                is_lost = part.start in unreadable
                plan.results.append(
                    cause._replace(extent=part, status="unreadable" if is_lost else "corrupt")
                )
                self.open.remove(part)
        for group in self.left():
            advice, command, needs = group.next_step
            if group.location.kind == "file" and needs == "backup":
                advice, command, _ = self.without_backup(group)
            plan.results += [Result(one, group.status, advice, command) for one in group.extents]
        others = [group for group in self.groups if not group.is_chosen]
        is_mistake = len(others) == len(self.groups)
        plan.results += [
            Result(extent, "refused" if is_mistake else "skipped", NOT_CHOSEN)
            for group in others
            for extent in group.within(self.open).extents
        ]
        plan.names = names_of(self.groups)
        return plan
