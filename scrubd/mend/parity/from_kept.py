"""Puts back what the daemon's parity has rebuilt, without reading the rest of the disk.

`KeptProver` judges the bytes when the plan is made. For the write, a device that nothing
uses gets `LastLook`. A mounted file is leased, and must still have the very ctime and blocks that
it had before they were judged, so that all that was proven of it still holds.
"""

import math
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

from scrubd.advice.sites import is_set_aside
from scrubd.advice.wording import local_time
from scrubd.core.errors import ScrubdError
from scrubd.core.output import closing_descriptor
from scrubd.core.proof import Check, not_shown
from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux.volume import Volume
from scrubd.mend.parity.copies import plan_copies
from scrubd.mend.parity.writes import LastLook, Promise, write_mark
from scrubd.mend.plan.choice import naming
from scrubd.mend.plan.groups import Group, joined
from scrubd.mend.plan.planning import Planning
from scrubd.mend.plan.subject import Subject
from scrubd.mend.targets.target import Place, Target, Write, drop_cached, write_direct
from scrubd.mend.writing import verdict
from scrubd.mend.writing.lost import rewrite_lost
from scrubd.protect.parity.kept.advice import can_be_copied, can_be_written, is_encrypted
from scrubd.protect.parity.kept.keeping import ReadSound, rebuild_and_keep
from scrubd.protect.parity.kept.prover import KeptProver, Listed
from scrubd.protect.parity.prover import PRESENT, Offer
from scrubd.protect.parity.store.files import read_index_header
from scrubd.protect.signatures.vouch import segments_in_doubt
from scrubd.stack.climb import Trail
from scrubd.stack.content import IN_PLACE
from scrubd.stack.files import unmounting
from scrubd.stack.next_steps import passes_writes
from scrubd.stack.plan import Plan, RefusedError, Result, WriteJob
from scrubd.store.kept_bytes import KeptBytes

_IN_DOUBT = not_shown(PRESENT, "a program may have changed it on purpose")


def take(planning: Planning, *, undo: bool = False, is_last_try: bool = True) -> None:
    """With `undo`, lost places get bytes that are not proven too, and stay listed.

    Only the last try in a plan says why it leaves a place.
    """
    subject, groups = planning.subject, _by_file(planning.left())
    extents = [extent for group in groups for extent in group.extents]
    kept = _kept(subject, extents, planning.plan.warnings if is_last_try else [])
    groups = [group for group in groups if any(map(kept.within, group.extents))]
    if not groups:
        return
    # Both come before the bytes are judged, so that no write can fall between.
    targets = [_target_of(planning, group) for group in groups]
    marks = {group.trails[0].volume: write_mark(group.trails[0].volume) for group in groups}
    prover = _prover(subject)
    survey = prover.survey(trail for group in groups for trail in group.trails)
    way = _KeptWay(planning, prover, survey.offers, marks, undo=undo, explains=is_last_try)
    lacking = RangeSet.of(trail.extent for trail in survey.lacking)
    for group, target in zip(groups, targets, strict=True):
        way.plan(group, target, is_whole=not any(map(lacking.within, group.extents)))
    if sound := [trail.extent for trail in survey.sound]:
        intent = "it reads just as it was signed, so it only comes off the list"
        planning.add(WriteJob(sound, intent, partial(_unlist, subject, sound)))


def plan_unproven(planning: Planning) -> Plan:
    take(planning, undo=True)
    return planning.finish()


def plan_kept_copies(subject: Subject, folder: str) -> Plan:
    listed = RangeSet.of([*subject.ranges("unreadable"), *subject.ranges("corrupt")])
    doubted, warnings = _in_doubt(subject, listed), list[str]()
    extents = [*listed.within(subject.window), *doubted]
    _kept(subject, extents, warnings)
    prover = _prover(subject, doubted)
    offers, lacking, _ = prover.survey(subject.trails(extents))
    offers = [
        o._replace(present=_IN_DOUBT) if doubted.within(o.trail.extent) else o for o in offers
    ]
    plan = plan_copies(subject, folder, offers, prover.old_bytes, lacking)
    lost = "it is in doubt, and no parity has all of its earlier data"
    plan.results = [
        Result(one.extent, "corrupt", lost)
        if one.status == "unreadable" and doubted.within(one.extent)
        else one
        for one in plan.results
    ]
    plan.warnings += warnings
    return plan


def _in_doubt(subject: Subject, listed: RangeSet) -> RangeSet:
    """A doubt is no finding, and may be a large container. So its file must be named."""
    if subject.choice.file is None:
        return RangeSet()
    segments = RangeSet.of(segments_in_doubt(subject.config.state_dir, subject.disk.id))
    parts = [part for one in segments.within(subject.window) for part in listed.gaps(one)]
    return RangeSet.of(t.extent for t in subject.trails(parts) if subject.choice.takes(t))


