"""The archive simulation's account of scrubd, against the daemon's own policy code."""

import math
import random
from statistics import fmean

import pytest

from scrubd.config.settings import Policy
from scrubd.core.findings import Findings
from scrubd.core.reads import Geometry, Outcome, ReadResult
from scrubd.core.units import HOUR_S, MIB
from scrubd.models.archive import schedule as archive_schedule
from scrubd.models.archive.loss import SCRUB_H, Archive, scrubd_scheme
from scrubd.models.weibull import YEAR_H
from scrubd.policy.decisions import Changes, Drive, Facts, Wait
from scrubd.policy.host import Host
from scrubd.policy.idle import Use
from scrubd.policy.memory import Memory
from scrubd.policy.scrubber import Scrubber

SEGMENTS = 16
READ_S = SCRUB_H * HOUR_S / SEGMENTS
GAP_H = Archive().access_gap_h
LIFE_H = 50 * YEAR_H
SEED = 1


def accesses_s():
    """Yield the accesses that the simulation meets with the same seed."""
    world, now_h = random.Random(2 * SEED), 0.0
    world.random()  # the length of the life
    while (now_h := now_h + world.expovariate(1 / GAP_H)) < LIFE_H:
        yield now_h * HOUR_S


def live(policy):
    """Run one disk read by read. Return its wakes, its passes and its mean hours unread."""
    memory = Memory.new(Geometry(SEGMENTS * MIB, 512, 512), policy, 0.0)
    scrubber = Scrubber(Drive("disk", hard_disk=True), policy, memory, Findings(), Host())
    read_at_s, waits_s = {}, []
    now_s, active_s, wakes = 0.0, -math.inf, 0
    for access_s in (*accesses_s(), LIFE_H * HOUR_S):
        while now_s < access_s:
            decision = scrubber.next(Facts(now_s))
            if isinstance(decision, Changes):
                continue
            if isinstance(decision, Wait):
                now_s = min(now_s + max(decision.wait_s, 0.001), access_s)
                continue
            wakes += now_s - active_s > HOUR_S
            waits_s.append(now_s - read_at_s.get(decision.extent.start, 0.0))
            read_at_s[decision.extent.start] = now_s
            active_s = now_s = now_s + READ_S
            # A MiB stands for a sixteenth of the disk, but one that took so long would be a fault.
            scrubber.record(ReadResult(decision.extent, Outcome.OK, 0.01), now_s, now_s)
        scrubber.note_use(Use(read=True), now_s)
        active_s = now_s
    return wakes, len(waits_s) / SEGMENTS, fmean(waits_s, waits_s) / 2 / HOUR_S


@pytest.mark.parametrize(("linger_h", "wake_after_h"), [(0.5, 2880), (4, 2880), (2, 8760)])
def test_the_simulation_wakes_and_reads_as_the_daemon_does(monkeypatch, linger_h, wake_after_h):
    monkeypatch.setattr(archive_schedule, "RETIREMENT_H", (LIFE_H, LIFE_H))
    monkeypatch.setattr(archive_schedule, "LIVES_MAX", 1)
    policy = Policy(linger_s=linger_h * HOUR_S, wake_after_s=wake_after_h * HOUR_S)
    modelled = archive_schedule.simulate(scrubd_scheme(policy, wake_after_h), GAP_H, SEED)
    years = LIFE_H / YEAR_H
    expected = (
        modelled.wakes_per_year * years,
        modelled.passes_per_year * years,
        modelled.mean_unread_h,
    )
    assert live(policy) == pytest.approx(expected, rel=0.05)
