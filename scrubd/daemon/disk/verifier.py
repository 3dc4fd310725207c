"""The observer that signs what is read, and turns what differs into findings.

The read loop only computes a signature and looks at the disk's counters. The table is on the state
disk, which may hang, so all work on it is done later, in order, by a job queue.
"""

import logging
import math
import time
from collections.abc import Callable
from functools import partial

from scrubd.core.findings import Finding
from scrubd.core.ranges import Extent
from scrubd.core.reads import ReadResult
from scrubd.daemon.background import JobQueue
from scrubd.daemon.disk.observers import DiskObserver
from scrubd.daemon.disk.sorting import SortJob
from scrubd.daemon.disk.state import DiskState
from scrubd.daemon.log import fields
from scrubd.linux.disk import Disk
from scrubd.policy.decisions import Changes
from scrubd.policy.differences import Sorted, Tally
from scrubd.policy.erasure import pattern_of
from scrubd.policy.schedule.order import Layout
from scrubd.signatures.returned import ReturnedDisk
from scrubd.signatures.signature import sign
from scrubd.signatures.signer import Comparison, Sample, Signer, stop_watching
from scrubd.signatures.writes import Look, look_at

log = logging.getLogger(__name__)

_SORT_EVERY_S = 600.0  # until the pass ends; each search can read all of the disk's metadata
_QUICK_TO_LOOK_THROUGH = 1000
_LINES_MAX = 40
_JOBS_MAX = 8192  # beyond which segments go unverified, and `verified_share` shows it
_BEHIND = "the state disk does not keep up, so some segments are not verified"


