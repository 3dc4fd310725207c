"""Gathers the facts by which `policy.old_data` judges rebuilt bytes."""

import time
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

from scrubd.core.errors import ScrubdError
from scrubd.core.proof import Check, Proof, proven
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import KIB, MIB
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume
from scrubd.policy.differences import FileTimes
from scrubd.policy.old_data import Made, PlaceFacts, are_present
from scrubd.protect.parity.changes import unused_parts
from scrubd.protect.parity.columns import is_blank
from scrubd.protect.parity.fileformat import ParityHeader
from scrubd.protect.parity.layout import BLOCK_BYTES
from scrubd.protect.parity.report import LOST, ParityDamage, ParityReport
from scrubd.stack.answers import cut
from scrubd.stack.climb import Trail, climb
from scrubd.stack.content import DATED
from scrubd.stack.file_times import dates_of
from scrubd.stack.layers.ext4.debugfs import Debugfs
from scrubd.stack.layers.ext4.layer import EXT
from scrubd.stack.location import TIME_LIMIT_S, Location, locate
from scrubd.stack.next_steps import may_be_zeroed, passes_writes
from scrubd.stack.queries import TimeLimit, ask

PRESENT = "present"  # the name of the check

_NEAR_BYTES = 64 * KIB

READ_AGAIN = proven(PRESENT, "it could be read this time, and its bytes match the parity file")
_ALL_MATCHES = proven(PRESENT, "all else on the disk is as it was when the parity was made")
_UNUSED = proven(PRESENT, "its filesystem has not been written since the parity was made")
_FREE = proven(PRESENT, "it is free space, so no data was lost")


class Prover:
    """The report is of `device`, which is the `window` of `disk`. Other extents are the disk's."""

    def __init__(
        self,
        disk: str,
        window: Extent,
        device: str,
        header: ParityHeader,
        report: ParityReport,
        times_without_mends: Callable[[int, FileTimes], FileTimes] = lambda inode, times: times,
    ) -> None:
        self._disk, self._window, self._device = disk, window, device
        self._header, self._report = header, report
        self._without_mends = times_without_mends
        was_idle = header.start is not None and not header.start.was_in_use
        self._made = Made(*header.begun_s, was_idle)
        self.is_written = report.shows_writes or bool(report.unchecked)
        self.not_matching = self._on_disk(report.not_matching(header.layout.segment_bytes))
        self._changed = self._on_disk(
            RangeSet.of(one.extent for one in report.damaged if one.cause not in LOST)
        )

    def _on_disk(self, ranges: RangeSet) -> RangeSet:
        return RangeSet.of(extent.shifted(self._window.start) for extent in ranges)

    @cached_property
    def _unused(self) -> RangeSet:
        if not self._made.was_idle:
            return RangeSet()
        return self._on_disk(unused_parts(self._device, self._header, self._report))

    def checks(self, trails: Sequence[Trail], *, are_lost: bool) -> list[Check]:
        """Say of each place whether its old bytes are the present ones. If not lost, it differs."""
        if not self.is_written:
            return [_ALL_MATCHES] * len(trails)
        checks = []
        for trail, facts in zip(trails, self._facts(trails, are_lost), strict=True):
            check, kind = are_present(PRESENT, self._made, facts, time.time()), trail.answer.kind
            if are_lost:
                is_free = kind == "free" and passes_writes(trail) and may_be_zeroed(trail)
                check = _FREE if is_free else check
            elif check.result == "not shown" and kind in ("file", "metadata"):
                check = check if self._unused.gaps(trail.extent) else _UNUSED
            checks.append(check)
        return checks

    def check_unseen(self) -> Check:
        """Judge a place that cannot be located."""
        unknown = are_present(PRESENT, self._made, PlaceFacts(), time.time())
        return unknown if self.is_written else _ALL_MATCHES

    def _facts(self, trails: Sequence[Trail], are_lost: bool) -> list[PlaceFacts]:
        files = [t for t in trails if t.answer.kind == "file" and t.layers[-1].type in DATED]
        if not files:
            return [PlaceFacts()] * len(trails)
        windows = [self._near(trail.extent) for trail in files]
        runs = locate(self._disk, windows)
        dates = dates_of([Location(t.extent, t) for t in files], TimeLimit(TIME_LIMIT_S))
        by_volume = {trail.volume: trail for trail in files}
        went_back = {volume: self._clock_went_back(trail) for volume, trail in by_volume.items()}
        is_lazy = {volume: _is_lazy(volume, t.layers[-1].type) for volume, t in by_volume.items()}
        known = {}
        for trail, window, dated in zip(files, windows, dates, strict=True):
            run = runs[bisect_right(runs, trail.extent.start, key=lambda one: one.extent.end)]
            is_its_own = run.kind == "file" and run.trail.answer.inode == trail.answer.inode
            near = run.extent.clipped(window) if is_its_own else trail.extent
            known[trail.extent] = PlaceFacts(
                is_file_data=True,
                times=tuple(self._without_mends(trail.answer.inode or 0, t) for t in dated),
                has_witness=self._holds_old_data(near),
                has_changes=are_lost and bool(self._changed.within(near)),
                clock_went_back=went_back[trail.volume],
                is_lazy=is_lazy[trail.volume],
            )
        return [known.get(trail.extent, PlaceFacts()) for trail in trails]

    def _near(self, extent: Extent) -> Extent:
        """Return the extent with its surroundings, as far as the parity knows them."""
        window = self._window
        known = Extent(window.start, window.start + self._report.size_bytes).clipped(window)
        return Extent(extent.start - _NEAR_BYTES, extent.end + _NEAR_BYTES).clipped(known)

    def _holds_old_data(self, extent: Extent) -> bool:
        """Zeros are no witness, since they may have been free space then."""
        return not all(map(self.is_blank, self.not_matching.gaps(extent)))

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
    prover = Prover(device, volume.whole, device, header, report)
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


def _is_lazy(volume: Volume, layer: str) -> bool:
    """A crash leaves no trace once the journal is replayed, so the option alone counts."""
    options, deadline = "", TimeLimit(TIME_LIMIT_S)
    with suppress(ScrubdError):
        argv = ["findmnt", "--fstab", "--noheadings", "--output=OPTIONS", "--source", volume.path]
        options += ask(argv, deadline, good_codes=(0, 1)).stdout.decode(errors="replace")
    with suppress(ScrubdError):
        if layer in EXT:
            options += " " + Debugfs(volume, deadline).header.get("Mount options", "")
    return "lazytime" in options.replace(",", " ").split()
