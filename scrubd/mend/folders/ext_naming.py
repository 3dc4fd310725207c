"""Gives each file that lacks a name its place in one of the damaged folders of an ext4."""

import os
import stat
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

from scrubd.mend.folders.ext_blocks import DirEntry
from scrubd.mend.folders.ext_census import Census, InodeItem
from scrubd.mend.folders.ext_folder import UnrebuildableError, is_stand_in
from scrubd.mend.folders.matching import (
    PathItem,
    SoughtFolder,
    copies_of_folders,
    match,
    may_be_renamed,
)
from scrubd.mend.folders.outcome import FolderOutcome
from scrubd.stack.layers.ext4.debugfs import ROOT_INODE

SavedNames = Callable[[int], Iterable[tuple[bytes, int]]]  # of a folder, each with its inode


@dataclass
class Naming:
    census: Census
    saved: SavedNames
    tree: str | None
    outcomes: dict[int, FolderOutcome] = field(default_factory=dict)  # of the folders with a path
    _new: dict[int, list[DirEntry]] = field(default_factory=dict)

    def run(self) -> None:
        census = self.census
        for number in census.damaged:
            self._new[number] = []
            self._salvage(number, sure=True)
        for number in census.damaged:
            for name, inode in self.saved(number):
                self._add(number, name, inode)
        self._name_reachable()
        # A folder that has lost its own name and its parent's is reached only after this.
        while self._add_stand_ins():
            self._name_reachable()
        for outcome in self.outcomes.values():
            outcome.homeless = len(self._orphans())
        self._check_none_dropped()

    def _check_none_dropped(self) -> None:
        """Names are given by the counts of links, which may be wrong."""
        for number, folder in self.census.damaged.items():
            named = self.census.entries[number]
            for entry, is_sure in folder.salvaged:
                if is_sure and not is_stand_in(entry) and named.get(entry.name) != entry.inode:
                    raise UnrebuildableError("its filesystem's counts of names are wrong")

    def _orphans(self) -> list[int]:
        return [number for number in self.census.inodes if self.census.lacking(number)]

    def _add(self, folder: int, name: bytes, inode: int) -> bool:
        census = self.census
        is_free = name not in census.entries[folder] and census.damaged[folder].may_hold(name)
        if not (is_free and census.lacking(inode) and self._may_be_in(folder, inode)):
            return False
        census.note(folder, name, inode)
        self._new[folder].append(DirEntry(inode, name, census.type_of(inode)))
        return True

    def _may_be_in(self, folder: int, inode: int) -> bool:
        census = self.census
        if inode in census.parents:
            return census.parents[inode] == folder
        return inode not in census.damaged or (inode != folder and census.lacks_folder(folder))

    def _salvage(self, folder: int, *, sure: bool, only: Collection[bytes] | None = None) -> None:
        """Of two entries for one file, the later is the less likely to be a deleted one."""
        census = self.census
        for entry, is_sure in reversed(census.damaged[folder].salvaged):
            if is_sure != sure or not census.lacking(entry.inode):
                continue
            if is_stand_in(entry):  # of an earlier run; a better backup may know its name
                census.parents.setdefault(entry.inode, folder)
            elif entry.type == census.type_of(entry.inode) and (only is None or entry.name in only):
                self._add(folder, entry.name, entry.inode)

    def _name_reachable(self) -> None:
        """Go down from the top, since a folder's copy is found by its path."""
        census, is_alone = self.census, len(self.census.damaged) == 1
        while found := [n for n in census.damaged if n not in self.outcomes and census.paths_of(n)]:
            sought = {number: self._sought(number) for number in found}
            tree = self.tree if self._orphans() else None
            for number, copy in copies_of_folders(tree, sought, is_alone=is_alone).items():
                self._name(number, copy)

    def _orphans_for(self, folder: int) -> dict[int, InodeItem]:
        self.census.load_maps(orphans := [n for n in self._orphans() if self._may_be_in(folder, n)])
        return {inode: InodeItem(self.census, inode) for inode in orphans}

    def _sought(self, number: int) -> SoughtFolder:
        census = self.census
        known = {*census.entries[number], *(e.name for e, _ in census.damaged[number].salvaged)}
        return SoughtFolder(census.paths_of(number)[0], known, self._orphans_for(number).values())

    def _name(self, number: int, copy: PathItem | None) -> None:
        census = self.census
        self.outcomes[number] = outcome = FolderOutcome()
        if number == ROOT_INODE and census.parents.get(census.first_inode) == ROOT_INODE:
            self._add(number, b"lost+found", census.first_inode)
        items, modified_ns = self._orphans_for(number), census.inodes[number].modified_ns
        copies = copy.children() if copy else {}
        is_unchanged = copy is not None and copy.modified_ns == modified_ns
        live = copies if is_unchanged else self._live_names(number, items, copies)
        self._salvage(number, sure=False, only=live)
        outcome.saved = len(self._new[number])
        copies = {
            name: item
            for name, item in copies.items()
            if name not in census.entries[number] and census.damaged[number].may_hold(name)
        }
        wanting = [item for inode, item in items.items() for _ in range(census.lacking(inode))]
        for name, item in match(wanting, copies).items():
            assert copy
            assert isinstance(item, InodeItem)
            if self._add(number, name, item.number):
                outcome.note_match(name, may_be_renamed(item, copies.pop(name), modified_ns, copy))
        outcome.copy_path = os.fsdecode(copy.path) if copy else None
        outcome.unmatched = list(copies)
        for entry in census.damaged[number].fill(self._new[number]):
            census.forget(number, entry)

    def _live_names(
        self, number: int, items: dict[int, InodeItem], copies: dict[bytes, PathItem]
    ) -> set[bytes]:
        """A name is a deleted one if the backup has its file, unchanged since, under another."""
        census = self.census
        found = {e.name: e.inode for e, is_sure in census.damaged[number].salvaged if not is_sure}
        new = {n: items[inode] for n, inode in found.items() if inode in items and n not in copies}
        lost = {
            name: copy
            for name, copy in copies.items()
            if name not in found and name not in census.entries[number]
        }
        matched = match(list(set(new.values())), lost).items()
        older = {item for name, item in matched if item.changed_ns < lost[name].changed_ns}
        return {name for name in found if new.get(name) not in older}

    def _add_stand_ins(self) -> bool:
        """A file is most often in the folder whose inode is the nearest. Say if any was placed."""
        census, has_placed = self.census, False
        orphans = self._orphans()
        is_waiting = census.damaged.keys() - self.outcomes.keys()
        for inode in orphans:
            if is_waiting and not stat.S_ISDIR(census.inodes[inode].mode):
                continue  # it may belong to a folder that has no path yet
            for folder in sorted(self.outcomes, key=lambda folder: abs(folder - inode)):
                while census.lacking(inode) and self._may_be_in(folder, inode):
                    entry = census.damaged[folder].add_nameless(inode, census.type_of(inode))
                    if not entry:
                        break
                    census.note(folder, entry.name, inode)
                    self.outcomes[folder].nameless.append(entry.name)
                    has_placed = True
        return has_placed

    def new_blocks(self, number: int) -> dict[int, bytes]:
        census = self.census
        parent = ROOT_INODE if number == ROOT_INODE else census.names[number][0][0]
        return census.damaged[number].new_blocks(number, parent, census.type_of(number))
