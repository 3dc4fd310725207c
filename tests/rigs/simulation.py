"""Runs the daemon's real policy on simulated disks and simulated time, read by read."""

import dataclasses
import heapq
import json
import math
from collections import Counter
from dataclasses import dataclass, field

from scrubd.config.load import parse_config
from scrubd.core.codec import decode, encode
from scrubd.core.findings import Findings
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.reads import Geometry, Outcome, ReadResult
from scrubd.policy.decisions import Changes, Drive, Facts, Read
from scrubd.policy.forecast import overdue_s
from scrubd.policy.host import Host
from scrubd.policy.idle import PATIENCE_S, UNUSED, Use
from scrubd.policy.memory import Memory
from scrubd.policy.scrubber import Scrubber
from scrubd.units import HOUR_S, WEEK_S

USED = Use(read=True, touched=True)
_TROUBLE_WAIT_S = 10.0


def policy_of(text="", **fields):
    """Parse the inside of `policy: {...}`; `fields` go past the parser's limits."""
    return dataclasses.replace(
        parse_config(f"policy: {{{text}}}".encode(), "test").policy, **fields
    )


@dataclass(frozen=True)
class Request:
    time_s: float
    extent: Extent
    ok: bool
    reason: str


@dataclass
class Hardware:
    """A disk and its other users. `last_use(now_s)` is their last I/O, `next_use` their next."""

    geometry: Geometry
    bytes_per_s: float = 200e6
    bad: RangeSet = field(default_factory=RangeSet)
    other_errors: RangeSet = field(default_factory=RangeSet)
    failed_read_s: float = 0.01
    standby_after_s: float = math.inf
    last_use: object = lambda now_s: -math.inf
    next_use: object = lambda now_s: math.inf
    gone: bool = False
    read_s: float = -math.inf
    wakes: int = 0  # spin-ups that a read of scrubd caused

    def read(self, extent, now_s):
        sector_bytes, size_bytes = self.geometry.logical_bytes, self.geometry.size_bytes
        assert extent.start % sector_bytes == 0 and extent.length > 0
        assert extent.end % sector_bytes == 0 or extent.end == size_bytes
        if self.gone or extent.end > size_bytes:
            return Outcome.GONE, 0.0
        self.wakes += now_s - max(self.read_s, self.last_use(now_s)) > self.standby_after_s
        outcome, duration_s = Outcome.OK, extent.length / self.bytes_per_s
        if self.bad and self.bad.within(extent):
            outcome, duration_s = Outcome.BAD, self.failed_read_s
        elif self.other_errors and self.other_errors.within(extent):
            outcome = Outcome.OTHER
        self.read_s = now_s + duration_s
        return outcome, duration_s


def hardware(size_bytes, sector_bytes=512, physical_bytes=None, bad=(), **more):
    geometry = Geometry(size_bytes, sector_bytes, physical_bytes or sector_bytes)
    ranges = RangeSet.of(Extent(start, start + length) for start, length in bad)
    return Hardware(geometry, bad=ranges, **more)


