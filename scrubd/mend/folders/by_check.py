"""For a folder that only its filesystem's checker can repair: moves files back from lost+found.

It only renames, never over a name that exists, so a kill leaves each file under one name or the
other.
"""

import ctypes
import os
import re
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from scrubd.core.output import closing_descriptor
from scrubd.core.proof import Check, not_shown
from scrubd.core.text import counted, shell_word
from scrubd.mend.folders.matching import (
    PathItem,
    SoughtFolder,
    copies_of_folders,
    match,
    may_be_renamed,
)
from scrubd.mend.folders.outcome import FolderOutcome, acknowledging, listed
from scrubd.mend.folders.saved import SavedFolder, SavedFolders
from scrubd.mend.plan.groups import Group
from scrubd.mend.plan.planning import Planning
from scrubd.mend.writing.verdict import PRESENT
from scrubd.stack.files import mounts_of
from scrubd.stack.layers.ext4.layer import EXT
from scrubd.stack.plan import RefusedError, Result, WriteJob
from scrubd.status import Mended

_AT_WORKING_FOLDER, _NO_REPLACE = -100, 1
_libc = ctypes.CDLL(None, use_errno=True)


def checker_of(group: Group) -> str:
    return "e2fsck" if group.layer in EXT else "xfs_repair"


def check_command(group: Group, folder: SavedFolder, then: str) -> str:
    """e2fsck exits with 1 when it has repaired something."""
    device = shell_word(group.trails[0].volume.label)
    check = f"e2fsck -fy {device};" if group.layer in EXT else f"xfs_repair {device} &&"
    return f"{check} {mount_command(group, folder, then)}"


def mount_command(group: Group, folder: SavedFolder | None, then: str) -> str:
    point = shell_word(folder.mount_point) if folder and folder.mount_point else "MOUNT_POINT"
    return f"mount {shell_word(group.trails[0].volume.label)} {point} && {then}"


@dataclass
class _Return:
    group: Group
    path: bytes
    model: PathItem  # for its owner and its mode, if the check has removed the folder
    moves: dict[bytes, PathItem]  # each new name with its file
    outcome: FolderOutcome

    @property
    def check(self) -> Check:
        """A check drops, without a trace, a name of a file that has another."""
        outcome = self.outcome
        if not outcome.check.holds:
            return outcome.check
        if outcome.unmatched:
            return not_shown(PRESENT, f"it lacks {listed(outcome.unmatched)}, which the backup has")
        if not outcome.copy_path:
            return not_shown(PRESENT, "without a backup of it, nothing shows that no name is lost")
        return outcome.check


def take(planning: Planning, folders: list[tuple[Group, SavedFolder]]) -> None:
    """The folders are all on one mounted filesystem."""
    mounted = mounts_of(folders[0][0].trails[0].volume)
    lost_found = mounted.shown_at("/lost+found")
    has_it = lost_found and os.path.isdir(lost_found) and not os.path.islink(lost_found)
    strays = list(PathItem(os.fsencode(lost_found or "")).children().values()) if has_it else []
    returns, sought = [], {}
    for group, saved in folders:
        path = mounted.shown_at(saved.path)
        there = PathItem(os.fsencode(path)).children() if path and os.path.isdir(path) else {}
        known = {*there, *map(os.fsencode, saved.names)}
        sought[group] = SoughtFolder(saved.path, known, [*strays, *there.values()])
    tree = planning.tree.path if planning.tree else None
    for group, copy in copies_of_folders(tree, sought, is_alone=len(sought) == 1).items():
        saved = dict(folders)[group]
        with planning.trying(group):
            path = mounted.shown_at(saved.path)
            if not (lost_found and path and os.path.isdir(os.path.dirname(path))):
                raise RefusedError(
                    f"the folder that holds {saved.path} is not there now",
                    "mount all of its filesystem, or put that folder back, and run this again",
                )
            returns.append(_plan(group, saved, os.fsencode(path), copy, strays))
    for one in returns:
        if strays:
            one.outcome.nameless += [os.path.basename(stray.path) for stray in strays]
            one.outcome.nameless_in = str(lost_found)
        if one.moves or one.check.holds:
            intent = "it lacks no name, so it is no longer listed"
            if one.moves:
                intent = (
                    f"files are moved back into it with {one.outcome.sources}; none is replaced"
                )
            if not one.check.holds:
                intent += f". IT WILL STAY LISTED, since {one.check.text}"
            planning.add(WriteJob(one.group.extents, intent, partial(_move_back, one)))
        else:
            planning.leave(one.group.extents, *acknowledging(planning.subject, one.check))


