"""A real `DiskState` on a simulated disk. The test is its worker, its clock and its saver."""

from scrubd.core.findings import Findings
from scrubd.core.reads import ReadResult
from scrubd.core.units import DAY_S, MIB, WEEK_S
from scrubd.disk.state import DiskState, Observed
from scrubd.linux.disk import Disk
from scrubd.policy.decisions import Read, Wait
from scrubd.policy.host import Host
from scrubd.policy.idle import UNUSED
from scrubd.policy.memory import Memory
from scrubd.store.records import DiskRecord
from tests.rigs.simulation import hardware, policy_of

_START_UNIX_S = 1_800_000_000


class HeldClock:
    def __init__(self):
        self.held_s = 0.0

    def now_s(self):
        return self.held_s

    def unix_s(self, moment_s):
        return _START_UNIX_S + moment_s

    def wall_s(self):
        return self.unix_s(self.held_s)

    def week_s(self):
        return self.held_s % WEEK_S

    def suspended_s(self):
        return 0.0


class HeldDisk:
    def __init__(self, policy="", size_bytes=8 * MIB, record=None, findings=None, **faults):
        policy = policy_of(policy)
        self.hardware, self.clock, self.requests = hardware(size_bytes, **faults), HeldClock(), []
        self.record = record or DiskRecord("A", Memory.new(self.hardware.geometry, policy, 0))
        self.state = DiskState(
            self.record, findings or Findings(), policy, self.clock, Host(), self
        )
        self.state.attach(Disk("A", "/dev/sdx", size_bytes=size_bytes, policy=policy))
        self.lease = self.state.grant_lease()

    @property
    def now_s(self):
        return self.clock.held_s

    @now_s.setter
    def now_s(self, moment_s):
        self.clock.held_s = moment_s

    def request(self, urgency, *disk_ids):
        self.requests.append(urgency)

    def events(self):
        return [event.kind for event in self.state.unsaved().events]

    def decide(self, use=UNUSED, **seen):
        return self.state.decide(self.lease, Observed(use, **seen))

    def step(self, use=UNUSED, **seen):
        decision = self.decide(use, **seen).decision
        if isinstance(decision, Read):
            result = ReadResult(decision.extent, *self.hardware.read(decision.extent, self.now_s))
            self.now_s += result.duration_s
            self.state.record(self.lease, result)
        elif isinstance(decision, Wait) and not seen:
            self.now_s += min(decision.wait_s, DAY_S)

    def run_until(self, condition, steps_max=100_000):
        for _ in range(steps_max):
            if condition(self):
                return self
            self.step()
        raise AssertionError(f"not reached; the disk is {self.state.activity()}")

    def run_passes(self, count=1):
        goal = self.record.memory.agenda.passes.ended + count
        return self.run_until(lambda _: self.record.memory.agenda.passes.ended >= goal)
