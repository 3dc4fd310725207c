"""Which of a disk's damaged places a run is about."""

import os

from scrubd.mend.plan import Outcome, Plan, Result
from scrubd.mend.ways import Group


def chosen_by_name(groups: list[Group], file: str | None) -> list[Group]:
    """`file` is a path as `scrubd locate` gives it, or any that leads to the same file."""
    if file is None:
        return groups
    names = {file, os.path.realpath(file)}
    return [group for group in groups if names.intersection(group.location.paths)]


def leave_others(plan: Plan, groups: list[Group], chosen: list[Group], note: str = "") -> None:
    """Give each place that needs another remedy its next step."""
    for group in (group for group in groups if group not in chosen):
        location = group.location
        command = location.next_step(group.subject.disk.path).command
        status: Outcome = "skipped" if chosen else "refused"
        plan.results += [
            Result(p.extent, status, location.summary + note, command) for p in group.places
        ]
