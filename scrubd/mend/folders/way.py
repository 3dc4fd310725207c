"""A bad block in a folder loses no file, only names. This way finds them again.

They come from the block's sound sectors, from the cache of a filesystem that is still mounted, and
from a backup of the folder, whose files are matched to those that no folder names any more. On ext4
the block is then made anew, and nothing else is written. Where that cannot be done, the names are
saved, the filesystem's own checker moves the files to lost+found, and `by_check` moves them back.
"""

from collections import defaultdict

from scrubd.core.errors import ScrubdError
from scrubd.core.findings import Status
from scrubd.core.ranges import RangeSet
from scrubd.core.sites import NextStep
from scrubd.core.text import counted, shell_word
from scrubd.linux.volume import Volume
from scrubd.mend.folders import by_check
from scrubd.mend.folders.ext_folder import UnrebuildableError
from scrubd.mend.folders.ext_rebuild import FolderRebuild
from scrubd.mend.folders.outcome import FolderOutcome, acknowledging
from scrubd.mend.folders.saved import SavedFolder, SavedFolders, described
from scrubd.mend.parity import from_kept
from scrubd.mend.plan.choice import naming
from scrubd.mend.plan.groups import Group, grouped
from scrubd.mend.plan.planning import Planning
from scrubd.mend.writing.journal import MendJournal
from scrubd.stack.climb import Trail
from scrubd.stack.files import check_advice, unmounting
from scrubd.stack.layers.ext4.layer import EXT
from scrubd.stack.plan import Plan, RefusedError, refusals


def _is_folder(group: Group) -> bool:
    site = group.location.site
    return site.is_folder and site.mendable and site.takes_writes and not site.in_use


def _by_volume(groups: list[Group]) -> dict[Volume, list[Group]]:
    found = defaultdict(list)
    for group in groups:
        found[group.trails[0].volume].append(group)
    return found


def take_from_parity(planning: Planning) -> None:
    """The daemon's parity may have the very block. It can prove that only before any write."""
    folders = [group for group in planning.left() if _is_folder(group) and not group.mount]
    if not folders:
        return
    from_kept.take(planning, is_last_try=False)
    mended = {g.trails[0].volume for g in folders if not g.within(planning.open).trails}
    beside = [group for group in planning.left() if group.trails[0].volume in mended]
    _wait_for_names(planning, beside, planning.command())


def take(planning: Planning) -> None:
    """A way of the one plan. It also gives names to the damaged files of those folders."""
    subject, saved = planning.subject, SavedFolders(planning.subject)
    for volume, groups in _by_volume(planning.left()).items():
        folders, checked = [], []
        for group in groups:
            is_corrupt = group.status == "corrupt"
            is_emptied = is_corrupt and any(map(subject.given_up.within, group.extents))
            if is_emptied and (group.mount or group.layer not in EXT or not _is_folder(group)):
                checked += _by_folder(group, saved)
            elif _is_folder(group) and (is_emptied or group.status == "unreadable"):
                folders.append(group)
            elif _is_folder(group):
                planning.leave(group.extents, check_advice(group.layer))
        if checked:
            _after_giving_up(planning, checked)
        if not folders:
            continue
        try:
            if folders[0].layer not in EXT:
                raise UnrebuildableError(f"scrubd cannot write a folder of {folders[0].layer}")
            if folders[0].mount:
                _save_cached(planning, folders, groups)
            else:
                _rebuild(planning, volume, groups)
        except UnrebuildableError as error:
            for group in folders:
                with planning.trying(group):
                    planning.leave(group.extents, *_by_check(planning, group, error.message))
        except ScrubdError as error:
            for group in folders:
                with planning.trying(group):
                    raise error


def _by_folder(group: Group, saved: SavedFolders) -> list[tuple[Group, SavedFolder]]:
    """A check may have freed the blocks of several folders, which then make one group."""
    parts = ((group.within(RangeSet(folder.edges)), folder) for folder in saved.all())
    found = [(part, folder) for part, folder in parts if part.trails]
    return found or ([(group, described(group))] if _is_folder(group) else [])


