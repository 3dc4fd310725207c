"""Evidence against a disk goes only when it is explained or acknowledged, and then it does go."""

import random

import pytest

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.reads import Outcome
from scrubd.core.units import DAY_S, MIB, MINUTE_S, YEAR_S
from scrubd.disk.findings import acknowledge
from scrubd.disk.health import health_of
from scrubd.policy.decisions import Drive
from scrubd.policy.health.verdict import LEVELS
from scrubd.store.records import DiskRecord
from tests.conftest import SOAK
from tests.rigs.simulation import Simulation, Trap, hardware, policy_of
from tests.unit.policy.test_sick_drives import AT, SECTOR, SIZE, either, scrub


def record_of(simulation):
    return DiskRecord("A", simulation.memory)


def level(simulation):
    return health_of(record_of(simulation), simulation.scrubber.findings).level


def ack(simulation):
    acknowledge(record_of(simulation), simulation.scrubber.findings)


def verify(simulation):
    simulation.scrubber.begin_verifying()
    simulation.run_passes().run_until(lambda: simulation.scrubber.settled)
    simulation.scrubber.end_verifying()
    return level(simulation)


def failing_disk(size_bytes=SIZE, **more):
    """Its `failures` say of each offset how many more reads of it fail."""
    disk = hardware(size_bytes, **more)
    plain_read, disk.failures = disk.read, {}

    def read(extent, now_s):
        hit = [at for at, left in disk.failures.items() if left and extent.start <= at < extent.end]
        for at in hit:
            disk.failures[at] -= 1
        answer = plain_read(extent, now_s)
        return (Outcome.BAD, 0.01) if hit else answer

    disk.read = read
    return disk


def fail_once(disk, segments):
    disk.failures |= {segment * MIB + 4096: 1 for segment in segments}


def test_blaming_the_cable_deletes_no_weak_place():
    simulation = scrub(disk := failing_disk(2 * SIZE))
    fail_once(disk, [1, 3, 5])
    assert (verify(simulation), len(before := simulation.findings("weak"))) == ("watch", 3)
    fail_once(disk, range(10, 40))
    assert (verify(simulation), simulation.findings("weak")) == ("watch", before)
    assert simulation.memory.faults.link.blamed(simulation.now_s)
    assert verify(simulation) == "watch"


def levels_with(faults, steps, smart_is_clean):
    simulation, levels = scrub(disk := failing_disk(smart_is_clean=smart_is_clean)), []
    for number, step in enumerate(steps):
        disk.failures |= {at: times for when, at, times in faults if when == number}
        levels.append(LEVELS.index(verify(simulation)))
        if step == "shelf":
            simulation.restart(down_s=YEAR_S)
        elif step == "scrub":
            simulation.run_for(40 * DAY_S)
    return levels


@pytest.mark.parametrize("seed", range(60 if SOAK else 4))
def test_more_damage_never_gives_a_better_verdict(seed):
    chance = random.Random(seed)
    steps = chance.choices(["none", "shelf", "scrub"], k=3)
    smart_is_clean = chance.choice([None, True, False])
    faults = [
        (chance.randrange(3), segment * MIB + 4096, chance.choice([1, 1, 1, 1, 2, 3, 5, 1000]))
        for segment in chance.sample(range(32), 30)
    ]
    if seed % 2:
        faults = [(when, at, 1) for when, at, _ in faults]
    runs = [levels_with(faults[:count], steps, smart_is_clean) for count in (0, 1, 3, 6, 30)]
    for levels in zip(*runs, strict=True):
        assert list(levels) == sorted(levels), runs


@pytest.mark.parametrize("seed", range(70) if SOAK else [0, 1, 61])
def test_a_sound_disk_is_cleared_by_a_new_cable_an_acknowledgement_and_a_clean_pass(seed):
    simulation = scrub(disk := failing_disk(4 * SIZE, chance=random.Random(seed)))
    fail_once(disk, [1, 3, 5] if seed % 2 else [])
    verify(simulation)
    disk.cable_share = lambda extent: 0.1
    assert verify(simulation) == "watch"
    ack(simulation)
    assert (level(simulation), verify(simulation)) == ("watch", "watch")
    disk.cable_share = None
    assert verify(simulation) == "watch"
    ack(simulation)
    assert (verify(simulation), list(simulation.scrubber.findings)) == ("ok", [])
    assert not simulation.memory.faults.link.blamed(simulation.now_s)


