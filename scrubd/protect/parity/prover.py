"""Gathers the facts by which `policy.old_data` judges rebuilt bytes."""

import time
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.proof import Check, Proof, proven
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import KIB, MIB
from scrubd.linux.io.device import Device
from scrubd.linux.mounts import swap_paths
from scrubd.linux.tools import GiveWay
from scrubd.linux.volume import Volume
from scrubd.policy.old_data import Made, PlaceFacts, are_present, may_be_its_own
from scrubd.protect.parity.file.changes import unused_parts
from scrubd.protect.parity.file.columns import is_blank
from scrubd.protect.parity.file.fileformat import ParityHeader
from scrubd.protect.parity.file.report import LOST, ParityDamage, ParityReport
from scrubd.protect.parity.layout import BLOCK_BYTES
from scrubd.stack.answers import cut
from scrubd.stack.climb import Trail, climb
from scrubd.stack.file_times import Dates, dates_of, why_times_lag
from scrubd.stack.layers.ext4.debugfs import Debugfs
from scrubd.stack.layers.ext4.layer import EXT
from scrubd.stack.location import TIME_LIMIT_S, Location, locate
from scrubd.stack.next_steps import may_be_zeroed, passes_writes
from scrubd.stack.queries import TimeLimit, ask
from scrubd.store.own_writes import OwnWriteNotes

PRESENT = "present"  # the name of the check

NEAR_BYTES = 64 * KIB
_POOL_BLOCK_BYTES_MIN = 64 * KIB
_WITH_CTIME = (*EXT, "xfs", "ntfs", "btrfs")  # FAT and exFAT have none

READ_AGAIN = proven(PRESENT, "it could be read this time, and its bytes match the parity file")
_ALL_MATCHES = proven(PRESENT, "all else on the disk is as it was when the parity was made")
_UNUSED = proven(PRESENT, "its filesystem has not been written since the parity was made")
_FREE = proven(PRESENT, "it is free space, so no data was lost")


class Offer(NamedTuple):
    """Rebuilt bytes for one place."""

    trail: Trail
    present: Check
    may_be_its_own: bool  # they are worth a copy of the file, if only as it was then
    as_of_s: float


class Surroundings(NamedTuple):
    """Of a place, in its file's run of blocks. `PlaceFacts` explains each."""

    has_witness: bool
    has_changes: bool
    was_blank: bool = False


