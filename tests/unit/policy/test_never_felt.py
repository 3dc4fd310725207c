"""Jobs that pause between their requests, beside the real policy at full rate.

The disk is the benchmark's, with one head and the kernel's counters, on simulated time.
"""

import math
import random
from collections import deque
from dataclasses import dataclass

import pytest
from pytest import approx

from scrubd.core.findings import Findings
from scrubd.core.ranges import Extent
from scrubd.core.reads import Geometry, Outcome, ReadResult
from scrubd.core.units import GIB, KIB, MIB
from scrubd.policy.decisions import Changes, Drive, Facts, Read
from scrubd.policy.forecast import overdue_s
from scrubd.policy.host import Host
from scrubd.policy.idle import Counters, Traffic, Use
from scrubd.policy.memory import Memory
from scrubd.policy.scrubber import Scrubber
from tests.conftest import SOAK
from tests.rigs.medium import HardDisk, Head
from tests.rigs.simulation import policy_of

SIZE_BYTES = 2 * 10**12


@dataclass
class Job:
    rest_s: float
    at_random: bool = False
    writes: bool = False
    in_a_row: int = 1  # requests between two rests
    length_bytes: int = 4 * KIB
    pieces: int = 1  # into which the kernel splits a request
    sequential: bool = False
    until_s: float = math.inf


