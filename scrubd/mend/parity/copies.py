"""`--to`: writes repaired copies of the damaged files to a folder, and nothing to the disk."""

import filecmp
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from scrubd.advice.sites import ENDING_BY_COPY
from scrubd.advice.wording import local_time
from scrubd.core.errors import ScrubdError, UsageError
from scrubd.core.output import sync_folder
from scrubd.core.ranges import RangeSet
from scrubd.core.text import shell_word
from scrubd.linux.conditions import holds_path
from scrubd.linux.mounts import mount_of, read_mounts
from scrubd.mend.parity.file_contents import DamagedFile, FileReader, OldBytes
from scrubd.mend.plan.choice import NOT_CHOSEN, Choice
from scrubd.mend.plan.subject import Subject
from scrubd.protect.parity.file.columns import is_blank
from scrubd.protect.parity.kept.advice import can_be_copied
from scrubd.protect.parity.prover import Offer
from scrubd.stack.climb import Trail
from scrubd.stack.location import Location
from scrubd.stack.plan import Plan, RefusedError, Result, ResultStatus, WriteJob

_ANOTHER_FOLDER = "give --to a folder on another disk"


def check_folder(subject: Subject, folder: str) -> None:
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise UsageError(f"{folder} is not a folder", _ANOTHER_FOLDER)
    if holds_path(subject.disk, folder):
        raise ScrubdError(f"{folder} lies on {subject.disk.path} itself", _ANOTHER_FOLDER)


def plan_copies(
    subject: Subject, folder: str, offers: list[Offer], old_bytes: OldBytes, lacking: list[Trail]
) -> Plan:
    """`lacking` is the damage for which there are no bytes. A file with any of it gets no copy."""
    plan, choice = Plan(writes_to_disk=False), subject.choice
    usable = [offer for offer in offers if offer.may_be_its_own and can_be_copied(offer.trail)]
    lacking = lacking + [offer.trail for offer in offers if offer not in usable]
    names = {(o.trail.volume, _name_of(o.trail, choice)) for o in usable if choice.takes(o.trail)}
    files: list[tuple[DamagedFile, list[Offer]]] = []
    for volume, name in names:
        its = [o for o in usable if o.trail.volume == volume and name in _names(o.trail)]
        if not any(trail.volume == volume and name in _names(trail) for trail in lacking):
            with plan.refusing(offer.trail.extent for offer in its):
                files.append((_damaged_file(name, [offer.trail for offer in its]), its))
    reader = FileReader(subject, [file for file, _ in files], old_bytes)
    for file, its in sorted(files, key=lambda pair: pair[0].inner_path):
        copy = _Copy(subject, reader, file, its, os.path.abspath(folder))
        plan.jobs.append(WriteJob(copy.extents, f"a repaired copy goes to {copy.path}", copy.run))
    trails = [*(offer.trail for offer in usable), *lacking]
    taken = RangeSet.of(one.extent for one in (*plan.planned, *plan.results))
    rest = (trail for trail in trails if taken.gaps(trail.extent))
    plan.results += map(partial(_without_copy, subject, has_work=bool(files)), rest)
    plan.names = sorted((trail.extent, Location(trail.extent, trail).what) for trail in trails)
    return plan


def _names(trail: Trail) -> tuple[str, ...]:
    return trail.answer.paths or trail.answer.unmounted_paths


def _name_of(trail: Trail, choice: Choice) -> str:
    """Of a file's names, the shortest is the least likely to be in a snapshot."""
    meant = choice.file and os.path.realpath(choice.file)
    return min(_names(trail), key=lambda name: (name != meant, len(name), name))


def _damaged_file(name: str, trails: list[Trail]) -> DamagedFile:
    what = Location(trails[0].extent, trails[0]).what
    if name not in trails[0].answer.paths:
        return DamagedFile(what, None, name.lstrip("/"), trails, None)
    mount = mount_of(name, read_mounts())
    top = mount.point if mount and mount.point != name else os.path.dirname(name)
    try:
        return DamagedFile(what, name, os.path.relpath(name, top), trails, os.lstat(name))
    except OSError:
        raise RefusedError(f"{name} is no longer there", "run this again") from None