class Prover(ABC):
    """Each kind of parity says when it was made, and how a file's blocks compare with it."""

    is_written: bool  # a caller that sees a write sets this

    def __init__(
        self, disk: str, own_writes: OwnWriteNotes | None, give_way: GiveWay | None = None
    ) -> None:
        self._disk, self._own_writes, self._give_way = disk, own_writes, give_way

    @abstractmethod
    def _made_of(self, extent: Extent) -> Made: ...

    @abstractmethod
    def _near(self, extent: Extent) -> Extent:
        """Return the extent with its surroundings, as far as the parity knows them."""

    @abstractmethod
    def _compare(self, place: Extent, run: Extent, *, is_lost: bool) -> Surroundings: ...

    @abstractmethod
    def _clock_went_back(self, trail: Trail) -> bool: ...

    @abstractmethod
    def _unwritten(self, trail: Trail) -> Check | None:
        """Return what shows that nothing has been written since, so that no times are needed."""

    def _had_lazy_crash(self, trail: Trail) -> bool:
        return False

    def _excused(self, trail: Trail, check: Check, *, is_lost: bool) -> Check:
        """Return the check by the file's times, or a better one."""
        return check

    def checks(self, trails: Sequence[Trail], *, are_lost: bool) -> list[Check]:
        """Say of each place whether its old bytes are the present ones. If not lost, it differs."""
        return [offer.present for offer in self.offers(trails, are_lost=are_lost)]

    def offers(self, trails: Sequence[Trail], *, are_lost: bool) -> list[Offer]:
        unwritten = list(map(self._unwritten, trails))
        unsure = [trail for trail, check in zip(trails, unwritten, strict=True) if not check]
        known, offers = self._facts(unsure, are_lost), []
        for trail, check in zip(trails, unwritten, strict=True):
            made, facts = self._made_of(trail.extent), known.get(trail.extent, PlaceFacts())
            present = check or self._excused(
                trail, are_present(PRESENT, made, facts, time.time()), is_lost=are_lost
            )
            is_own = present.holds or may_be_its_own(made, facts)
            offers.append(Offer(trail, present, is_own, made.latest_s))
        return offers

    def _facts(self, trails: Sequence[Trail], are_lost: bool) -> dict[Extent, PlaceFacts]:
        swaps, deadline = set(swap_paths()), TimeLimit(TIME_LIMIT_S, self._give_way)
        files = [t for t in trails if t.answer.kind == "file" and swaps.isdisjoint(t.answer.paths)]
        if not files:
            return {}
        windows = [_moved_together(trail, self._near(trail.extent)) for trail in files]
        runs = locate(self._disk, windows, deadline.check(), deadline.tools_give_way)
        dates = dates_of([Location(trail.extent, trail) for trail in files], deadline)
        layers = {trail.volume: trail.layers[-1].type for trail in files}
        is_lazy = {volume: _is_lazy(volume, layer, deadline) for volume, layer in layers.items()}
        known = {}
        for trail, window, dated in zip(files, windows, dates, strict=True):
            run = runs[bisect_right(runs, trail.extent.start, key=lambda one: one.extent.end)]
            is_its_own = run.kind == "file" and run.trail.answer.inode == trail.answer.inode
            near = run.extent.clipped(window) if is_its_own else trail.extent
            known[trail.extent] = PlaceFacts(
                is_file_data=True,
                times=self._times(trail, dated),
                times_lag=why_times_lag(trail),
                clock_went_back=self._clock_went_back(trail),
                is_lazy=is_lazy[trail.volume] or self._had_lazy_crash(trail),
                **self._compare(trail.extent, near, is_lost=are_lost)._asdict(),
            )
        return known

    def _times(self, trail: Trail, dated: Dates) -> Dates:
        if trail.layers[-1].type not in _WITH_CTIME:
            return ()
        notes, inode = self._own_writes, trail.answer.inode or 0
        return tuple(notes.times_without(inode, times) if notes else times for times in dated)


class FileProver(Prover):
    """The report is of `device`, which is the `window` of `disk`. Other extents are the disk's."""

    def __init__(
        self,
        disk: str,
        window: Extent,
        device: str,
        header: ParityHeader,
        report: ParityReport,
        own_writes: OwnWriteNotes | None = None,
    ) -> None:
        super().__init__(disk, own_writes)
        self._window, self._device = window, device
        self._header, self._report = header, report
        was_idle = header.start is not None and not header.start.was_in_use
        self._made = Made(*header.begun_s, was_idle)
        self.is_written = report.shows_writes or bool(report.unchecked)
        self.not_matching = self._on_disk(report.not_matching(header.layout.segment_bytes))
        self._changed = self._on_disk(
            RangeSet.of(one.extent for one in report.damaged if one.cause not in LOST)
        )
        self._went_back: dict[Volume, bool] = {}

    def _on_disk(self, ranges: RangeSet) -> RangeSet:
        return RangeSet.of(extent.shifted(self._window.start) for extent in ranges)

    @cached_property
    def _unused(self) -> RangeSet:
        if not self._made.was_idle:
            return RangeSet()
        return self._on_disk(unused_parts(self._device, self._header, self._report))

    def _made_of(self, extent: Extent) -> Made:
        return self._made

    def _unwritten(self, trail: Trail) -> Check | None:
        return None if self.is_written else _ALL_MATCHES

    def _excused(self, trail: Trail, check: Check, *, is_lost: bool) -> Check:
        kind = trail.answer.kind
        if is_lost:
            is_free = kind == "free" and passes_writes(trail) and may_be_zeroed(trail)
            return _FREE if is_free else check
        if check.result == "not shown" and kind in ("file", "metadata"):
            return check if self._unused.gaps(trail.extent) else _UNUSED
        return check

    def check_unseen(self) -> Check:
        """Judge a place that cannot be located."""
        unknown = are_present(PRESENT, self._made, PlaceFacts(), time.time())
        return unknown if self.is_written else _ALL_MATCHES

    def _near(self, extent: Extent) -> Extent:
        window = self._window
        known = Extent(window.start, window.start + self._report.size_bytes).clipped(window)
        return Extent(extent.start - NEAR_BYTES, extent.end + NEAR_BYTES).clipped(known)

    def _compare(self, place: Extent, run: Extent, *, is_lost: bool) -> Surroundings:
        """Zeros are no witness, since they may have been free space then."""
        has_witness = not all(map(self.is_blank, self.not_matching.gaps(run)))
        return Surroundings(has_witness, is_lost and bool(self._changed.within(run)))

    def is_blank(self, extent: Extent) -> bool:
        """Say whether it gives nothing but zeros."""
        with Device(self._disk) as device:
            sector_bytes = device.geometry.logical_bytes
            for piece in cut(extent, MIB):
                sectors = piece.widened(sector_bytes).clipped(self._window)
                data = device.read(sectors).data or b""
                if not is_blank(data[slice(*piece.shifted(-sectors.start))]):
                    return False
        return True

    def _clock_went_back(self, trail: Trail) -> bool:
        if trail.volume not in self._went_back:
            self._went_back[trail.volume] = self._is_dated_too_early(trail)
        return self._went_back[trail.volume]

    def _is_dated_too_early(self, trail: Trail) -> bool:
        """An ext4 that was mounted after the parity was made should not say that it was before."""
        first_block = Extent(0, BLOCK_BYTES).shifted(-trail.layers[-1].shift_bytes)
        if trail.layers[-1].type not in EXT or not self._made.was_idle:
            return False
        if not self._changed.within(first_block):
            return False
        try:
            header = Debugfs(trail.volume, TimeLimit(TIME_LIMIT_S)).header
            written_s = time.mktime(time.strptime(header["Last write time"])) + 1  # cut to 1 s
        except (ScrubdError, LookupError, ValueError):
            return True
        return written_s + 1 < self._made.earliest_s  # the kernel's own clock lags by a tick


