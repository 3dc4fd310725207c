"""Years of random errors, load, sleep, reloads and restarts, from a seed, against the promises.

The first promise, no writing, holds by construction: the policy can only ask for a Read.
"""

import math
import random
from bisect import bisect_right

import pytest

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import DAY_S, HOUR_S, KIB, MINUTE_S, WEEK_S, YEAR_S
from scrubd.policy.decisions import Drive, Read
from tests.conftest import SOAK
from tests.rigs.simulation import Simulation, hardware, policy_of

SECTOR = 4096
CHOICES = {
    "order": ["staggered", "sequential"],
    "segment": ["64KiB", "128KiB", "256KiB"],
    "region": ["256KiB", "1MiB"],
    "rate": ["{}", "{normal: 5d, accelerated: 1h}", "{after_error: 40d, accelerated: 3d}"],
    "revisit": ["off", "off", "on"],
    "accelerate_for": ["1d", "10m", "off"],
    "yearly_budget": ["off", "30MB"],
    "hours": ["always", "always", '"22:00-06:00"', '"Sat,Sun"'],
    "busy_share": ["2%", "0%"],
    "linger": ["30m", "1m"],
    "wake_after": ["120d", "20d"],
    "give_up_after": ["256", "20"],
}
DISTURBANCES = (
    "bad", "heal", "reload", "restart", "crash", "pause", "hold", "now", "smart", "other", "resize",
)  # fmt: skip


