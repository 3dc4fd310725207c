"""`--from FOLDER`: the way of the one plan that takes each file's lost bytes from its copy.

Bytes that cannot be read are judged as those of `--from FILE` are. Where a signature has found
bytes wrong that do read, the copy may be the one that has rotted, so only that signature decides.
"""

import math
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from scrubd.advice.sites import is_set_aside
from scrubd.core.errors import ScrubdError
from scrubd.core.proof import Check
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.sites import Needs
from scrubd.core.text import shell_word
from scrubd.linux.fsmap import FileMap
from scrubd.linux.volume import Volume
from scrubd.mend.backup.comparison import Backup, BackupComparison, compare, damaged_by_volume
from scrubd.mend.backup.from_file import evidence_of, restore_command, warn_of_more
from scrubd.mend.backup.rule import judge_backup
from scrubd.mend.backup.signatures import BackupOffer, SignatureJudge
from scrubd.mend.backup.tree import BackupTree, FoundCopies, Namesakes
from scrubd.mend.plan.groups import Group, joined, trails_within
from scrubd.mend.plan.planning import Planning
from scrubd.mend.plan.reading import expect_tries
from scrubd.mend.targets.target import Target
from scrubd.mend.writing import verdict
from scrubd.mend.writing.lost import rewrite_lost
from scrubd.stack.content import IN_PLACE, layer_called
from scrubd.stack.file_times import born_at_s
from scrubd.stack.location import TIME_LIMIT_S
from scrubd.stack.plan import PAUSE, RefusedError, Result, WriteJob
from scrubd.stack.queries import TimeLimit

_SAME_TIME_S = 2.0  # FAT's step


class _Match(NamedTuple):
    """A copy that differs from its file only where that is listed as damaged."""

    offer: BackupOffer
    target: Target
    comparison: BackupComparison


def take(planning: Planning) -> None:
    if planning.tree:
        _TreeWay(planning, planning.tree).take()


def _files_left(planning: Planning) -> list[Group]:
    """Return one group for each file, with what is unreadable and what is corrupt of it."""
    files = (g for g in planning.left() if g.location.kind == "file" and g.location.paths)
    return joined(files, lambda group: group.file_key)


def _pin(group: Group) -> FileMap:
    """Fix the state that a file must still have at the write.

    That comes before any file is judged. The times of all are taken at once, and would not show an
    edit that is made while other files are compared.
    """
    group.check_stack()
    return group.file_map


