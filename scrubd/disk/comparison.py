"""How far a disk's comparison with its signatures has come, and what waits for the locator."""

import math
import threading
from collections.abc import Callable
from dataclasses import replace

from scrubd.core.findings import Findings
from scrubd.core.ranges import Extent
from scrubd.disk.clock import Clock
from scrubd.disk.journal import Journal
from scrubd.disk.save_queue import Urgency
from scrubd.disk.sorting import Sorting, SortJob
from scrubd.disk.verification import VerificationTracker
from scrubd.policy.comparison import listed
from scrubd.policy.differences import Tally
from scrubd.store.records import DiskRecord

_COMPARING_S_MAX = 2.0


class ComparisonTracker:
    """A part of `DiskState`.

    It calls `hasten` after any step that a verification may be waiting for, and `reconfigure` when
    the size of the signed segments has changed.
    """

    def __init__(
        self,
        lock: threading.RLock,
        record: DiskRecord,
        findings: Findings,
        journal: Journal,
        verification: VerificationTracker,
        clock: Clock,
        *,
        hasten: Callable[[], None],
        reconfigure: Callable[[], None],
    ) -> None:
        self._lock, self._record, self._findings = lock, record, findings
        self._journal, self._verification, self._clock = journal, verification, clock
        self._hasten, self._reconfigure = hasten, reconfigure
        self.sorting = Sorting()
        self.verified_share: float | None = None
        self._comparing_until_s = -math.inf

    @property
    def is_catching_up(self) -> bool:
        return self._clock.now_s() < self._comparing_until_s

    def note_pass_end(self, *, signed: bool) -> None:
        with self._lock:
            self.ask_for_review()
            if signed:
                self._comparing_until_s = self._clock.now_s() + _COMPARING_S_MAX

    def ask_for_review(self) -> None:
        with self._lock:
            if any(finding.acknowledged for finding in self._findings.of("corrupt")):
                self.sorting = replace(self.sorting, review=object())

    # For the comparer.

    def note_differences(self, tally: Tally, *, segment_bytes: int) -> None:
        with self._lock:
            kept = self._record.signatures
            before = kept.tally
            kept.tally = tally.acknowledged() if kept.accepted else tally
            if new := [p for p in kept.tally.doubtful_paths if p not in before.doubtful_paths]:
                message = f"has data that changed with no sign of a write, in {listed(new)}"
                self._journal.announce("doubt", message, paths=new)
            if replace(kept.tally, unsorted_bytes=before.unsorted_bytes) != before:
                self._journal.save(Urgency.SOON)
            if segment_bytes != kept.segment_bytes:
                kept.segment_bytes = segment_bytes
                self._reconfigure()

    def note_sorting(self, job: SortJob | None, written_s: float | None, confirming: bool) -> None:
        """Call `note_differences` first, since a verification may end as soon as no job is left."""
        with self._lock:
            before = self.sorting
            self.sorting = replace(before, job=job, written_s=written_s, confirming=confirming)
            if job and job is not before.job:
                self.note_obstacle(None)
            if job is not before.job or confirming != before.confirming:
                self._hasten()

    def drop_sorting(self) -> None:
        """The table is closed. A verification waits for the next worker to do the rest."""
        with self._lock:
            self._verification.await_comparison()
            self.note_sorting(None, None, confirming=False)

    def take_acceptance(self) -> bool:
        """Say, once, whether the owner has acknowledged the differences that were open."""
        with self._lock:
            accepted, self._record.signatures.accepted = self._record.signatures.accepted, False
            if accepted:
                self._journal.save(Urgency.SOON)
            return accepted

    def note_last_share(self, share: float | None) -> None:
        with self._lock:
            self.verified_share = share

    def note_pass_verified(
        self, share: float | None, token: str | None, uncompared_bytes: int = 0
    ) -> None:
        """`token` is that of the verification whose pass it was, if any."""
        with self._lock:
            self.sorting = replace(self.sorting, uncompared_bytes=uncompared_bytes)
            self.ask_for_review()
            self.verified_share, self._comparing_until_s = share, -math.inf
            self._verification.note_compared(share, token)
            self._hasten()

    def note_table_hangs(self) -> None:
        """A verification that has read the disk waits no longer."""
        with self._lock:
            if (running := self._verification.running) and running.read_through:
                self._journal.note_problem(
                    "signatures", "the disk that holds state_dir does not answer"
                )
                self._verification.give_up_comparing()

    def note_old_signature(self, segment: Extent, *, matches: bool) -> None:
        with self._lock:
            self._verification.note_old_signature(segment.length, matches=matches)

    # For the locator.

    def note_obstacle(self, obstacle: str | None) -> None:
        with self._lock:
            self.sorting = replace(self.sorting, obstacle=obstacle)

    def note_searched(self, done: object) -> None:
        """`done` is the job or the review of `sorting`. Another may have taken its place since."""
        with self._lock:
            if done is self.sorting.job:
                self.sorting = replace(self.sorting, answered=self.sorting.job)
            elif done is self.sorting.review:
                self.sorting = replace(self.sorting, review=None)