def judged_damage(
    device: str, header: ParityHeader, report: ParityReport
) -> list[tuple[ParityDamage, Proof]]:
    """Return the damage, and for what is lost whether the rebuilt bytes are the present ones."""
    if report.problem:  # the disk may be gone, and what was not read may differ
        return [(damage, "not shown") for damage in report.damaged]
    volume = Volume.at(device)
    prover = FileProver(device, volume.whole, device, header, report)
    lost = RangeSet.of(
        one.extent for one in report.damaged if one.rebuildable and one.cause in LOST
    )
    results: dict[Proof, RangeSet] = defaultdict(RangeSet)
    if prover.is_written and (there := RangeSet.of(lost.within(volume.whole))):
        trails = climb(volume, there, TimeLimit(TIME_LIMIT_S), contents=True)
        for trail, check in zip(trails, prover.checks(trails, are_lost=True), strict=True):
            results[check.result].add(trail.extent)
            lost.remove(trail.extent)
    for extent in lost:
        results[prover.check_unseen().result].add(extent)
    judged: list[tuple[ParityDamage, Proof]] = []
    for damage in report.damaged:
        parts = [
            (ParityDamage(part, damage.cause, rebuildable=result != "failed"), result)
            for result, extents in results.items()
            for part in extents.within(damage.extent)
        ]
        judged += sorted(parts) or [(damage, "not shown")]
    return judged


def _moved_together(trail: Trail, near: Extent) -> Extent:
    """A thin pool moves each of its blocks by itself, and no file's times show that."""
    if not trail.thin:
        return near
    shift_bytes = trail.thin.shift_bytes
    first = Extent(trail.extent.start, trail.extent.start + 1).shifted(shift_bytes)
    block = first.widened(_POOL_BLOCK_BYTES_MIN).shifted(-shift_bytes)
    return near.clipped(block) if trail.extent.end <= block.end else trail.extent


def _is_lazy(volume: Volume, layer: str, deadline: TimeLimit) -> bool:
    """A crash leaves no trace once the journal is replayed, so the option alone counts."""
    options = ""
    with suppress(ScrubdError):
        argv = ["findmnt", "--fstab", "--noheadings", "--output=OPTIONS", "--source", volume.path]
        options += ask(argv, deadline, good_codes=(0, 1)).stdout.decode(errors="replace")
    with suppress(ScrubdError):
        if layer in EXT:
            options += " " + Debugfs(volume, deadline).header.get("Mount options", "")
    return "lazytime" in options.replace(",", " ").split()
