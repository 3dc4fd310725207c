"""All that the policy remembers of one disk across restarts.

The store keeps every field of these classes whose name has no leading underscore, under that
name. A field may be added with a default; renaming or dropping one takes a migration.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from scrubd.config.settings import Policy
from scrubd.core.codec import encode
from scrubd.core.ranges import RangeSet
from scrubd.core.reads import Geometry
from scrubd.core.units import DAY_S
from scrubd.policy.faults.failure_budget import FailureBudget
from scrubd.policy.faults.log import FaultLog
from scrubd.policy.power.sleep import Sleep
from scrubd.policy.read_with import ReadWith
from scrubd.policy.schedule.agenda import Agenda
from scrubd.policy.schedule.deadline import Deadline
from scrubd.policy.schedule.order import Layout, layout_for
from scrubd.policy.schedule.passes import Passes
from scrubd.policy.schedule.sitting import sitting_of_flags
from scrubd.policy.window_sum import WindowSum


class Progress(NamedTuple):
    """How far the reading of a disk has come."""

    share: float  # of this pass
    passes: int
    last_pass_s: float | None
    unread_bytes: int
    recheck_bytes: int
    rechecks_left: int
    failed_reads: int
    spinups: tuple[int, int]  # by others, and by scrubd


@dataclass
class Memory:
    """Other packages use its methods and its plain values, and leave its parts alone."""

    geometry: Geometry
    agenda: Agenda
    sleep: Sleep = field(default_factory=Sleep)
    strain: FailureBudget = field(default_factory=FailureBudget)
    deadline: Deadline = field(default_factory=Deadline)
    faults: FaultLog = field(default_factory=FaultLog)
    probes: WindowSum = field(default_factory=lambda: WindowSum(DAY_S))  # that failed
    read_with: ReadWith = field(default_factory=ReadWith)
    failing: bool = False  # scrubd has given up on it
    urgent: bool = False  # by its verdict, for that or another reason
    read_anyway: bool = False  # `scrubd resume` has named it since
    paused: bool = False
    paused_until_s: float | None = None

    @classmethod
    def new(cls, geometry: Geometry, policy: Policy, now_s: float) -> "Memory":
        return cls(geometry, Agenda(Passes(layout_for(policy, geometry), [now_s]), now_s))

    @staticmethod
    def upgraded(data: dict[str, Any]) -> dict[str, Any]:
        if isinstance(agenda := data.get("agenda"), dict) and "sitting" not in agenda:
            return data | {"agenda": agenda | {"sitting": encode(sitting_of_flags(data))}}
        return data

    @property
    def layout(self) -> Layout:
        return self.agenda.passes.layout

    @property
    def size_bytes(self) -> int:
        return self.geometry.size_bytes

    @property
    def as_of_s(self) -> float:
        """The last moment at which the policy looked at the disk."""
        return self.agenda.accrued_s

    @property
    def watched_s(self) -> float:
        return self.agenda.watched_s

    @property
    def passes_completed(self) -> int:
        return self.agenda.passes.completed

    @property
    def oldest_read_s(self) -> float:
        return self.agenda.passes.oldest_read_s

    @property
    def locked(self) -> RangeSet:
        return self.faults.locked

    @property
    def findings_lost(self) -> bool:
        return self.faults.findings_lost

    @property
    def stray_failures(self) -> int:
        return self.faults.link.unexplained

    @property
    def learnt_sleeper(self) -> bool | None:
        return self.sleep.learnt

    @property
    def progress(self) -> Progress:
        agenda, passes = self.agenda, self.agenda.passes
        rereads = (entry.extent for entry in self.faults.follow_ups if entry.cause == "reread")
        return Progress(
            1 - passes.left_bytes / passes.layout.size_bytes,
            passes.completed,
            passes.completed_s,
            passes.unread.size_bytes,
            agenda.rechecks.size_bytes + sum(extent.length for extent in rereads),
            agenda.rechecks_left,
            self.faults.failed_reads,
            (self.sleep.spinups_other, self.sleep.spinups_own),
        )

    def degrading(self, now_s: float) -> bool:
        return self.agenda.degrading(now_s)

    def cable_blamed(self, now_s: float) -> bool:
        return self.faults.link.blamed(now_s)

    def acknowledge(self) -> tuple[bool, bool]:
        """Say whether the link had failures to forget, and whether findings were lost."""
        were_lost, self.faults.findings_lost = self.faults.findings_lost, False
        return self.faults.link.acknowledge(), were_lost

    def note_findings_lost(self) -> None:
        """All of the disk is owed again, so that they are soon found anew."""
        self.faults.findings_lost = True
        self._start_pass_anew()
        self.agenda.pacer.owed_bytes = self.size_bytes

    def note_pass_unread(self) -> None:
        """What this pass has counted as read may not have been."""
        self.agenda.passes.disown()
        self._start_pass_anew()

    def _start_pass_anew(self) -> None:
        agenda = self.agenda
        agenda.begin_sitting(agenda.sitting.cause if agenda.sitting else "recovery", anew=True)