def test_an_acknowledgement_does_not_clear_a_place_that_failed_twice():
    simulation = scrub(disk := failing_disk())
    for _ in range(2):
        fail_once(disk, [5])
        verify(simulation)
    ack(simulation)
    assert verify(simulation) == "watch"


@pytest.mark.parametrize("sleeps", [False, True])
def test_a_sector_that_fails_a_third_time_is_new_and_is_told_within_a_minute(sleeps):
    policy = policy_of("revisit: off, accelerate_for: off")
    simulation = Simulation(disk := hardware(SIZE), policy, Drive("A", usb=sleeps))
    for _ in range(2):
        for disk.bad in (RangeSet.of([SECTOR]), RangeSet()):
            verify(simulation)
            ack(simulation)
    disk.bad = RangeSet.of([SECTOR])
    simulation.news.clear()
    verify(simulation)
    assert simulation.scrubber.findings.count_new("unreadable") == 1
    simulation.run_for(MINUTE_S)
    assert [f.extent for news in simulation.news for f in news.found] == [SECTOR]
    assert simulation.findings("weak") == [(AT, 512)]


@pytest.mark.parametrize("places", [1, 30])
@pytest.mark.parametrize("how", ["clock", "shelf", "unplugged", "paused"])
def test_evidence_ages_only_while_the_disk_is_read(how, places):
    simulation = scrub(disk := failing_disk())
    scrubber, record = simulation.scrubber, simulation.scrubber.record
    if how == "clock":
        scrubber.record = lambda result, now_s, _: record(result, now_s, now_s - 200 * DAY_S)
    fail_once(disk, range(places))
    verify(simulation)
    scrubber.record = record
    if how == "shelf":
        simulation.restart(down_s=YEAR_S)
    elif how == "paused":
        scrubber.pause(simulation.now_s + YEAR_S)
        simulation.run_for(YEAR_S)
    for _ in range(40 if how == "unplugged" else 0):
        verify(simulation)
        scrubber.abandon(simulation.now_s)
        simulation.now_s += 6 * DAY_S
    assert verify(simulation) == level(simulation.run_for(150 * DAY_S)) == "watch"
    assert simulation.memory.faults.link.blamed(simulation.now_s) == (places > 1)
    assert level(simulation.run_for(100 * DAY_S)) == "ok"
    assert not simulation.memory.faults.link.blamed(simulation.now_s)


def test_a_weak_place_does_not_age_while_passes_cannot_read_it():
    simulation = scrub(disk := failing_disk())
    fail_once(disk, [5])
    verify(simulation)
    disk.other_errors = RangeSet.of([SECTOR])
    assert simulation.run_for(YEAR_S).findings("weak")


def test_a_warning_of_crc_errors_outlasts_the_shelf_and_ends_after_a_week_of_reading():
    simulation = scrub(hardware(SIZE)).run_passes()
    simulation.memory.faults.link.note_crc_errors(simulation.now_s)
    simulation.restart(down_s=YEAR_S)
    for days, blamed in ((1, True), (12, False)):
        simulation.run_for(days * DAY_S)
        assert simulation.memory.faults.link.blamed(simulation.now_s) == blamed


def with_outages(gaps):
    """Each outage of 2 s begins so many good reads after the last."""
    disk, gaps = hardware(SIZE), list(gaps)
    plain_read = disk.read

    def read(extent, now_s):
        if gaps and now_s >= disk.down_until_s:
            gaps[0] -= 1
            if gaps[0] < 0:
                disk.down_until_s = now_s + 2
                del gaps[0]
        return plain_read(extent, now_s)

    disk.read = read
    return disk


@either
@pytest.mark.parametrize("gaps", [[0], [1], [2], [3], [8], [15], [1, 1], [2, 20], [1] * 6])
def test_outages_in_a_row_make_no_finding(read_through, gaps):
    assert list(read_through(with_outages([5, *gaps]))[0]) == []


@either
def test_a_link_that_never_stays_up_for_long_does_not_stall_the_pass(read_through):
    disk = with_outages([7] * 10_000)
    assert list(read_through(disk)[0].unreadable) == []
    assert disk.reads < 2000


@either
def test_a_trap_is_found_although_the_link_fails_between_its_tries(read_through):
    disk = with_outages([12])
    disk.traps = [trap := Trap(SECTOR)]
    [finding] = read_through(disk)[0]
    assert (finding.trap, finding.extent, trap.sprung) == (True, Extent(5 * MIB, 6 * MIB), 3)
