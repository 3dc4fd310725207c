"""Chooses how a place can be written, from the stack above it, or says why it cannot."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

from scrubd.advice import sites
from scrubd.core.findings import Status
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.sites import NextStep
from scrubd.core.text import shell_word
from scrubd.linux.fsmap import FileMap
from scrubd.linux.mounts import Mount
from scrubd.linux.volume import Volume
from scrubd.mend.plan.choice import NOT_CHOSEN
from scrubd.mend.plan.own_command import own_command
from scrubd.mend.plan.subject import Subject
from scrubd.mend.targets import free_space, thin
from scrubd.mend.targets.live_file import LiveFile, moved
from scrubd.mend.targets.raw import raw_target
from scrubd.mend.targets.target import Place, Target, Write
from scrubd.mend.writing.journal import MendJournal
from scrubd.policy.differences import FileTimes
from scrubd.stack.answers import cut
from scrubd.stack.climb import Trail
from scrubd.stack.content import IN_PLACE, layer_called
from scrubd.stack.file_times import dates_of
from scrubd.stack.files import mounts_of, unmounting
from scrubd.stack.location import TIME_LIMIT_S, Location
from scrubd.stack.next_steps import passes_writes, protection_at
from scrubd.stack.plan import Plan, RefusedError, Result, ResultStatus
from scrubd.stack.queries import TimeLimit
from scrubd.store.own_writes import OwnWriteNotes


class Parity(NamedTuple):
    """A parity file that was made of a place, and is still there."""

    path: str
    command: str  # that rebuilds from it


class _Lookups:
    """Asks about all of a plan's groups at once, since each question takes a run of a tool."""

    def __init__(self, subject: Subject, trails: list[Trail]) -> None:
        self._subject = subject
        self._files = {(t.volume, t.answer.inode): t for t in trails if t.answer.inode}
        self.mounts = cache(mounts_of)
        self.file_maps = cache(self._file_maps)
        self.raw_target = cache(partial(raw_target, recheck=subject.check_attached))

    @cached_property
    def times(self) -> dict[tuple[Volume, int], FileTimes]:
        subject, files = self._subject, self._files
        found = dates_of([Location(t.extent, t) for t in files.values()], TimeLimit(TIME_LIMIT_S))
        own_writes = OwnWriteNotes(subject.config.state_dir, subject.disk.id)
        return {
            (volume, inode): own_writes.times_without(inode, max(dates))
            for (volume, inode), dates in zip(files, found, strict=True)
            if dates
        }

    def _file_maps(self, volume: Volume, layer: str) -> dict[int, FileMap]:
        return _stored_maps(volume, layer, [inode for on, inode in self._files if on == volume])


def _stored_maps(volume: Volume, layer: str, inodes: list[int]) -> dict[int, FileMap]:
    map_files = layer_called(layer).map_file
    return map_files(volume, inodes, TimeLimit(TIME_LIMIT_S)) if map_files else {}


