"""The way of the one plan that rebuilds from a parity file of `scrubd parity make`.

That takes a read of the whole disk, so it is tried only for what the quicker ways have left.
"""

from collections import defaultdict
from dataclasses import replace

from scrubd.cli import options
from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import RangeSet
from scrubd.core.sites import Protection
from scrubd.linux.volume import Volume
from scrubd.mend.parity.from_parity import plan_rebuild
from scrubd.mend.plan.groups import Group
from scrubd.mend.plan.planning import Planning
from scrubd.mend.plan.subject import Subject
from scrubd.mend.targets.raw import raw_target
from scrubd.stack.files import unmounting
from scrubd.stack.parity_cover import lost_before, without_outdated_parity
from scrubd.stack.plan import RefusedError, Result


def take(planning: Planning) -> None:
    subject, disk = planning.subject, planning.subject.disk
    groups = [group for group in planning.left() if not group.trails[0].repairer]
    located = [g.location.protected(subject.config.state_dir, disk.id, disk.path) for g in groups]
    covered: dict[Protection, list[Group]] = defaultdict(list)
    for group, location in zip(groups, without_outdated_parity(located), strict=True):
        if location.protection and group.status == "unreadable":
            covered[location.protection].append(group)
        elif location.protection and not location.protection.missing:
            planning.leave(group.extents, *location.next_step(disk.path))
    for protection, alike in covered.items():
        try:
            _rebuild(planning, protection)
        except ScrubdError as error:
            _leave_for_later(planning, protection, alike, error)


def _is_failing(subject: Subject) -> bool:
    return bool(subject.status and subject.status.health.level == "urgent")


def _rebuild(planning: Planning, protection: Protection) -> None:
    subject, path = planning.subject, protection.path
    named = subject.named.host.disk(protection.partition) if protection.partition else subject.named
    volume = Volume.at(named.node.path)
    if protection.missing:
        raise RefusedError("that file is not there now", "mount its disk, and run this again")
    if _is_failing(subject):
        raise RefusedError("that reads all of a disk that is failing", "copy the data off first")
    raw_target(volume, subject.geometry.physical_bytes, subject.check_attached)  # is it in use?
    window = volume.window if protection.partition else volume.whole
    taken = RangeSet.of(RangeSet.of([subject.window]).gaps(window))
    for extent in (extent for job in planning.plan.jobs for extent in job.extents):
        taken.add(extent)
    options.tell(f"  Reading all of {volume.label}, to rebuild from {path}. This writes nothing.")
    narrowed = replace(subject, window=window, choice=replace(subject.choice, taken=taken))
    plan = plan_rebuild(narrowed, named, path, None, undo=False)
    for job in reversed(plan.jobs):
        planning.add(job, first=True)  # to its proof, any earlier write is a stranger's
    planning.plan.warnings += plan.warnings
    for_backup = RangeSet.of(one.extent for one in plan.results if one.needs == "backup")
    for group in (group.within(for_backup) for group in planning.left()):
        if group.trails and group.location.kind == "file":  # one step for all of them
            step = planning.without_backup(group)
            cause = f"its parity file cannot give it back; {step.advice}"
            planning.leave(group.extents, cause, step.command, step.needs)
    for result in plan.results:
        if result.status != "skipped":
            planning.leave([result.extent], result.message, result.command, result.needs)
        if result.status == "unreadable":  # the read may have found more
            new = subject.ranges("unreadable").gaps(result.extent)
            planning.plan.results += [result._replace(extent=extent) for extent in new]


def _leave_for_later(
    planning: Planning, protection: Protection, groups: list[Group], error: ScrubdError
) -> None:
    subject = planning.subject
    found = ((one.extent, one.found_at) for one in subject.findings if one.status == "unreadable")
    left_out = lost_before(found, protection.made_s)
    lost = [g for g in groups if g.location.kind != "free" and any(map(left_out.gaps, g.extents))]
    cause = f"the parity file {protection.path} may rebuild it, but {error.one_line()}"
    for group in lost:
        message, command = cause, planning.command()
        if group.location.kind == "file" and group.location.site.mendable and not planning.tree:
            message += ". Or, if you have a backup, add --from BACKUP_FOLDER"
        if group.mount and not (protection.missing or _is_failing(subject)):
            command = unmounting(group.trails[0].volume, command)
        planning.leave(group.extents, message, command, is_hopeful=True)
    for group in groups:
        if lost and group.location.kind == "free" and not group.mount:
            message = "it waits, since zeros here could keep the parity from rebuilding the rest"
            command = f"scrubd-mend {planning.subject.argument} --zero"
            message += f". If that is of no more use, run `{command}`"
            planning.plan.results += [Result(one, "unreadable", message) for one in group.extents]
            planning.settle(group.extents)
