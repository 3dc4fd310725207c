"""`--zero`: clears unreadable free space, and gives up other sectors only when told to."""

from collections.abc import Iterator
from functools import partial

from scrubd.api.status import Loss, Mended
from scrubd.core.ranges import Extent, RangeSet
from scrubd.locate.location import Location
from scrubd.locate.mend_steps import may_be_zeroed
from scrubd.mend.choice import chosen_by_name, leave_others
from scrubd.mend.journal import Journal
from scrubd.mend.lost import find_lost, rewrite_lost
from scrubd.mend.plan import Job, Plan, Result
from scrubd.mend.subject import Subject
from scrubd.mend.target import Target
from scrubd.mend.ways import Group, grouped


def plan_zero(
    subject: Subject, journal: Journal, file: str | None, *, lose_data: bool, may_fill: bool
) -> Plan:
    plan = Plan()
    groups = grouped(subject, subject.trails(find_lost(subject, plan)))
    chosen = [g for g in chosen_by_name(groups, file) if lose_data or g.location.kind == "free"]
    for group in chosen:
        extents, what = [place.extent for place in group.places], group.location.what
        with plan.refusing(extents):
            group.check_stack()
            if not may_be_zeroed(group.trails[0]):
                raise group.refusal(
                    f"zeros are not written into {what}, where they could pass for data"
                )
            target = group.target(journal, may_fill=may_fill)
            is_free = group.location.kind == "free"
            cost = "No data is lost" if is_free else "THE DATA THERE IS GIVEN UP FOR GOOD"
            intent = f"zeros go into {what}, written {target.way}. {cost}"
            plan.jobs.append(Job(extents, intent, partial(_zero, group, target)))
    note = "" if lose_data else ". Zeros would give up the data there, which takes --lose-data"
    leave_others(plan, groups, chosen, note)
    return plan


def _zero(group: Group, target: Target) -> Iterator[Result]:
    subject, given_up = group.subject, RangeSet()

    def note_loss(extent: Extent) -> None:
        """Afterwards the sector reads, so a kill must not come between the write and this."""
        if group.location.kind != "free":
            trail = next(trail for trail in group.trails if trail.extent.overlaps(extent))
            location = Location(extent, trail, "corrupt").to_json(subject.disk.id)
            subject.tell(Mended(lost=[Loss(extent, (location,))]))
            given_up.add(extent)

    zeros = rewrite_lost(subject, target, group.places, lambda e: bytes(e.length), note_loss)
    for result in zeros:
        if result.status == "healed" and given_up.within(result.extent):
            lasting = Location(result.extent, group.trails[0], "corrupt").summary
            yield Result(result.extent, "zeroed", f"it reads again, as zeros; {lasting}")
        else:
            yield result
