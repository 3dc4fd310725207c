"""The policy of a scan: given pieces are read in turn, with no pace and no stored state."""

from collections.abc import Iterable, Iterator

from scrubd.core.findings import Findings
from scrubd.core.ranges import Extent
from scrubd.core.reads import Geometry, ReadResult
from scrubd.policy.decisions import Changes, Trouble, Wait
from scrubd.policy.faults.examination import Ending
from scrubd.policy.faults.failure_budget import FailureBudget
from scrubd.policy.faults.log import FaultLog
from scrubd.policy.faults.triage import Case, Triage


class ScanPolicy:
    """The fields say at any moment what the scan has learnt so far."""

    def __init__(self, geometry: Geometry, give_up_after: int | None) -> None:
        self.findings = Findings()
        self.triage = Triage(geometry, FaultLog(), self.findings, FailureBudget())
        self.done_bytes = 0  # of pieces that are done with, read or not
        self.read_bytes = 0
        self.locked_bytes = 0
        self.skipped: Extent | None = None  # the last that an error not the medium's left unread
        self.gave_up = False
        self._give_up_after = give_up_after
        self._pieces: Iterator[Extent] = iter(())
        self._piece: Extent | None = None
        self._case: Case | None = None
        self._now_s = 0.0

    def begin(self, pieces: Iterable[Extent]) -> None:
        self._pieces = iter(pieces)
        self._piece = next(self._pieces, None)

    def next(self, now_s: float) -> Extent | Wait | None:
        """Return what to read, or None at the end."""
        triage = self.triage
        while not (self._case or self.gave_up):
            at_end = self._piece is None
            if at_end or triage.review_in_s(now_s) <= 0:
                triage.review(Changes(), now_s, at_end=at_end)
            own = triage.own_case(now_s, self._spent, reading=not at_end, at_end=at_end)
            if isinstance(own, Wait):
                return own if self._piece or triage.cache.is_demanded else None
            if own and not (own.follow_up and own.follow_up.cause == "locked"):
                self._case = own
            elif own:
                triage.log.drop_follow_ups("locked")  # a scan does not come back
            elif self._piece:
                self._case = triage.examine(self._piece, now_s, self._spent)
            else:
                break
            if self._case and self._case.exam.ending:  # it needs no read
                triage.close(self._case, Changes(), now_s, 0.0)
                self._close(self._case)
        return self._case.exam.wanted if self._case else None

    def record(self, result: ReadResult, now_s: float, unix_s: float) -> Trouble | None:
        case, self._now_s = self._case, now_s
        assert case
        changes = self.triage.record(case, result, now_s, unix_s)
        if case.exam.ending:
            self._close(case)
            spent = case.exam.ending is Ending.SPENT
            self.gave_up = spent or (changes.sprang_trap and self._spent())
        return changes.trouble

    def _close(self, case: Case) -> None:
        exam, self._case = case.exam, None
        if case.own or exam.ending not in (Ending.DONE, Ending.OTHER, Ending.SPENT):
            return
        self._piece = next(self._pieces, None)
        self.done_bytes += exam.piece.length
        self.read_bytes += exam.good.size_bytes
        self.locked_bytes += sum(part.length for part in self.triage.log.locked.within(exam.piece))
        if exam.ending is Ending.OTHER:
            self.skipped = exam.piece

    def _spent(self) -> bool:
        limit = self._give_up_after
        return limit is not None and self.triage.budget.used_share(limit, self._now_s) >= 1
