"""`--zero`: clears unreadable free space, and gives up other sectors only when told to."""

from collections.abc import Iterator
from functools import partial

from scrubd.core.proof import failed, proven
from scrubd.core.ranges import RangeSet
from scrubd.mend.folders import way as folders
from scrubd.mend.plan.choice import naming
from scrubd.mend.plan.groups import Group, grouped, leave_others
from scrubd.mend.plan.planning import Planning
from scrubd.mend.plan.subject import Subject
from scrubd.mend.targets.target import Target
from scrubd.mend.writing.journal import MendJournal
from scrubd.mend.writing.lost import listed_as_lost, reads_just_now, rewrite_lost, untried_note
from scrubd.mend.writing.verdict import PRESENT, READS_BACK
from scrubd.stack.files import unmounting
from scrubd.stack.location import Location
from scrubd.stack.next_steps import may_be_zeroed
from scrubd.stack.plan import Plan, RefusedError, Result, WriteJob, refusals

_OFFSETS_SHOWN = 8
_FREE = proven(PRESENT, "it is free space, so no data is lost")
_GIVEN_UP = failed(PRESENT, "its data has been given up for zeros")


def plan_zero(subject: Subject, journal: MendJournal, *, lose_data: bool, may_fill: bool) -> Plan:
    plan = Plan()
    groups = grouped(subject, subject.trails(listed_as_lost(subject, plan)))
    chosen = [g for g in groups if g.is_chosen and (lose_data or g.location.kind == "free")]
    for group in folders.give_up(plan, journal, groups, _sparing(subject, plan, chosen)):
        with plan.refusing(group.extents):
            plan.jobs.append(_job(group, journal, may_fill=may_fill))
            if group.location.kind != "free" and (parity := group.parity()):
                what = group.location.what
                plan.warnings.append(
                    f"{what} may still come back from its parity: {parity.command}"
                )
    note = "" if lose_data else ". Zeros would give up the data there, which takes --lose-data"
    leave_others(plan, groups, chosen, note)
    return plan


def _sparing(subject: Subject, plan: Plan, chosen: list[Group]) -> list[Group]:
    """Return those that the daemon's parity has no claim on, or that were named.

    What is in no file is proven only by the disk's counters, so any write ends that proof.
    """
    rebuilt = [
        (finding.extent, place["kind"])
        for finding in subject.findings
        for place in finding.locations
        if not finding.acknowledged and place.get("rebuilt", {}).get("proven")
    ]
    places = RangeSet.of(extent for extent, _ in rebuilt)
    is_frail = any(kind != "file" for _, kind in rebuilt)
    waiting = [
        g for g in chosen if (is_frail and not g.mount) or any(map(places.within, g.extents))
    ]
    cause = "these zeros would spoil what scrubd has rebuilt from the disk's parity"
    command = f"scrubd-mend {subject.argument}"
    if subject.choice.is_limited:
        if waiting:
            plan.warnings.append(f"{cause}; to have that back, first run {command}")
        return chosen
    for group in waiting:
        hint = f"have that back first. To write them all the same, add {_naming(group)}"
        plan.results += refusals(group.extents, RefusedError(cause, hint, command))
    return [group for group in chosen if group not in waiting]


def _naming(group: Group) -> str:
    return naming(group.extents[:_OFFSETS_SHOWN])


def take_free_space(planning: Planning) -> None:
    """A way of the one plan."""
    for group in planning.left():
        if (group.location.kind, group.status) != ("free", "unreadable"):
            continue
        if not (group.location.site.takes_writes and group.location.site.mendable):
            continue  # its own advice says who can write there
        with planning.trying(group):
            job = _job(group, planning.journal, may_fill=True)
            if planning.may_fill or not group.mount:
                planning.add(job)
            elif planning.advises(later := unmounting(group.trails[0].volume, planning.command())):
                planning.leave(group.extents, "it is cleared once it is not mounted", later)
            else:
                raise group.needs_filling(planning.command(may_fill=True))


def _job(group: Group, journal: MendJournal, *, may_fill: bool) -> WriteJob:
    what, is_free = group.location.what, group.location.kind == "free"
    group.check_stack()
    if not may_be_zeroed(group.trails[0]):
        raise group.refusal(f"zeros are not written into {what}, where they could pass for data")
    if group.trails[0].answer.retired:  # its finding names the file that lay there
        raise group.refusal(f"it is in {what}")
    parity = None if is_free else group.parity()
    if parity and not group.subject.choice.is_limited:
        raise RefusedError(
            f"it is in {what}, and the parity file {parity.path} may rebuild it",
            f"try that first. To give this place up all the same, add {_naming(group)}",
            parity.command,
        )
    target = group.target(journal, may_fill=may_fill)
    cost = "No data is lost" if is_free else "THE DATA THERE IS GIVEN UP FOR GOOD"
    intent = f"zeros go into {what}, written {target.way}. {cost}"
    intent += "" if is_free else untried_note(group.subject, group.extents)
    if reads_just_now(group.subject, group.extents):
        intent = f"it reads just now, so it gets its own bytes back. If it fails again, {intent}"
    return WriteJob(group.extents, intent, partial(_zero, group, target))


def _zero(group: Group, target: Target) -> Iterator[Result]:
    is_free = group.location.kind == "free"
    present = _FREE if is_free else _GIVEN_UP
    for result in rewrite_lost(
        group.subject, target, group.places, lambda e: bytes(e.length), present, is_free=is_free
    ):
        if {_GIVEN_UP, READS_BACK} <= set(result.checks):
            lasting = Location(result.extent, group.trails[0], "corrupt").summary
            message, command = f"it reads again, as zeros; {lasting}", folders.after_zeros(group)
            if command:
                message = (
                    "it reads again, as zeros. Now check the filesystem, and put the names back"
                )
            yield result._replace(status="zeroed", message=message, command=command)
        else:
            yield result