class World:
    def __init__(self, seed, years):
        self.chance = chance = random.Random(seed)
        self.sleeps = seed % 2 == 1
        # Spells of other I/O, as alternating starts and ends.
        self.spells_s = [-math.inf, -math.inf]
        while (
            start_s := max(self.spells_s[-1], 0) + chance.expovariate(1 / (9 * DAY_S))
        ) < years * YEAR_S:
            self.spells_s += [start_s, start_s + chance.choice([0.01, 1, 12])]
        self.spells_s += [math.inf, math.inf]
        disk = hardware(
            SECTOR * chance.randrange(200, 900),
            SECTOR,
            bytes_per_s=5e6,
            standby_after_s=5 * MINUTE_S if self.sleeps else math.inf,
            last_use=self.last_use,
            next_use=self.next_use,
        )
        self.simulation = Simulation(disk, self.policy(), Drive("d", hard_disk=self.sleeps))
        self.saved = self.simulation.saved()
        self.announced = RangeSet()
        self.ever_bad = RangeSet()
        self.tried_s = {}  # by sector: when it last read well, or was last known bad
        self.just_failed = False
        self.born_s = {}  # by sector: when the disk grew to have it

    def last_use(self, now_s):
        index = bisect_right(self.spells_s, now_s)
        return now_s if index % 2 else self.spells_s[index - 1]

    def next_use(self, now_s):
        index = bisect_right(self.spells_s, now_s)
        return now_s + 1 if index % 2 else self.spells_s[index]

    def policy(self):
        return policy_of(", ".join(f"{k}: {self.chance.choice(v)}" for k, v in CHOICES.items()))

    def somewhere(self):
        sectors = self.simulation.disk.geometry.size_bytes // SECTOR
        start = self.chance.randrange(sectors - 20) * SECTOR
        return Extent(start, start + self.chance.choice([4, 4, 8, 72]) * KIB)

    def disturb(self):
        simulation, chance = self.simulation, self.chance
        disk, scrubber, now_s = simulation.disk, simulation.scrubber, simulation.now_s
        match chance.choice(DISTURBANCES):
            case "bad" if disk.bad.size_bytes < disk.geometry.size_bytes / 8:
                disk.bad.add(extent := self.somewhere())
                self.ever_bad.add(extent)
            case "heal" if disk.bad:
                disk.bad.remove(chance.choice(list(disk.bad)))
            case "reload":
                simulation.configure(self.policy())
            case "restart":
                simulation.restart(down_s=chance.choice([1, HOUR_S, 20 * DAY_S]))
            case "crash":
                simulation.restart(self.saved, down_s=5)
            case "pause":
                scrubber.pause(now_s + chance.uniform(0, 3 * DAY_S))
            case "hold":
                simulation.hold = "on battery"
                self.run_for(chance.uniform(0, 60))
                simulation.hold = None
            case "now":
                scrubber.resume()
                simulation.memory.agenda.begin_sitting("now", anew=False)
            case "smart":
                offsets = chance.choice([[], [self.somewhere().start // SECTOR * SECTOR]])
                scrubber.note_smart_error(offsets, now_s, now_s % WEEK_S)
            case "other":
                disk.other_errors = RangeSet.of([] if disk.other_errors else [self.somewhere()])
            case "resize":
                old, new = disk.geometry.size_bytes // SECTOR, chance.randrange(200, 900)
                self.born_s |= dict.fromkeys(range(old, new), now_s)
                disk.geometry = disk.geometry._replace(size_bytes=new * SECTOR)
                scrubber.note_geometry(disk.geometry, now_s)

    def run_for(self, duration_s):
        simulation = self.simulation
        until_s = simulation.now_s + duration_s
        while simulation.now_s < until_s:
            self.step(until_s)
        self.check_coverage()

    def step(self, until_s):
        simulation = self.simulation
        scrubber, agenda, now_s = simulation.scrubber, simulation.memory.agenda, simulation.now_s
        wakes, urgent, requested = simulation.disk.wakes, agenda.urgent, agenda.requested
        age_s = now_s - agenda.passes.covered_since_s + 1e-3
        may_wake = urgent or age_s >= scrubber.policy.wake_after_s or agenda.sits_for("wake")
        decision = simulation.step(until_s)
        if isinstance(decision, Read):
            policy, extent = scrubber.policy, decision.extent
            assert extent.length <= 256 * KIB
            idle = now_s - self.last_use(now_s) >= 0.0999
            is_control = scrubber.narrowing and extent.length == SECTOR and self.just_failed
            assert idle or is_control or (scrubber.gate.sharing and policy.busy_share)
            self.just_failed = not simulation.log[-1].ok
            assert requested or not policy.hours.closed_for_s(now_s % WEEK_S)
            assert not simulation.hold and not simulation.memory.paused
            assert may_wake or simulation.disk.wakes == wakes, "woke a sleeping disk"
            if simulation.log.pop().ok:
                self.tried_s |= dict.fromkeys(
                    range(extent.start // SECTOR, extent.end // SECTOR), now_s
                )
        while simulation.news:
            self.take(simulation.news.pop())

    def take(self, news):
        simulation = self.simulation
        for finding in news.found:
            assert self.ever_bad.within(finding.extent), "a false finding"
        # A weak place that fails and heals again and again is stored, though not announced.
        relapses = [f for f in simulation.scrubber.findings if f.relapse]
        for finding in [*news.found, *relapses, *news.healed]:
            sound = finding.status == "healed"
            (self.announced.remove if sound else self.announced.add)(finding.extent)
        self.saved = simulation.saved()

    def check_coverage(self):
        """What is reported as read was read, or is a finding; and no finding has been lost."""
        simulation = self.simulation
        known, oldest_s = simulation.scrubber.findings.unreadable, simulation.passes.oldest_read_s
        assert known == self.announced
        for sector in range(simulation.disk.geometry.size_bytes // SECTOR):
            if sector * SECTOR not in known:
                since_s = max(self.tried_s.get(sector, 0), self.born_s.get(sector, 0))
                assert since_s >= oldest_s, f"sector {sector} was not read"


@pytest.mark.parametrize("seed", range(200 if SOAK else 6))
def test_the_promises_hold_and_every_pass_ends(seed):
    years = 5 if SOAK else 2
    world = World(seed, years)
    simulation = world.simulation
    while simulation.now_s < years * YEAR_S:
        world.run_for(world.chance.choice([0.01, 1, HOUR_S, DAY_S, 30 * DAY_S]))
        world.disturb()

    simulation.disk.other_errors = RangeSet()
    completed = simulation.passes.completed
    for _ in range(50):
        simulation.scrubber.resume()
        world.run_for(10 * DAY_S)
    assert simulation.passes.completed >= completed + 2
    whole = Extent(0, simulation.disk.geometry.size_bytes)
    known = simulation.scrubber.findings.unreadable
    assert not any(known.gaps(extent) for extent in simulation.disk.bad.within(whole))