def advise_check(planning: Planning) -> None:
    """A kernel that meets a bad folder marks its ext4 as having errors, and so nothing as free."""
    for volume, groups in _by_volume(planning.left()).items():
        has_folder = any(group.location.site.is_folder for group in groups)
        is_mended = not any(group.location.kind == "metadata" for group in groups)
        for group in (group for group in groups if group.layer in EXT):
            answer = group.trails[0].answer
            if not answer.vacancy or answer.vacancy.clean.holds or answer.in_use:
                continue
            cause = "only a check of its filesystem can show that it is free"
            if has_folder:
                message = f"{cause}, and that must wait until the folder is mended"
                planning.leave(group.extents, message)
            elif is_mended:
                check = f"e2fsck -fp {shell_word(volume.label)}; {planning.command()}"
                planning.leave(group.extents, cause, unmounting(volume, check))


def _again(planning: Planning) -> str:
    return planning.command() if planning.tree else planning.command(backup_path="BACKUP_FOLDER")


def _give_up_command(groups: list[Group]) -> str:
    at = naming(extent for group in groups for extent in group.extents)
    return f"scrubd-mend {groups[0].subject.argument} --zero --lose-data {at}"


def _save_cached(planning: Planning, folders: list[Group], groups: list[Group]) -> None:
    """The files that have no name meanwhile wait for the same command."""
    command = unmounting(folders[0].trails[0].volume, planning.command())
    for group in folders:
        message = "it can be written only while its filesystem is not mounted"
        if count := len(SavedFolders(planning.subject).save(group).names):
            message += f". The kernel's cache still had {counted(count, 'name')} of it, now saved"
        planning.leave(group.extents, f"{message}. Do not run e2fsck before this", command)
    _wait_for_names(planning, groups, command)


def _wait_for_names(planning: Planning, groups: list[Group], command: str) -> None:
    for group in groups:
        if group.location.kind == "unknown" and group.trails[0].answer.owner:
            planning.leave(group.extents, "it gets its name when its folder is mended", command)


def _rebuild(planning: Planning, volume: Volume, chosen: list[Group]) -> None:
    tree = planning.tree.path if planning.tree else None
    rebuild = FolderRebuild(_by_volume(planning.groups)[volume], chosen, planning.journal, tree)
    trails: dict[Status, list[Trail]] = defaultdict(list)
    for one in planning.groups:
        trails[one.status] += (rebuild.named(one) if one.trails[0].volume == volume else one).trails
    planning.groups = [
        group for status in trails for group in grouped(planning.subject, trails[status], status)
    ]
    outcomes = rebuild.outcomes
    # A file may have its twin's name from the backup of another folder, so all go or none.
    is_settled = all(outcome.check.holds for outcome in outcomes.values())
    has_matches = any(outcome.matched for outcome in outcomes.values())
    all_go = is_settled or (has_matches and not any(g.parity() for g in rebuild.folders.values()))
    for number, group in rebuild.folders.items():
        with planning.trying(group):
            outcome = rebuild.outcome(number)
            is_lost = any(map(planning.subject.ranges("unreadable").within, group.extents))
            if rebuild.strays(number) and not is_lost:
                folder = SavedFolders(planning.subject).at(group.extents)
                command = by_check.mount_command(group, folder, _again(planning))
                raise RefusedError("its files may be in lost+found", "mount it", command)
            if not (is_lost or outcome.check.holds or rebuild.changes(number)):
                planning.leave(group.extents, *acknowledging(planning.subject, outcome.check))
            elif all_go or (not outcome.matched and (outcome.check.holds or not is_lost)):
                planning.add(rebuild.job(number))
            else:
                raise _refusal(planning, outcome, _give_up_command(list(rebuild.folders.values())))


def _refusal(planning: Planning, outcome: FolderOutcome, give_up_command: str) -> RefusedError:
    if outcome.check.holds:
        return RefusedError("it waits for the other damaged folder", None, planning.command())
    if planning.tree:
        return RefusedError(
            f"with {planning.tree.path}, its names are still in doubt: {outcome.check.text}",
            "give another backup. Or give up what is lost, which keeps every file",
            give_up_command,
            "loss",
        )
    return RefusedError(
        f"with {outcome.sources or 'no name saved'}, {outcome.loss}",
        "a backup gives the rest. If there is none, this keeps those files under their numbers: "
        + give_up_command,
        _again(planning),
        "backup",
    )