def _reading(subject: Subject) -> ReadSound:
    return subject.reader().read  # which opens nothing for the disk itself


def _prover(subject: Subject, doubted: Iterable[Extent] = ()) -> KeptProver:
    listed = Listed.all_of(subject.findings)
    listed += [Listed(extent, "corrupt", "signature", time.time()) for extent in doubted]
    return KeptProver(subject.config.state_dir, subject.disk, listed, _reading(subject))


def _kept(subject: Subject, extents: list[Extent], warnings: list[str]) -> RangeSet:
    """Rebuild what the daemon has not, and return all that is kept."""
    whose, unreadable = (subject.config.state_dir, subject.disk.id), subject.ranges("unreadable")
    try:
        rebuild_and_keep(*whose, extents, unreadable, _reading(subject), math.inf)
    except ScrubdError as error:
        warnings.append(f"not all that its parity can rebuild was tried: {error.one_line()}")
    kept = RangeSet.of(KeptBytes(*whose).segments())
    if any(map(kept.gaps, extents)) and (path := _missing_store(subject)):
        warnings.append(
            f"its parity, {path}, is not there. Before you give up any data, mount the disk that "
            "holds it, and run this again"
        )
    return kept


def _missing_store(subject: Subject) -> str | None:
    if subject.status and subject.status.protection.store:
        with suppress(OSError, ScrubdError):  # the rebuild has met it, and warned
            header = read_index_header(subject.config.state_dir, subject.disk.id)
            if header and header.path and not os.path.exists(header.path):
                return header.path
    return None


def _by_file(groups: list[Group]) -> list[Group]:
    """Join a file's lost and corrupt places. After one write, a second would find it changed."""
    return joined(groups, lambda group: group.file_key if group.trails[0].answer.inode else group)


def _target_of(planning: Planning, group: Group) -> Target | ScrubdError:
    trail = group.trails[0]
    try:
        group.check_stack()
        if not can_be_written(trail) or (trail.thin and is_encrypted(trail)):
            return RefusedError(
                f"scrubd-mend cannot write into this {group.layer} while it is in use"
            )
        if trail.answer.inode and group.layer in IN_PLACE and not group.file_map.runs:
            return RefusedError("its file has just changed", "run this again")
        return group.target(planning.journal, may_fill=False)
    except ScrubdError as error:
        return error


def _unlist(subject: Subject, extents: list[Extent]) -> Iterator[Result]:
    yield from (verdict.conclude_unwritten(subject, extent) for extent in extents)
    _tidy(subject)


def _tidy(subject: Subject) -> None:
    now = subject.up_to_date()
    damaged = [*now.ranges("unreadable"), *now.ranges("corrupt")]
    KeptBytes(subject.config.state_dir, subject.disk.id).keep_only(damaged)


