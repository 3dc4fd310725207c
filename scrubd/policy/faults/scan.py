"""The policy of a scan: given pieces are read in turn, with no pace and no stored state."""

from collections.abc import Iterable, Iterator

from scrubd.core.findings import Damage, Findings
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.reads import Geometry, Outcome, ReadResult
from scrubd.policy.faults.failure_budget import FailureBudget
from scrubd.policy.faults.narrowing import OTHER_TRIES_MAX, Ending, Examination


class ScanPolicy:
    """The fields say at any moment what the scan has learnt so far."""

    def __init__(self, geometry: Geometry, give_up_after: int | None) -> None:
        self.done_bytes = 0  # of pieces that are done with, read or not
        self.read_bytes = 0
        self.failure: Examination | None = None  # the last that left bytes unaccounted for
        self.errno: int | None = None  # of the last failed read
        self._geometry, self._give_up_after = geometry, give_up_after
        self._findings = Findings()
        self._budget = FailureBudget()
        self._pieces: Iterator[Extent] = iter(())
        self._current: Examination | None = None
        self._tries = 0
        self._last_good_bytes: int | None = None
        self._now_s = 0.0

    @property
    def unreadable(self) -> list[Damage]:
        return [Damage(finding.extent, finding.exact) for finding in self._findings]

    def begin(self, pieces: Iterable[Extent]) -> None:
        self._pieces = iter(pieces)

    def next(self) -> Extent | None:
        if not self._current and (piece := next(self._pieces, None)):
            self._current, self._tries = self._examine(piece), 1
        return self._current.wanted if self._current else None

    def record(self, result: ReadResult, now_s: float) -> None:
        examination, self._now_s = self._current, now_s
        assert examination
        if result.outcome is Outcome.OK:
            self._last_good_bytes = result.extent.start
        else:
            self.errno = result.errno
        if result.outcome is Outcome.BAD:
            self._budget.hold(result.duration_s)
        examination.record(result.outcome)
        while examination.found:
            self._findings.add(examination.found.pop(), "unreadable", "read", 0.0)
        if examination.ending:
            self._budget.settle(now_s, counts=True)
            self._close(examination)

    def _close(self, examination: Examination) -> None:
        if examination.ending is Ending.OTHER and self._tries < OTHER_TRIES_MAX:
            self._current, self._tries = self._examine(examination.piece), self._tries + 1
            return
        self._current = None
        self.done_bytes += examination.piece.length
        self.read_bytes += examination.good.size_bytes
        if examination.ending is not Ending.DONE:
            self.failure = examination
        if examination.ending not in (Ending.DONE, Ending.OTHER):
            self._pieces = iter(())

    def _examine(self, piece: Extent) -> Examination:
        """A piece that is asked for again is read whole again, whatever was found in it."""
        known = self._findings.unreadable
        if known.within(piece):
            known = RangeSet(list(known.edges))
            known.remove(piece)
        return Examination(
            piece, self._geometry, known, spent=self._spent, last_good_bytes=self._last_good_bytes
        )

    def _spent(self) -> bool:
        limit = self._give_up_after
        return limit is not None and self._budget.used_share(limit, self._now_s) >= 1
