"""Plans and writes the new blocks of the damaged folders of one ext4 that is not mounted."""

import os
import stat
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from scrubd.core.proof import Check
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import KIB
from scrubd.mend.folders.ext_census import Census
from scrubd.mend.folders.ext_folder import UnrebuildableError
from scrubd.mend.folders.ext_naming import Naming
from scrubd.mend.folders.outcome import FolderOutcome, acknowledging
from scrubd.mend.folders.saved import SavedFolders
from scrubd.mend.plan.groups import Group
from scrubd.mend.targets.raw import raw_target
from scrubd.mend.targets.target import Target
from scrubd.mend.writing import verdict
from scrubd.mend.writing.journal import MendJournal, SavedPiece
from scrubd.mend.writing.read_back import ReadBack, settle_with_the_plan
from scrubd.stack import files
from scrubd.stack.climb import Trail
from scrubd.stack.layers.ext4.debugfs import ROOT_INODE, Debugfs
from scrubd.stack.location import TIME_LIMIT_S
from scrubd.stack.next_steps import is_below_pool
from scrubd.stack.plan import RefusedError, Result, WriteJob
from scrubd.stack.queries import TimeLimit

_SUPERBLOCK = Extent(KIB, 2 * KIB)  # which any mount for writing changes, and any check


class FolderRebuild:
    """`groups` are all the damaged places of the volume, and `chosen` those that may be written."""

    def __init__(
        self, groups: list[Group], chosen: list[Group], journal: MendJournal, tree: str | None
    ) -> None:
        self._subject, self._volume = groups[0].subject, groups[0].trails[0].volume
        if any(is_below_pool(g.trails[0]) for g in chosen if g.trails[0].answer.is_folder):
            raise UnrebuildableError("a snapshot shares its block, and may need other names there")
        self._journal, self._saved = journal, SavedFolders(self._subject)
        self._target = raw_target(self._volume, KIB, self._recheck)
        self._superblock = self._read_superblock()
        listed = RangeSet.of(place.on_volume for group in groups for place in group.places)
        owners = {owner for group in groups if (owner := group.trails[0].answer.owner)}
        debugfs = Debugfs(self._volume, TimeLimit(TIME_LIMIT_S))
        with self._subject.reader(self._volume) as reader:
            self._census = census = Census(debugfs, reader, listed, owners)
            self.folders: dict[int, Group] = {}  # by inode
            for group in chosen:
                if (owner := group.trails[0].answer.owner) and self._is_in_blocks(group, owner):
                    earlier = self.folders[owner].trails if owner in self.folders else []
                    self.folders[owner] = replace(group, trails=[*earlier, *group.trails])
            self._check_chosen()
            self._naming = Naming(census, self._saved_names, tree)
            self._naming.run()
        self.outcomes = self._naming.outcomes

    def _is_in_blocks(self, group: Group, owner: int) -> bool:
        """Its attributes may be damaged too, and have a block of their own."""
        blocks = RangeSet.of(self._census.lost_blocks.get(owner, {}).values())
        is_inside = [not blocks.gaps(place.on_volume) for place in group.places]
        if any(is_inside) and not all(is_inside):
            raise UnrebuildableError("more of it is damaged than its names")
        return all(is_inside)

    def _check_chosen(self) -> None:
        """A block that came back in another way might name a file that has got a name here."""
        places = [place for group in self.folders.values() for place in group.places]
        chosen = RangeSet.of(place.on_volume for place in places)
        blocks = (block for lost in self._census.lost_blocks.values() for block in lost.values())
        if not all(map(chosen.within, blocks)):
            raise RefusedError(
                "a folder of its filesystem is damaged at another place too",
                "run this again for all such places, or without --at and --file",
            )
        known = RangeSet.of([*self._subject.ranges("unreadable"), *self._subject.given_up])
        if any(known.gaps(place.extent) for place in places):
            raise UnrebuildableError("a folder of its filesystem reads, but has wrong bytes")

    def _read_superblock(self) -> bytes:
        with self._subject.reader(self._volume) as reader:
            sectors = _SUPERBLOCK.widened(reader.sector_bytes)
            return bytes(reader.salvage(sectors)[0][slice(*_SUPERBLOCK.shifted(-sectors.start))])

    def _recheck(self) -> None:
        self._subject.check_attached()
        if self._read_superblock() != self._superblock:
            raise RefusedError(
                "its filesystem has been used since the plan was made", "run this again"
            )

    def _saved_names(self, number: int) -> Iterator[tuple[bytes, int]]:
        for folder in self._saved.all():
            if folder.is_as_of(number, self._census.inodes[number].modified_ns / 1e9):
                yield from ((os.fsencode(name), inode) for name, inode in folder.names.items())

    def named(self, group: Group) -> Group:
        """Return the group of a file or folder that had no name, with the one that it gets."""
        answer, census = group.trails[0].answer, self._census
        if answer.kind != "unknown" or not answer.owner or answer.owner not in census.inodes:
            return group
        mode = census.inodes[answer.owner].mode
        names = files.Names((), census.paths_of(answer.owner), stat.S_ISDIR(mode))
        uses = census.file_map(answer.owner).runs

        def renamed(trail: Trail) -> Trail:
            place = trail.extent.shifted(trail.layers[-1].shift_bytes)
            use = next((use for use in uses if use.extent.overlaps(place)), None)
            if not (use and names.unmounted_paths) or answer.in_use:
                return trail
            use = use._replace(extent=trail.answer.extent)
            known = files.file_answer(self._volume, answer.layer, use, [names], verdict.UNPROVEN)
            return replace(trail, answer=known)

        trails = list(map(renamed, group.trails))
        return replace(group, trails=trails) if len({t.answer.kind for t in trails}) == 1 else group

    def outcome(self, number: int) -> FolderOutcome:
        if not (outcome := self.outcomes.get(number)):
            raise RefusedError("the folder that holds it is damaged too", "mend that one first")
        if strays := self.strays(number):
            return replace(outcome, nameless=strays, nameless_in="lost+found")
        return outcome

    def strays(self, number: int) -> list[bytes]:
        """Return what is in lost+found, if a check may have emptied the folder's blocks by now."""
        census, outcome = self._census, self.outcomes[number]
        lost_found = census.entries[ROOT_INODE].get(b"lost+found", number)
        if number in census.failing or outcome.matched or outcome.nameless or lost_found == number:
            return []
        return list(census.entries[lost_found])

    def changes(self, number: int) -> bool:
        census, blocks = self._census, self._naming.new_blocks(number)
        return any(census.old_blocks[census.lost_blocks[number][n]] != blocks[n] for n in blocks)

    def job(self, number: int) -> WriteJob:
        group, outcome = self.named(self.folders[number]), self.outcome(number)
        group.check_stack()
        names = f" with {outcome.sources}" if outcome.sources else ""
        intent = f"its block is made anew{names}, written {self._target.way}"
        if not outcome.check.holds:
            intent += f". IT WILL STAY LISTED, since {outcome.check.text}"
        places, blocks = self._census.lost_blocks[number], self._naming.new_blocks(number)
        # The index of a hashed folder is its first block, and is written after its leaves.
        writes = {places[at]: blocks[at] for at in sorted(blocks, reverse=True)}
        return WriteJob(group.extents, intent, partial(self._write, group, writes, outcome.check))

    def _write(self, group: Group, writes: dict[Extent, bytes], present: Check) -> Iterator[Result]:
        """No place is concluded before all are written, so a second run makes them all anew."""
        subject, target = self._subject, self._target
        parts = [
            (place.trail, part.shifted(-place.shift_bytes), block)
            for block in sorted(writes)
            for place in group.places
            if (part := place.on_volume.clipped(block)).length
        ]
        with subject.writing(target) as write:
            subject.check_answers()
            for trail, extent, block in parts:
                verdict.note_doubt(subject, extent, present, trail)
                assert trail
                self._keep(block.shifted(-trail.layers[-1].shift_bytes), block, writes[block])
            for block, data in writes.items():
                write(block.start, data)
            backs = [self._read_back(target, e, block, writes[block]) for _, e, block in parts]
        yield from settle_with_the_plan(back for back in backs if isinstance(back, ReadBack))
        results = []
        for (trail, extent, _), back in zip(parts, backs, strict=True):
            reads_back = back.check if isinstance(back, ReadBack) else back
            checks = verdict.Checks(verdict.WRITTEN, reads_back, present)
            result = verdict.conclude(subject, extent, checks, trail)
            if reads_back.holds and not present.holds:
                message, command, _ = acknowledging(subject, present)
                result = result._replace(message=f"it reads again, but {message}", command=command)
            results.append(result)
        if all(result.status == "healed" for result in results):
            self._saved.drop(group.extents)
        yield from results

    def _keep(self, on_disk: Extent, block: Extent, new: bytes) -> None:
        """Save the sectors that read and will change, as they lie on the disk."""
        old = self._census.old_blocks[block]
        if any(before and before != after for before, after in zip(old, new, strict=True)):
            with self._subject.reader() as disk:
                sound = self._subject.ranges("unreadable").gaps(on_disk)
                data = bytearray(on_disk.length)
                for part in sound:
                    data[slice(*part.shifted(-on_disk.start))] = disk.salvage(part)[0]
            self._journal.keep(SavedPiece(on_disk.start, bytes(data)))

    def _read_back(
        self, target: Target, extent: Extent, block: Extent, written: bytes
    ) -> ReadBack | Check:
        with self._subject.reader(self._volume) as top, self._subject.reader() as disk:
            data, stored = top.read(block), disk.read(extent)
        if data is None or stored is None:
            return verdict.STILL_FAILS
        if data != written:
            return verdict.READS_OTHERWISE
        return ReadBack(self._subject, target, extent, stored)