def _plan(
    group: Group, saved: SavedFolder, path: bytes, copy: PathItem | None, strays: list[PathItem]
) -> _Return:
    """Those of the `strays` that get a name are taken out."""
    there = PathItem(path).children() if os.path.isdir(path) else {}
    model, outcome = PathItem(os.path.dirname(path)), FolderOutcome()
    own = [one for name, one in there.items() if re.fullmatch(rb"#%d(-\d+)?" % one.inode, name)]
    # e2fsck fills up with dots a name that reaches into the lost sector.
    cut = [one for name, one in there.items() if name.endswith(b".")]
    cut = [one for one in cut if one.inode not in saved.names.values()]
    waiting = {one.inode: one for one in (*strays, *own, *cut)}
    moves = {}
    for name, inode in ((os.fsencode(name), inode) for name, inode in saved.names.items()):
        if inode in waiting and name not in there:
            moves[name] = waiting.pop(inode)
    outcome.saved, orphans = len(moves), list(waiting.values())
    if copy:
        held = copy.children()
        copies = {
            name: one for name, one in held.items() if name not in there and name not in moves
        }
        orphans = [
            one for one in orphans if one not in cut or os.path.basename(one.path) not in held
        ]
        for name, item in match(orphans, copies).items():
            assert isinstance(item, PathItem)
            moves[name] = waiting.pop(item.inode)
            then_ns = round(saved.modified_s * 1e9)
            outcome.note_match(name, may_be_renamed(item, copies.pop(name), then_ns, copy))
        model = copy
        outcome.copy_path, outcome.unmatched = os.fsdecode(copy.path), list(copies)
    outcome.nameless = [os.path.basename(one.path) for one in own if one.inode in waiting]
    strays[:] = [one for one in strays if one.inode in waiting]
    return _Return(group, path, model, moves, outcome)


def _move_back(one: _Return) -> Iterator[Result]:
    subject, extents, model = one.group.subject, one.group.extents, os.lstat(one.model.path)
    changed = RefusedError("its filesystem has changed since the plan was made", "run this again")
    if not mounts_of(one.group.trails[0].volume).mounts:
        raise changed
    if is_new := not os.path.lexists(one.path):
        os.mkdir(one.path, 0o700)
    flags = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
    with closing_descriptor(os.open(one.path, flags)) as descriptor:
        before = model if is_new else os.fstat(descriptor)
        if is_new:
            os.chown(descriptor, model.st_uid, model.st_gid)
            os.chmod(descriptor, stat.S_IMODE(model.st_mode))
        for name, item in one.moves.items():
            if os.lstat(item.path).st_ino != item.inode:
                raise changed
            if _libc.renameat2(_AT_WORKING_FOLDER, item.path, descriptor, name, _NO_REPLACE):
                number = ctypes.get_errno()
                raise OSError(number, os.strerror(number), os.fsdecode(item.path))
        os.utime(descriptor, ns=(before.st_atime_ns, before.st_mtime_ns))
        os.fsync(descriptor)
    done = f"it has got {counted(len(one.moves), 'name')} back"
    if not one.check.holds:
        message, command, _ = acknowledging(subject, one.check)
        yield from (
            Result(extent, "corrupt", f"{done}, but {message}", command) for extent in extents
        )
        return
    subject.tell(Mended(restored=extents))
    SavedFolders(subject).drop(extents)
    yield from (Result(extent, "healed", f"{done}; {one.check.text}") for extent in extents)