def _warning(group: Group, folder: SavedFolder) -> str:
    saved = f", and the {len(folder.names):,} that it has saved" if folder.names else ""
    return (
        f"{by_check.checker_of(group)} will move the files of the lost block to lost+found, "
        f"WITHOUT THEIR NAMES. scrubd-mend then puts back the names that a backup has{saved}"
    )


def _by_check(planning: Planning, group: Group, cause: str) -> NextStep:
    folder = SavedFolders(planning.subject).save(group)
    message = f"{cause}, so back up what still reads, and give the block up"
    message += f". {_warning(group, folder)}"
    if group.status == "corrupt":
        check = by_check.check_command(group, folder, _again(planning))
        return _before_check(planning, group) or NextStep(message, check)
    return NextStep(message, unmounting(group.trails[0].volume, _give_up_command([group])), "loss")


def _after_giving_up(planning: Planning, folders: list[tuple[Group, SavedFolder]]) -> None:
    if folders[0][0].mount:
        by_check.take(planning, folders)
        return
    for group, folder in folders:
        command = by_check.check_command(group, folder, _again(planning))
        step = _before_check(planning, group) or NextStep(_warning(group, folder), command)
        planning.leave(group.extents, *step)


def _before_check(planning: Planning, folder: Group) -> NextStep | None:
    """A checker writes zeros over all of a block of which it cannot read one sector."""
    lost = [
        group
        for group in _by_volume(planning.groups)[folder.trails[0].volume]
        if (group.status, group.location.kind) == ("unreadable", "metadata")
        and not group.trails[0].answer.retired
    ]
    if not lost:
        return None
    cause = (
        f"{by_check.checker_of(folder)} must wait, since {lost[0].location.what} has a bad sector "
        "too, and would lose the rest of that block"
    )
    if not (left := [one for group in lost if (one := group.within(planning.open)).trails]):
        return NextStep(cause, _again(planning))
    way_on = "Mend that first. If nothing can, this gives up only the sectors that are lost"
    return NextStep(f"{cause}. {way_on}", f"{_give_up_command(left)}; {_again(planning)}")


def give_up(
    plan: Plan, journal: MendJournal, groups: list[Group], chosen: list[Group]
) -> list[Group]:
    """For `--zero --lose-data`: give up only the names that are lost. Return what gets zeros."""
    left = list(chosen)
    for volume, there in _by_volume(chosen).items():
        folders = [group for group in there if _is_folder(group)]
        if not folders or any(g.parity() and not g.subject.choice.is_limited for g in folders):
            continue
        try:
            if folders[0].mount or folders[0].layer not in EXT:
                raise UnrebuildableError("")
            rebuild = FolderRebuild(_by_volume(groups)[volume], there, journal, None)
        except UnrebuildableError:
            for group in folders:
                warning = _warning(group, SavedFolders(group.subject).save(group))
                if not group.mount:
                    plan.warnings.append(f"{group.location.what}: {warning}")
            continue
        except ScrubdError as error:
            plan.results += refusals((extent for g in folders for extent in g.extents), error)
            left = [group for group in left if group not in folders]
            continue
        left = [
            g for g in left if g not in there or g.trails[0].answer.owner not in rebuild.folders
        ]
        for number, group in rebuild.folders.items():
            with plan.refusing(group.extents):
                plan.jobs.append(rebuild.job(number))
    return left


def after_zeros(group: Group) -> str | None:
    """Return the command that goes on once a folder's block has been given up."""
    folder = SavedFolders(group.subject).at(group.extents) if _is_folder(group) else None
    then = f"scrubd-mend {group.subject.argument} --from BACKUP_FOLDER"
    if folder and group.subject.up_to_date().ranges("unreadable"):
        return then  # which knows whether the check must wait
    return folder and by_check.check_command(group, folder, then)