class SharedDisk:
    """`counted` says whether scrubd's reads show in the counters, which those by SG_IO do not."""

    def __init__(self, job, policy="", *, counted=True, size_bytes=SIZE_BYTES, sleeps=False):
        policy = policy_of(f"first_pass: 1ms, {policy}")
        memory = Memory.new(Geometry(size_bytes, 512, 512), policy, 0)
        self.scrubber = Scrubber(Drive("d", hard_disk=sleeps), policy, memory, Findings(), Host())
        self.job, self.counted, self.chance = job, counted, random.Random(1)
        self.head, self.traffic = Head(HardDisk(), SIZE_BYTES), Traffic()
        self.counters = self.looked_at = Counters(0, 0, 0, 0)
        self.now_s = self.reading_s = self.read_until_s = 0.0
        self.asks_s, self.ends_s = 0.5, deque()
        self.latencies_s, self.met, self.reasons = [], 0, set()

    def serve_job(self, until_s):
        job = self.job
        while self.asks_s < min(until_s, job.until_s):
            number = len(self.latencies_s) + 1
            place = number if job.sequential else self.chance.randrange(SIZE_BYTES // (4 * KIB))
            end_s = self.head.serve(self.asks_s, place * job.length_bytes, job.length_bytes, 0)
            self.met += self.asks_s < self.read_until_s
            self.latencies_s.append(end_s - self.asks_s)
            self.ends_s.append(end_s)
            rest_s = job.rest_s * (self.chance.expovariate(1) if job.at_random else 1)
            self.asks_s = end_s + (0 if number % job.in_a_row else rest_s)

    def count(self, **more):
        sums = {key: getattr(self.counters, key) + value for key, value in more.items()}
        self.counters = self.counters._replace(**sums)

    def look(self):
        self.serve_job(self.now_s)
        while self.ends_s and self.ends_s[0] <= self.now_s:
            self.ends_s.popleft()
            sectors = self.job.length_bytes // 512
            if self.job.writes:
                self.count(changed_sectors=sectors, other_requests=self.job.pieces)
            else:
                self.count(read_sectors=sectors, read_requests=self.job.pieces)
        use = self.traffic.look(self.counters._replace(in_flight=len(self.ends_s)))
        requests = self.counters.requests_since(self.looked_at, with_reads=use.read)
        self.looked_at = self.counters
        return use._replace(requests=requests)

    def step(self):
        self.scrubber.note_use(self.look(), self.now_s)
        decision = self.scrubber.next(Facts(self.now_s))
        if isinstance(decision, Changes):
            return
        if not isinstance(decision, Read):
            self.reasons.add(decision.reason)
            self.now_s += min(decision.wait_s, 1)
            return
        extent, began_s = decision.extent, self.now_s
        self.now_s = self.read_until_s = self.head.serve(began_s, extent.start, extent.length, 0)
        self.reading_s += self.now_s - max([began_s, *self.ends_s])
        if self.counted:
            self.traffic.note_own_read(extent.length)
            self.count(read_sectors=extent.length // 512, read_requests=8)
        self.scrubber.record(ReadResult(extent, Outcome.OK, self.now_s - began_s), self.now_s, 0)

    def run_for(self, duration_s):
        until_s = self.now_s + duration_s
        while self.now_s < until_s:
            self.step()
        return self

    def run_requests(self, count):
        while len(self.latencies_s) < count:
            self.step()
        return self

    @property
    def met_share(self):
        """Leaves out the two meetings that it takes to notice a job."""
        return (self.met - 2) / len(self.latencies_s)

    @property
    def throughput(self):
        alone = SharedDisk(self.job)
        alone.serve_job(2 * self.now_s)
        return sum(alone.latencies_s[: len(self.latencies_s)]) / sum(self.latencies_s)


def beside(job, policy="", **more):
    """Beside a slow job the gate is made to look less often, which keeps the test short."""
    if job.rest_s >= 1 and not SOAK:
        policy = f"idle_wait: {job.rest_s / 10}s, {policy}"
    return SharedDisk(job, policy, **more).run_requests(3000 if SOAK else 400)


@pytest.mark.parametrize("at_random", [False, True])
@pytest.mark.parametrize("rest_s", [0.1, 0.18, 0.3, 1, 5])
def test_about_busy_share_of_a_sparse_jobs_requests_meet_a_read(rest_s, at_random):
    disk = beside(Job(rest_s, at_random))
    assert disk.met_share <= 0.033
    assert disk.throughput >= 0.95
    assert disk.reading_s / disk.now_s >= 0.01


@pytest.mark.parametrize(
    "job, counted",
    [
        (Job(0.3, writes=True), True),
        (Job(0.5, writes=True, in_a_row=5), True),  # the commits of a journal
        (Job(0.3, length_bytes=MIB, pieces=8, sequential=True), True),  # a film
        (Job(0.3), False),
    ],
)
def test_writes_and_a_film_count_too_and_so_do_reads_that_no_counter_shows(job, counted):
    disk = beside(job, counted=counted)
    assert 0 < disk.met_share <= 0.025
    assert any("standing back" in reason for reason in disk.reasons)


@pytest.mark.parametrize("percent", [0, 10])
def test_the_share_follows_the_setting(percent):
    disk = beside(Job(0.3), f"busy_share: {percent}%")
    assert disk.met_share == approx(percent / 100, abs=0.005)


def test_a_bursty_job_leaves_scrubd_its_idle_time():
    disk = SharedDisk(Job(1, in_a_row=75)).run_for(30)
    assert disk.reading_s / (disk.now_s - sum(disk.latencies_s)) >= 0.8
    assert disk.throughput >= 0.98


@pytest.mark.parametrize("job", [Job(12), Job(30, at_random=True), Job(60, in_a_row=3)])
def test_rare_requests_are_no_reason_to_stand_back(job):
    disk = SharedDisk(job, "segment: 16MiB").run_for(300)
    assert disk.reading_s / disk.now_s >= 0.85


@pytest.mark.parametrize("rest_s, within_s", [(0, 0.2), (0.3, 0.7), (8, 17)])
def test_reading_goes_on_soon_after_the_job_has_ended(rest_s, within_s):
    disk = SharedDisk(Job(rest_s, until_s=45), "segment: 4MiB").run_for(45 + within_s)
    before_s = disk.reading_s
    assert disk.run_for(1).reading_s - before_s >= 0.99


def test_a_pass_beside_a_sparse_job_ends_and_is_never_overdue():
    disk = SharedDisk(Job(0.3), "rate: {normal: 10s}", size_bytes=GIB // 2)
    while not disk.scrubber.memory.agenda.passes.completed:
        assert disk.run_for(1).now_s < min(overdue_s(disk.scrubber, disk.now_s), 600)
    assert disk.now_s > 60


def test_a_ride_on_a_sleeper_outlasts_the_standing_back():
    disk = SharedDisk(Job(8, at_random=True, until_s=400), "segment: 64MiB", sleeps=True)
    disk.run_for(430)
    assert any("standing back" in reason for reason in disk.reasons)
    assert disk.scrubber.memory.sleep.riding(disk.now_s, disk.scrubber.policy)


def test_a_recheck_that_someone_awaits_takes_the_next_idle_moment():
    disk = SharedDisk(Job(1)).run_for(10)
    assert disk.scrubber.gate.standing_back
    disk.scrubber.recheck([Extent(GIB, GIB + 512)])
    assert not disk.run_for(1).scrubber.memory.agenda.rechecks


def test_the_tail_of_an_own_read_that_still_shows_in_flight_is_nobodys_request():
    disk = SharedDisk(Job(1, until_s=0))
    for _ in range(10):
        disk.run_for(0.5).scrubber.note_use(Use(touched=True, in_flight=1), disk.now_s)
    assert disk.reading_s / disk.now_s >= 0.7


@pytest.mark.parametrize("ask", [Scrubber.hurry, Scrubber.begin_verifying])
@pytest.mark.parametrize(
    "job, is_quick", [(Job(5, writes=True, in_a_row=5), True), (Job(0.3, at_random=True), False)]
)
def test_a_pass_that_someone_awaits_stands_back_for_a_brisk_job_but_not_for_a_journal(
    ask, job, is_quick
):
    disk = SharedDisk(job, "segment: 8MiB").run_for(20)
    assert any("standing back" in reason for reason in disk.reasons)
    ask(disk.scrubber)
    before_s = disk.reading_s
    share = (disk.run_for(60).reading_s - before_s) / 60
    assert share > 0.9 if is_quick else share < 0.05