def _without_copy(subject: Subject, trail: Trail, *, has_work: bool) -> Result:
    if not subject.choice.takes(trail):
        status: ResultStatus = "skipped" if has_work else "refused"
        return Result(trail.extent, status, NOT_CHOSEN)
    if trail.answer.kind != "file":
        message = "it is in no file, so there is nothing to copy"
        return Result(trail.extent, "skipped", message, f"scrubd-mend {subject.argument}")
    is_corrupt = bool(subject.ranges("corrupt").within(trail.extent))
    location = Location(trail.extent, trail, "corrupt" if is_corrupt else "unreadable")
    advice, command, _ = location.next_step(subject.disk.path)
    cause = "no parity has all that this file has lost"
    if not can_be_copied(trail):
        cause = "scrubd-mend cannot copy a file on this kind of volume"
    return Result(
        trail.extent, "corrupt" if is_corrupt else "unreadable", f"{cause}: {advice}", command
    )


class _Copy:
    def __init__(
        self,
        subject: Subject,
        reader: FileReader,
        file: DamagedFile,
        offers: list[Offer],
        folder: str,
    ) -> None:
        self._subject, self._reader, self._file, self._offers = subject, reader, file, offers
        self._top, self.path = Path(folder), Path(folder, file.inner_path)
        self.extents = [trail.extent for trail in file.trails]

    def run(self) -> Iterator[Result]:
        made = self._make_folders()
        with tempfile.NamedTemporaryFile(
            dir=self.path.parent, prefix=".scrubd-", delete=False
        ) as new:
            try:
                self._fill(new.fileno())
                self._put_in_place(new.name)
            finally:
                Path(new.name).unlink(missing_ok=True)
        for folder, original in reversed(made):
            _copy_attributes(original, str(folder))
        sync_folder(self.path.parent)
        yield from self._results()

    def _make_folders(self) -> list[tuple[Path, str | None]]:
        """Return the new ones, each with its original. Until they are filled, they are private."""
        self._top.mkdir(parents=True, exist_ok=True)
        made, path = [], self._file.path
        for up, inner in reversed(list(enumerate(Path(self._file.inner_path).parents[:-1]))):
            folder = self._top / inner
            if folder.is_symlink():
                raise RefusedError(f"{folder} is a link", "give --to another folder")
            check_folder(self._subject, str(folder))  # the disk may be mounted below the top
            if not folder.exists():
                folder.mkdir(mode=0o700)
                made.append((folder, path and str(Path(path).parents[up])))
        return made

    def _fill(self, descriptor: int) -> None:
        with open(descriptor, "wb", closefd=False) as new:
            for offset_bytes, data in self._reader.pieces(self._file):
                if not is_blank(data):
                    new.seek(offset_bytes)
                    new.write(data)
            size_bytes, modified_s = self._reader.size_and_mtime(self._file)
            new.truncate(size_bytes)
        os.utime(descriptor, (modified_s, modified_s))
        os.fsync(descriptor)

    def _put_in_place(self, new: str) -> None:
        """The same copy may be there from an earlier run."""
        if not os.path.lexists(self.path):
            _copy_attributes(self._file.path, new)
            os.rename(new, self.path)
        elif self.path.is_symlink() or not filecmp.cmp(new, self.path, shallow=False):
            raise RefusedError(
                f"another file is at {self.path} already",
                "move it away, or give --to another folder",
            )

    def _results(self) -> list[Result]:
        doubts = [offer for offer in self._offers if not offer.present.holds]
        status: ResultStatus = "copied"
        message, command = f"{self.path} is a whole copy of it", None
        if doubts:
            status, day = "unproven", local_time(min(offer.as_of_s for offer in doubts))
            message = (
                f"{self.path} is a copy of it, with the damaged part as it was on {day}. That may "
                f"not be its latest, since {doubts[0].present.text}. Check the copy"
            )
        if path := self._file.path:
            command = f"cp -p --backup=numbered {shell_word(str(self.path))} {shell_word(path)}"
        else:
            message += ". Only root can read it, since the disk is not mounted to tell its owner"
        checks = ((doubts or self._offers)[0].present,)
        message += f". {ENDING_BY_COPY}"
        return [Result(extent, status, message, command, checks) for extent in self.extents]


def _copy_attributes(original: str | None, copy: str) -> None:
    """A filesystem such as FAT takes no owner or mode. The mode is no use without the owner."""
    if original:
        with suppress(OSError):
            status = os.lstat(original)
            os.utime(copy, ns=(status.st_atime_ns, status.st_mtime_ns))
            os.chown(copy, status.st_uid, status.st_gid)
            shutil.copystat(original, copy)
