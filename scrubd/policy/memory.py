"""All that the policy remembers of one disk across restarts.

The store keeps every field of these classes whose name has no leading underscore, under that
name. A field may be added with a default; renaming or dropping one takes a migration.
"""

from dataclasses import dataclass, field

from scrubd.config.settings import Policy
from scrubd.core.reads import Geometry
from scrubd.core.units import DAY_S
from scrubd.policy.faults.failure_budget import FailureBudget
from scrubd.policy.faults.log import FaultLog
from scrubd.policy.power.sleep import Sleep
from scrubd.policy.schedule.agenda import Agenda
from scrubd.policy.schedule.deadline import Deadline
from scrubd.policy.schedule.order import layout_for
from scrubd.policy.schedule.passes import Passes
from scrubd.policy.window_sum import WindowSum


@dataclass
class Retry:
    """An earlier version held the pass up like this. A `FollowUp` has taken its place."""

    tries: int
    due_s: float


@dataclass
class Memory:
    geometry: Geometry
    agenda: Agenda
    sleep: Sleep = field(default_factory=Sleep)
    strain: FailureBudget = field(default_factory=FailureBudget)
    deadline: Deadline = field(default_factory=Deadline)
    retry: Retry | None = None
    faults: FaultLog = field(default_factory=FaultLog)
    probes: WindowSum = field(default_factory=lambda: WindowSum(DAY_S))  # that failed
    failing: bool = False  # scrubd has given up on it
    urgent: bool = False  # by its verdict, for that or another reason
    read_anyway: bool = False  # `scrubd resume` has named it since
    paused: bool = False
    paused_until_s: float | None = None
    pause_lifted: bool = False  # for a `scrubd verify` that came after it

    @classmethod
    def new(cls, geometry: Geometry, policy: Policy, now_s: float) -> "Memory":
        return cls(geometry, Agenda(Passes(layout_for(policy, geometry), [now_s]), now_s))