class _KeptWay:
    def __init__(
        self,
        planning: Planning,
        prover: KeptProver,
        offers: list[Offer],
        marks: dict[Volume, object],
        *,
        undo: bool,
        explains: bool,
    ) -> None:
        self._planning, self._subject, self._prover = planning, planning.subject, prover
        self._offers, self._undo, self._explains = offers, undo, explains
        self._looks = {v: LastLook(self._subject, prover, mark) for v, mark in marks.items()}

    def plan(self, group: Group, target: Target | ScrubdError, *, is_whole: bool) -> None:
        """`is_whole` says that there are bytes for all of the group."""
        places = RangeSet.of(group.extents)
        offers = [offer for offer in self._offers if offer.trail.extent.start in places]
        proofs = [offer for offer in offers if offer.present.holds]
        doubts = [offer for offer in offers if not offer.present.holds]
        if isinstance(target, ScrubdError):
            if offers and group.location.kind != "free":
                self._leave_unwritten(group, offers, target, is_whole=is_whole)
            return
        if proofs:
            intent = f"it comes back from the disk's parity, written {target.way}"
            self._add(group, target, proofs, intent)
        elif self._undo and (wanted := list(filter(self._may_be_forced, doubts))):
            intent = (
                f"it gets the data of {local_time(wanted[0].as_of_s)} from the disk's parity, "
                f"written {target.way}, although {wanted[0].present.text}. It stays listed as in "
                "doubt"
            )
            self._add(group, target, wanted, intent)
        if doubts and group.location.kind != "free":
            self._leave(doubts, doubts[0].present.text, is_whole=is_whole)

    def _may_be_forced(self, offer: Offer) -> bool:
        """Bytes that are not proven replace none that read, and none that are known to be newer."""
        is_lost = not self._subject.ranges("unreadable").gaps(offer.trail.extent)
        is_anothers = offer.trail.answer.kind == "file" and not offer.may_be_its_own
        return is_lost and offer.present.result != "failed" and not is_anothers

    def _leave_unwritten(
        self, group: Group, offers: list[Offer], refusal: ScrubdError, *, is_whole: bool
    ) -> None:
        """Nothing writes to a read-only mount, so unmounting it is easier than a copy."""
        doubt = next((offer.present.text for offer in offers if not offer.present.holds), None)
        command = refusal.command if isinstance(refusal, RefusedError) else None
        is_read_only = group.mount and group.mount.options.startswith("ro")
        if is_read_only and command and (self._planning.tree or not doubt):
            extents = (offer.trail.extent for offer in offers)
            self._planning.leave(extents, refusal.one_line(), command)
        elif not (group.location.kind == "file" and is_set_aside(group.location.site)):
            self._leave(offers, doubt or refusal.one_line(), is_whole=is_whole)

    def _leave(self, offers: list[Offer], cause: str, *, is_whole: bool) -> None:
        """Where the bytes are of no use, the place gets the usual advice."""
        if not self._explains:
            return
        extents, trail = [offer.trail.extent for offer in offers], offers[0].trail
        rebuilt = f"its parity has rebuilt it as it was on {local_time(offers[0].as_of_s)}, but"
        name = f"scrubd-mend {self._subject.argument}"
        has_better_way = trail.answer.is_folder or (
            trail.answer.kind == "file" and not is_encrypted(trail)
        )
        if is_whole and all(o.may_be_its_own and can_be_copied(o.trail) for o in offers):
            message = f"{rebuilt} {cause}. {self._lead_to_copy(offers)} a repaired copy written"
            self._planning.leave(extents, f"{message} to another disk", f"{name} --to FOLDER")
        elif all(offer.present.holds for offer in offers):
            command = unmounting(trail.volume, self._planning.command())
            self._planning.leave(extents, f"{rebuilt} {cause}", command)
        elif all(map(self._may_be_forced, offers)) and not has_better_way:
            anyway = "write that data all the same, and have it listed as in doubt"
            message = f"{rebuilt} {cause}. Back up what the disk holds. Then, to {anyway}:"
            self._planning.leave(extents, message, f"{name} --undo-changes {naming(extents)}")

    def _lead_to_copy(self, offers: list[Offer]) -> str:
        """A copy is second to a write in place, where there can be one."""
        if offers[0].trail.answer.layer not in IN_PLACE or not passes_writes(offers[0].trail):
            return "Have"
        if all(offer.present.holds for offer in offers):
            return "Or else have"
        if self._planning.tree:
            return "Nor has the backup mended it, so have"
        return "With a backup, --from BACKUP_FOLDER mends it in place. With none, have"

    def _add(self, group: Group, target: Target, offers: list[Offer], intent: str) -> None:
        trails, present = [offer.trail for offer in offers], offers[0].present
        extents, places = [t.extent for t in trails], replace(group, trails=trails).places
        if not group.mount:
            is_lost = not any(map(self._subject.ranges("unreadable").gaps, extents))
            promise = Promise(extents, trails, present, is_lost)
            target = self._looks[trails[0].volume].guarding(target, promise)
            target = target._replace(opened=partial(self._noting_own_writes, target, trails[0]))
        if is_encrypted(trails[0]):
            opened = partial(_beneath, self._subject, target, trails[0].answer.paths)
            sector_bytes = self._subject.geometry.physical_bytes
            target = Target(self._subject.volume, sector_bytes, target.way, opened)
            places = [place._replace(shift_bytes=0) for place in places]
        self._planning.add(WriteJob(extents, intent, partial(self._run, target, places, present)))

    @contextmanager
    def _noting_own_writes(self, target: Target, trail: Trail) -> Iterator[Write]:
        """Where the device is a plain part of the disk, all of that is known to be held."""
        is_plain = all(layer.type == "partition" for layer in trail.layers[:-1])
        with target.opened() as write:
            try:
                yield write
            finally:
                if is_plain:
                    held = trail.volume.whole.shifted(-trail.layers[-1].shift_bytes)
                    self._prover.note_own_writes(held)

    def _run(self, target: Target, places: list[Place], present: Check) -> Iterator[Result]:
        def old_bytes(extent: Extent) -> bytes:
            place = next(place for place in places if place.on_volume.overlaps(extent))
            return self._prover.old_bytes(extent.shifted(-place.shift_bytes))

        yield from rewrite_lost(self._subject, target, places, old_bytes, present)
        _tidy(self._subject)


@contextmanager
def _beneath(subject: Subject, top: Target, paths: tuple[str, ...]) -> Iterator[Write]:
    """Encrypted bytes go to the disk itself, while `top` keeps others out."""
    with (
        top.opened(),
        closing_descriptor(os.open(subject.disk.path, os.O_RDWR | os.O_DIRECT)) as disk,
    ):
        subject.check_attached()
        yield partial(write_direct, disk)
    drop_cached(paths)