class _TreeWay:
    def __init__(self, planning: Planning, tree: BackupTree) -> None:
        self._planning, self._tree, self._subject = planning, tree, planning.subject
        self._damaged = damaged_by_volume(planning.groups)
        self._born_s: dict[str, float] = {}
        self._planned, self._healed = RangeSet(), RangeSet()

    def take(self) -> None:
        planning, matches = self._planning, []
        copies: dict[Group, FoundCopies] = {}
        for group, found in self._find_copies(_files_left(planning)):
            with planning.trying(group):
                if found.paths and group.layer in IN_PLACE:
                    _pin(group)
                copies[group] = found
        paths = [path for found in copies.values() for path in found.paths]
        self._born_s = born_at_s(paths, TimeLimit(TIME_LIMIT_S))
        lost = (g for g, found in copies.items() if found.paths and g.status == "unreadable")
        expect_tries(self._subject.scan, sum(len(g.trails) for g in lost if g.layer in IN_PLACE))
        for group, found in copies.items():
            with planning.trying(group):
                matches.append(self._match(group, found))
        judge = SignatureJudge(self._subject, [match.offer for match in matches])
        for match in matches:
            with planning.trying(match.offer.group):
                self._plan_job(match, judge)
        self._plan_closing(judge)

    def _find_copies(self, files: list[Group]) -> Iterator[tuple[Group, FoundCopies]]:
        by_volume: dict[Volume, list[Group]] = defaultdict(list)
        for group in files:
            own = group.trails[0]
            if not (own.repairer or own.answer.in_use or own.answer.command):  # see their advice
                by_volume[own.volume].append(group)
        for volume, groups in by_volume.items():
            walk = layer_called(groups[0].layer).walk
            listed = walk(volume, TimeLimit(TIME_LIMIT_S)) if walk else ()
            wanted = {os.path.basename(path) for group in groups for path in group.location.paths}
            try:
                namesakes = Namesakes((path for path, _ in listed), wanted)
            except ScrubdError as error:
                self._planning.leave((e for g in groups for e in g.extents), error.one_line())
                continue
            for group in groups:
                answer = group.trails[0].answer
                inner = [*map(self._tree.inner_path, answer.paths), *answer.unmounted_paths]
                yield group, self._tree.copies_of(list(answer.paths), inner, namesakes)

    def _match(self, group: Group, copies: FoundCopies) -> _Match:
        """Of several copies, return the first that its times prove, or else that matches."""
        if copies.doubted and group.layer in IN_PLACE:
            restore = restore_command(group, copies.doubted)
            raise RefusedError(copies.doubt, "if it is this file's copy, say so", restore)
        if not copies.paths and is_set_aside(group.location.site):
            advice, command, needs = group.next_step
            raise RefusedError(advice, None, command, needs)
        if not copies.paths:
            raise self._no_use(group, copies.doubt or f"{self._tree.path} has no copy of it")
        if group.layer not in IN_PLACE:
            raise self._by_hand(group, copies.paths[0], "")
        target = group.target(self._planning.journal, may_fill=False)
        matches, refusals = [], []
        for path in copies.paths:
            try:
                backup = Backup(path)
                found = compare(group, backup, self._damaged[group.trails[0].volume])
            except RefusedError as error:
                refusals.append(error.message)
                continue
            suspect, extents = self._subject.suspect, RangeSet.of(found.differing)
            for extent in (gap for one in group.extents for gap in suspect.gaps(one)):
                extents.add(extent)
            places = replace(group, trails=trails_within(group.trails, extents)).places
            matches.append(_Match(BackupOffer(group, backup, places), target, found))
            if judge_backup(evidence_of(group, backup, found, self._born_s)).holds:
                return matches[-1]
        if not matches:
            raise self._no_use(group, refusals[0])
        return matches[0]

    def _plan_job(self, match: _Match, judge: SignatureJudge) -> None:
        (group, backup, places), target, found = match
        if not places:
            cause = "its copy has the same bytes, so the damage is in another file, or in both"
            raise self._no_use(group, cause)
        if found.differing and judge.judge(match.offer, found.differing) != "proves":
            cause = "it differs from its copy, but no signature shows that the copy is right"
            raise self._by_hand(group, backup.path, cause)
        extents = [place.extent for place in places]
        evidence = evidence_of(group, backup, found, self._born_s)
        present = judge_backup(replace(evidence, signed=judge.judge(match.offer, extents)))
        if not present.holds and group.status == "corrupt":
            raise self._no_use(group, present.text)
        if not present.holds:
            raise RefusedError(
                present.text,
                "give --from another backup. If there is none, this writes that copy anyway, and "
                "the file stays listed as corrupt",
                restore_command(group, backup.path) + " --lose-data",
                "loss",
            )
        intent = f"it comes back from its copy in {self._tree.path}, written {target.way}"
        self._planning.add(WriteJob(extents, intent, partial(self._restore, match, present)))
        for extent in extents:
            self._planned.add(extent)
        warn_of_more(self._planning.plan, group, found)

    def _restore(self, match: _Match, present: Check) -> Iterator[Result]:
        group, backup, places = match.offer
        source = partial(backup.bytes_at, group)
        for result in rewrite_lost(self._subject, match.target, places, source, present):
            if result.status == "healed":
                self._healed.add(result.extent)
            yield result

    def _plan_closing(self, judge: SignatureJudge) -> None:
        """A finding has all of a segment. Its rest is sound if the segment matches once again."""
        rests: dict[Extent, list[Extent]] = {}  # each with the writes that it waits for
        suspect = (part for e in self._subject.suspect for part in self._planning.open.within(e))
        for segment in judge.segments_at(suspect):
            needed = judge.matches_with(segment)
            if needed is None or any(map(self._planned.gaps, needed)):
                continue
            if needed or judge.is_of_before_the_damage(segment):  # as when a run was killed
                for part in self._subject.suspect.within(segment):
                    rests |= dict.fromkeys(self._planning.open.within(part), needed)

        def close() -> Iterator[Result]:
            yield PAUSE  # as the jobs before it may, which have then all ended
            for rest, needed in rests.items():
                if any(map(self._healed.gaps, needed)):
                    yield Result(rest, "corrupt", "it stays listed with the rest of its segment")
                else:
                    yield verdict.conclude_unwritten(self._subject, rest)

        if rests:
            intent = "it needs no write, since the signature shows that the damage is not here"
            self._planning.add(WriteJob(list(rests), intent, close))

    def _no_use(self, group: Group, cause: str) -> RefusedError:
        return RefusedError(cause, *self._planning.without_backup(group, "another backup"))

    def _by_hand(self, group: Group, copy: str, cause: str) -> RefusedError:
        """Return the advice to copy the whole file, with the copy if that seems to be of now."""
        advice, command = group.next_step.advice, group.copy_command
        needs: Needs = None
        times, paths = group.times(), group.trails[0].answer.paths
        if times:
            modified_s = times.modified_s
        else:
            modified_s = os.stat(paths[0]).st_mtime if paths else math.inf
        if abs(os.stat(copy).st_mtime - modified_s) > _SAME_TIME_S:
            advice = f"its copy in {self._tree.path} may be of another version; {advice}"
            needs = "copy"
        elif command:
            command = command.replace("BACKUP_FILE", shell_word(copy), 1)
        hint = f"if you trust {copy}, replace the whole file with it"
        if not command:
            hint += ", once its filesystem is mounted"
        return RefusedError(cause or advice, hint if cause else None, command, needs)