class Verifier(DiskObserver):
    """Does nothing while `signatures` is off."""

    def __init__(self, state: DiskState, disk: Disk, state_dir: str, jobs: JobQueue) -> None:
        self._state, self._disk, self._state_dir, self._jobs = state, disk, state_dir, jobs
        self._on: bool | None = None
        self._retired = False
        # Only the jobs use these.
        self._signer: Signer | None = None
        self._accepted: set[Extent] = set()
        self._pass_ended = self._sort_all = False
        self._sort_again_s = -math.inf

    def observe(self, result: ReadResult) -> None:
        if not self._on:
            return
        extent, layout = result.extent, self._state.layout
        if result.data is None:
            self._later(self._give_up_on, extent)
        elif (request := self._state.verifying) and request.erased:
            # Zeros match the signature of zeros, and are no sign of the old data.
            telling = pattern_of(result.data, extent.start) is None
            self._later(self._check_erased, extent, sign(result.data) if telling else None)
        elif extent == layout.segment_at(extent.start):
            self._later(self._check, Sample(extent, sign(result.data), look_at(self._disk)), layout)

    def resume(self) -> None:
        disk = self._state.disk
        if disk and (on := disk.policy.signatures) != self._on:
            self._on = on
            self._jobs.submit(partial(self._switch, look_at(self._disk) if on else None, on=on))
        if self._on:
            # A write during the rest would otherwise cost the next read its signature.
            self._later(self._catch_up, look_at(self._disk))

    def note_changes(self, changes: Changes) -> None:
        if changes.restarted:
            self._later(Signer.restart_pass)
        if changes.ended:
            # All findings once a pass, since some may be older than the table.
            self._later(self._mark_unreadable, self._state.findings())
            self._later(self._end_pass)
        elif changes.found:
            self._later(self._mark_unreadable, changes.found)

    def flush(self) -> None:
        self._later(self._sort_early)
        self._later(self._flush)

    def close(self, *, for_good: bool) -> None:
        self._retired = True
        if self._on or for_good:
            self._jobs.submit(partial(self._close, for_good=for_good))

    def _later(self, job: Callable[..., object], *arguments: object) -> None:
        """Have `job` called with the signer and the arguments, if there still is a signer then."""
        if self._on and len(self._jobs) < _JOBS_MAX:
            self._jobs.submit(lambda: self._signer and job(self._signer, *arguments))
        elif self._on:
            self._state.note_problem("signatures", _BEHIND)

    # The jobs.

    def _switch(self, look: Look | None, *, on: bool) -> None:
        if self._retired:
            return  # a later worker may have the table by now
        if not on:
            self._state.sorting.tally = Tally()
            self._close(for_good=True)
            return
        self._signer = Signer(self._state_dir, self._disk, look)
        for finding in self._state.findings():
            if finding.status == "corrupt" and not finding.acknowledged:
                self._signer.pin(finding.extent)  # a crash may have come before the table's save
        for segment in self._signer.returned.left_over():
            self._state.confirm(segment)
        self._flush(self._signer)
        self._state.note_pass_verified(self._signer.verified_share)

    def _close(self, *, for_good: bool) -> None:
        signer, self._signer = self._signer, None
        sorting = self._state.sorting
        sorting.job, sorting.confirming = None, False
        if signer:
            signer.close(stays=self._state.scrubbed)
        if for_good:
            stop_watching(self._state_dir, self._disk.id)
            self._state.note_pass_verified(None)
            self._state.note_problem("signatures", None)

    def _catch_up(self, signer: Signer, look: Look | None) -> None:
        signer.note_look(look)
        acknowledged = self._state.acknowledged_corruption()
        for extent in acknowledged - self._accepted:
            signer.accept(extent)
        self._accepted = acknowledged
        self._sort_early(signer)

    def _check(self, signer: Signer, sample: Sample, layout: Layout) -> None:
        segment = sample.extent
        match signer.check(sample, layout):
            case Comparison.DIFFERS:
                self._state.confirm(segment)
            case Comparison.HEALED:
                self._state.note_restored(segment)
            case Comparison.CORRUPT:
                self._note_corrupt(segment)
            case Comparison.UNSORTED:
                for extent in signer.returned.worth_reading(segment.start // layout.segment_bytes):
                    self._state.confirm(extent)
        self._finish_pass(signer)

    def _note_corrupt(self, segment: Extent) -> None:
        accepted = set(filter(segment.overlaps, self._accepted))
        self._accepted -= accepted
        self._state.note_corrupt(segment, anew=bool(accepted))

    def _sort_early(self, signer: Signer) -> None:
        """A pass can take a month. Plain corruption and plain writes need not wait for its end."""
        if time.monotonic() >= self._sort_again_s and not self._state.verifying:
            self._ask_for_sorting(signer)
            if signer.returned.unsorted_count > _QUICK_TO_LOOK_THROUGH:
                self._sort_again_s = time.monotonic() + _SORT_EVERY_S

    def _ask_for_sorting(self, signer: Signer) -> None:
        sorting, returned = self._state.sorting, signer.returned
        if sorting.job or not (found := returned.differences(final=self._sort_all)):
            self._sort_all &= bool(sorting.job)
            return
        self._sort_all, sorting.obstacle, sorting.tally = False, None, returned.tally

        def deliver(verdicts: list[Sorted]) -> None:
            self._jobs.submit(partial(self._take_verdicts, returned, verdicts, final=found.final))

        sorting.job = SortJob(found, deliver)

    def _take_verdicts(
        self, returned: ReturnedDisk, verdicts: list[Sorted], *, final: bool
    ) -> None:
        if (signer := self._signer) is None:
            return  # the disk has gone, and the next pass finds the differences again
        if returned is signer.returned:  # or else the segments have another size by now
            corrupt, others = returned.take(verdicts, final=final)
            for segment in corrupt:
                signer.pin(segment)
                self._note_corrupt(segment)
            for segment in returned.suspect_extents():
                self._state.confirm(segment)
            _log_unclear(self._disk, others)
        self._state.sorting.confirming = True  # so that it never seems done in between
        self._state.sorting.job, self._sort_again_s = None, time.monotonic() + _SORT_EVERY_S
        if self._sort_all:
            self._ask_for_sorting(signer)
        self._flush(signer)

    def _give_up_on(self, signer: Signer, failed: Extent) -> None:
        signer.drop_doubt(failed)  # the policy follows a failed read up
        self._finish_pass(signer)

    def _check_erased(self, signer: Signer, extent: Extent, signature: int | None) -> None:
        matches = signer.forget_unless(extent, signature)
        if matches is not None and signature is not None:
            self._state.note_old_signature(extent, matches=matches)
        self._give_up_on(signer, extent)  # on any doubt from before the erasure

    def _mark_unreadable(self, signer: Signer, findings: list[Finding]) -> None:
        for finding in findings:
            if finding.status == "unreadable":
                signer.mark_unreadable(finding.extent, self._state.layout)

    def _end_pass(self, signer: Signer) -> None:
        self._pass_ended = True
        self._finish_pass(signer)

    def _finish_pass(self, signer: Signer) -> None:
        if self._pass_ended and not signer.has_doubts:
            self._pass_ended = False
            signer.end_pass()
            self._sort_all = True
            self._ask_for_sorting(signer)
            self._flush(signer)
            self._state.note_pass_verified(signer.verified_share)
        elif self._state.sorting.confirming and not signer.returned.suspects:
            self._flush(signer)

    def _flush(self, signer: Signer) -> None:
        signer.flush()
        self._state.note_problem("signatures", signer.problem)
        sorting, returned = self._state.sorting, signer.returned
        sorting.tally, sorting.confirming = returned.tally, bool(returned.suspects)


def _log_unclear(disk: Disk, verdicts: list[Sorted]) -> None:
    """Those in files come first, since their owner may want to check them."""
    unclear = sorted((v for v in verdicts if v.verdict == "unclear"), key=lambda v: not v.paths)
    for one in unclear[:_LINES_MAX]:
        where = {"offset_bytes": one.extent.start, "length_bytes": one.extent.length}
        told = fields(disk=disk.id, **where, reason=one.reason, paths=", ".join(one.paths) or None)
        log.info("unclear difference from a signature: %s", told)