@dataclass(eq=False)
class Group:
    """Places that one target can write: those of one file, or of one volume's free space."""

    subject: Subject
    trails: list[Trail]
    status: Status
    lookups: _Lookups

    @cached_property
    def location(self) -> Location:
        return Location(self.trails[0].extent, self.trails[0], self.status)

    @property
    def layer(self) -> str:
        return self.trails[0].layers[-1].type

    @property
    def places(self) -> list[Place]:
        return [Place(t.extent, t.layers[-1].shift_bytes, t) for t in self.trails]

    @property
    def extents(self) -> list[Extent]:
        return [trail.extent for trail in self.trails]

    @property
    def file_key(self) -> object:
        """The groups of one file share it."""
        own = self.trails[0]
        return own.volume, own.answer.inode, own.answer.what

    @property
    def next_step(self) -> NextStep:
        return self.location.next_step(self.subject.disk.path)

    @property
    def copy_command(self) -> str | None:
        """The one that replaces all of its file, as if that could not be mended in place."""
        site = replace(self.location.site, status="corrupt", mendable=False)
        return sites.next_step(site, self.subject.disk.path).command

    def within(self, ranges: RangeSet) -> "Group":
        return replace(self, trails=trails_within(self.trails, ranges))

    def has_file_of(self, trail: Trail) -> bool:
        own = self.trails[0]
        is_file = trail.answer.kind == "file" and trail.answer.inode is not None
        return is_file and (trail.volume, trail.answer.inode) == (own.volume, own.answer.inode)

    def times(self) -> FileTimes | None:
        """Return its file's times, as they would be without scrubd-mend's own writes."""
        return self.lookups.times.get((self.trails[0].volume, self.trails[0].answer.inode or 0))

    def parity(self) -> Parity | None:
        subject = self.subject
        for trail in self.trails:
            found = protection_at(
                subject.config.state_dir, subject.disk.id, subject.disk.path, trail.extent
            )
            if found and os.path.exists(found.path):
                disk = shell_word(found.partition or subject.disk.path)
                return Parity(found.path, f"scrubd-mend {disk} --parity {shell_word(found.path)}")
        return None

    @property
    def is_chosen(self) -> bool:
        return self.subject.choice.takes(self.trails[0])

    @cached_property
    def mount(self) -> Mount | None:
        mounted = self.lookups.mounts(self.trails[0].volume)
        by_use = sorted(mounted.folders(), key=lambda mount: mount.options.startswith("ro"))
        return next(iter(by_use), None)

    @cached_property
    def file_map(self) -> FileMap:
        own = self.trails[0]
        if self.mount:
            return self._live_file().read_map()
        if not (found := self.lookups.file_maps(own.volume, self.layer).get(own.answer.inode or 0)):
            raise self.refusal(f"scrubd-mend cannot tell where all of {self.location.what} lies")
        return found

    def refusal(self, cause: str) -> RefusedError:
        """Return a refusal that gives the place's own next step."""
        return RefusedError(cause, *self.next_step)

    def check_stack(self) -> None:
        trail, sector_bytes = self.trails[0], self.subject.geometry.physical_bytes
        if trail.repairer:
            raise self.refusal("there is a second copy of it, and only its holder may write here")
        if not passes_writes(trail):
            raise self.refusal(f"a write to {trail.volume.label} may not reach this sector")
        # A drive that is given a part of a bad sector may fill in the rest with zeros.
        edges = [n for place in self.places for n in (*place.extent, place.shift_bytes)]
        if any(n % sector_bytes for n in (*edges, self.subject.disk.start_bytes)):
            raise RefusedError(
                f"the blocks of {trail.volume.label} do not line up with the drive's sectors",
                "copy the data off, and make the partition anew",
            )

    def target(self, journal: MendJournal, *, may_fill: bool) -> Target:
        self.check_stack()
        usual = partial(self._on_last_volume, journal, may_fill=may_fill)
        return thin.target_for(self.subject, self.trails, usual)

    def _on_last_volume(self, journal: MendJournal, *, may_fill: bool) -> Target:
        answer, volume = self.trails[0].answer, self.trails[0].volume
        sector_bytes = max(
            self.subject.geometry.physical_bytes, volume.integer("queue/logical_block_size") or 0
        )
        if not self.mount:
            raw = self.lookups.raw_target(volume, sector_bytes)
            return raw._replace(opened=partial(self._rechecked, raw))
        writable = self.mount.writable and not self.mount.options.startswith("ro")
        if not (writable and self.layer in IN_PLACE and (answer.inode or answer.allocatable)):
            raise self._needs_unmounting(
                f"it cannot be written while {volume.label} is mounted"
                + " read-only" * (not writable)
            )
        unit_bytes = max(sector_bytes, os.statvfs(self.mount.point).f_frsize)
        units = RangeSet.of(place.on_volume.widened(unit_bytes) for place in self.places)
        if answer.inode:
            self._check_blocks(units, unit_bytes)
            if self.layer != "xfs" and self._live_file().journals_data(volume.name):
                raise self._needs_unmounting(
                    f"the data of {answer.what} goes through the journal, so the disk may not yet "
                    "have its latest"
                )
            opened = partial(self._live_file().writer, self.file_map, journal)
            return Target(volume, unit_bytes, "through the mounted filesystem", opened)
        if not may_fill:
            raise self.needs_filling(self.next_step.command)
        way = f"through a temporary file, for which {self.mount.point} will be full for a moment"
        opened = partial(free_space.writer, self.mount.point, self._device(), units)
        return Target(volume, unit_bytes, way, opened)

    def _needs_unmounting(self, cause: str) -> RefusedError:
        """The file is then named from the top of its filesystem."""
        volume, file = self.trails[0].volume, self.subject.choice.file
        inner = file and self.lookups.mounts(volume).inner_path(os.path.realpath(file))
        command = unmounting(volume, own_command(file=inner or file))
        return RefusedError(cause, "unmount it, and run this again", command)

    def needs_filling(self, command: str | None) -> RefusedError:
        assert self.mount
        return RefusedError(
            f"to reach a free block, {self.mount.point} has to be full for a moment, and other "
            "programs' writes to it may fail meanwhile",
            "stop those programs and add --fill-free-space, or unmount it",
            command,
        )

    def _check_blocks(self, units: RangeSet, unit_bytes: int) -> None:
        hit = self.file_map._replace(runs=[r for r in self.file_map.runs if units.within(r.extent)])
        if not hit.runs:
            raise moved(self.location.what)
        for unit in (unit for extent in units for unit in cut(extent, unit_bytes)):
            own = [part for part, offset_bytes in hit.parts(unit) if offset_bytes < hit.size_bytes]
            if own != [unit] or any(run.shared for run in hit.runs):
                raise self._needs_unmounting(
                    f"the block is not that of {self.location.what} alone, so a write through the "
                    "filesystem would go elsewhere"
                )

    def _device(self) -> int:
        return os.makedev(*map(int, self.trails[0].volume.number.split(":")))

    def _live_file(self) -> LiveFile:
        answer = self.trails[0].answer
        paths = [path for path in answer.paths if os.lstat(path).st_ino == answer.inode]
        if not (paths and answer.inode):
            raise self._needs_unmounting(f"no mount leads to {answer.what}")
        return LiveFile(paths[0], self._device(), answer.inode)

    @contextmanager
    def _rechecked(self, raw: Target) -> Iterator[Write]:
        """Nothing can mount the device once it is held, so that is the time for the last look."""
        inode = self.trails[0].answer.inode
        with raw.opened() as write:
            if inode and "file_map" in vars(self):
                if _stored_maps(raw.volume, self.layer, [inode]).get(inode) != self.file_map:
                    raise moved(self.location.what)
            elif _by_owner(self.subject.trails(self.extents)) != _by_owner(self.trails):
                raise RefusedError("something else lies there by now", "run this again")
            yield write