class Simulation:
    """What a worker does, without threads. Time 0 is a Monday at midnight."""

    def __init__(self, disk, policy, drive=None, host=None, keep_log=True):
        self.disk, self.now_s, self.host = disk, 0.0, host or Host()
        self.log = [] if keep_log else None
        self.news = []
        self.hold = None
        self.wait = None
        self.read_bytes = self.failed_reads = 0
        self.bytes_by_reason = Counter()
        self.ever_overdue = False
        self.oldest_age_s = 0.0
        self._looked_s = -math.inf
        memory = Memory.new(disk.geometry, policy, 0.0)
        self.scrubber = Scrubber(drive or Drive("disk"), policy, memory, Findings(), self.host)

    @property
    def memory(self):
        return self.scrubber.memory

    @property
    def passes(self):
        return self.memory.agenda.passes

    @property
    def phase(self):
        return self.memory.agenda.phase(self.now_s)

    def findings(self, status="unreadable"):
        return [
            (f.extent.start, f.extent.length) for f in self.scrubber.findings if f.status == status
        ]

    def saved(self):
        return json.dumps(encode(self.memory), allow_nan=False), tuple(self.scrubber.findings)

    def restart(self, saved=None, down_s=0.0):
        """Start anew from what the store would hold."""
        memory, findings = saved or self.saved()
        old = self.scrubber
        old.let_go()
        memory = decode(Memory, json.loads(memory))
        self.scrubber = Scrubber(old.drive, old.policy, memory, Findings(findings), self.host)
        self.now_s += down_s
        self._looked_s = self.now_s
        self.scrubber.note_geometry(self.disk.geometry, self.now_s)

    def configure(self, policy):
        self.scrubber.configure(policy, self.now_s, self.now_s % WEEK_S)

    def step(self, until_s=math.inf):
        """Make one decision, and move time past it."""
        scrubber, now_s = self.scrubber, self.now_s
        used = self.disk.last_use(now_s) > self._looked_s
        self._looked_s = now_s
        scrubber.note_use(USED if used else UNUSED, now_s)
        decision = scrubber.next(Facts(now_s, now_s % WEEK_S, self.hold))
        if isinstance(decision, Read):
            self.wait = None
            self._read(decision)
        elif isinstance(decision, Changes):
            self.news.append(decision)
        else:
            assert decision.wait_s > 0
            self.wait = decision
            end_s = min(now_s + decision.wait_s, until_s)
            if scrubber.sleeper and decision.state not in ("reading", "yielding"):
                end_s = min(end_s, self.disk.next_use(now_s))  # the daemon's watch on the counters
            assert end_s < math.inf, f"waits for ever: {decision}"
            self.now_s = max(end_s, math.nextafter(now_s, math.inf))
            if self.now_s - now_s > HOUR_S / 60:
                self.watch_age()
        return decision

    def skip_looks(self):
        """On a disk that is never idle, leave out the looks at its counters that change nothing."""
        gate, state = self.scrubber.gate, self.wait and self.wait.state
        if state == "yielding" and gate.sharing:
            skipped_s = max(PATIENCE_S - gate._outstanding_s - self.wait.wait_s, 0)
            self.now_s += skipped_s
            gate._asked_s += skipped_s
            gate._outstanding_s += skipped_s
            gate._waited_s += skipped_s
        elif state == "resting" and self.scrubber.sleeper:
            self.now_s += HOUR_S / 2

    def watch_age(self):
        self.oldest_age_s = max(self.oldest_age_s, self.now_s - self.passes.oldest_read_s)
        self.ever_overdue |= self.now_s > overdue_s(self.scrubber, self.now_s)

    def _read(self, read):
        outcome, duration_s = self.disk.read(read.extent, self.now_s)
        ok = outcome is Outcome.OK
        self.read_bytes += read.extent.length * ok
        self.bytes_by_reason[read.reason] += read.extent.length * ok
        self.failed_reads += outcome is Outcome.BAD
        if self.log is not None:
            self.log.append(Request(self.now_s, read.extent, ok, read.reason))
        self.now_s += duration_s
        if news := self.scrubber.record(
            ReadResult(read.extent, outcome, duration_s), self.now_s, self.now_s
        ):
            self.news.append(news)
            self.now_s += _TROUBLE_WAIT_S * bool(news.trouble)

    def run_for(self, duration_s):
        until_s = self.now_s + duration_s
        while self.now_s < until_s:
            self.step(until_s)
        self.watch_age()
        return self

    def run_until(self, condition, steps_max=1_000_000):
        for _ in range(steps_max):
            if condition():
                return self
            self.step()
        raise AssertionError(f"not reached in {steps_max} steps; last wait: {self.wait}")

    def run_passes(self, count=1):
        goal = self.passes.ended + count
        return self.run_until(lambda: self.passes.ended >= goal)


def run_together(simulations, until_s, after_step=lambda simulation: None):
    """Run disks that share a Host, always stepping the one that is furthest behind."""
    queue = [(simulation.now_s, index) for index, simulation in enumerate(simulations)]
    heapq.heapify(queue)
    while queue[0][0] < until_s:
        simulation = simulations[index := queue[0][1]]
        simulation.step(until_s)
        after_step(simulation)
        heapq.heapreplace(queue, (simulation.now_s, index))
