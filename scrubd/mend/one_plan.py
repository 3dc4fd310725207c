"""With no mode: one plan for all of a disk's findings.

Each way in turn takes the places that it can prove, and leaves the others to the next. None gives
up data, or writes bytes that are in doubt.
"""

from collections.abc import Callable

from scrubd.mend import zero
from scrubd.mend.backup import from_tree
from scrubd.mend.folders import way as folders
from scrubd.mend.parity import from_kept, parity_way
from scrubd.mend.plan.planning import Planning
from scrubd.stack.plan import Plan, Result

WAYS: tuple[Callable[[Planning], None], ...] = (
    folders.take_from_parity,
    folders.take,  # before the files, since some of them get their names from it
    from_kept.take,
    from_tree.take,
    parity_way.take,
    zero.take_free_space,  # last, since a parity of the disk still holds if its old bytes go back
    folders.advise_check,
)


def plan_all(planning: Planning) -> Plan:
    for take in WAYS:
        take(planning)
    plan, subject = planning.finish(), planning.subject
    weak = [] if subject.choice.is_limited else subject.ranges("weak").within(subject.window)
    message = "it is weak, but still reads. Copy what lies there, and then have it written afresh"
    refresh = f"scrubd-mend {subject.argument} --refresh"
    plan.results += [Result(extent, "skipped", message, refresh) for extent in weak]
    return plan