def trails_within(trails: Iterable[Trail], ranges: RangeSet) -> list[Trail]:
    return [replace(t, extent=part) for t in trails for part in ranges.within(t.extent)]


def _owner(trail: Trail) -> object:
    answer = trail.answer
    return trail.volume, answer.kind, answer.inode, answer.what, answer.allocatable, trail.repairer


def _by_owner(trails: list[Trail]) -> dict[object, RangeSet]:
    """Return what the trails say, however their extents are cut."""
    owned: dict[object, RangeSet] = {}
    for trail in trails:
        key = _owner(trail), trail.layers, trail.thin, trail.answer.in_use
        owned.setdefault(key, RangeSet()).add(trail.extent)
    return owned


def grouped(
    subject: Subject, trails: Iterable[Trail], status: Status = "unreadable"
) -> list[Group]:
    groups: dict[object, Group] = {}
    lookups = _Lookups(subject, trails := list(trails))
    for trail in trails:
        key = _owner(trail), subject.choice.takes(trail)
        groups.setdefault(key, Group(subject, [], status, lookups)).trails.append(trail)
    return list(groups.values())


def joined(groups: Iterable[Group], key_of: Callable[[Group], object]) -> list[Group]:
    """Make one group of all that have the same key. It keeps the status of the first."""
    found: dict[object, Group] = {}
    for group in groups:
        key = key_of(group)
        first = found.get(key)
        found[key] = replace(first, trails=first.trails + group.trails) if first else group
    return list(found.values())


def names_of(groups: list[Group]) -> list[tuple[Extent, str]]:
    return sorted((extent, group.location.what) for group in groups for extent in group.extents)


def leave_others(plan: Plan, groups: list[Group], chosen: list[Group], note: str = "") -> None:
    """Give each place that needs another remedy its next step."""
    plan.names = names_of(groups)
    for group in (group for group in groups if group not in chosen):
        status: ResultStatus = "skipped" if chosen else "refused"
        message = group.location.summary + note
        if not (chosen or group.is_chosen):
            message = f"{NOT_CHOSEN}; {group.location.summary}"
        plan.results += [
            Result(extent, status, message, group.next_step.command) for extent in group.extents
        ]
