"""What a drive's cache can fake, and what it costs to get past it."""

import random
import time

import pytest

from scrubd.core.findings import Damage
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.reads import Way, way_of
from scrubd.core.units import GIB, HOUR_S, KIB, MIB, MINUTE_S
from scrubd.linux.io.device import Device
from scrubd.policy.decisions import Drive, Read
from scrubd.policy.faults.cache import EMPTYING_BYTES
from scrubd.reader.scan import Scan
from tests.conftest import SOAK, soak_only
from tests.drive.kernel import Kernel
from tests.rigs.simulation import Cache, Simulation, Trap, hardware, policy_of

CALM = "sleeps: no, revisit: off, accelerate_for: off"
with_and_without_fua = pytest.mark.parametrize("has_fua", [True, False])


def scrub(size_bytes, has_fua, text="first_pass: 1ms", cache_bytes=256 * MIB, **faults):
    disk = hardware(size_bytes, cache=Cache(cache_bytes, has_fua), sd_tries=6, **faults)
    return Simulation(disk, policy_of(f"{CALM}, {text}"), Drive("d", hard_disk=True))


def cell_at(offset_bytes):
    return offset_bytes - offset_bytes % (32 * KIB), 32 * KIB


def first_burst(simulation):
    return simulation.run_until(lambda: simulation.log and simulation.wait).log


@with_and_without_fua
@pytest.mark.parametrize("share", [0, 0.7, 1])
def test_a_slow_sector_is_named_wherever_in_a_burst_it_lies(has_fua, share):
    burst = first_burst(scrub(300 * GIB, has_fua, "order: staggered"))
    at = burst[round(share * (len(burst) - 1))].extent.start + 70_144
    simulation = scrub(300 * GIB, has_fua, "order: staggered", slow=RangeSet([at, at + 512]))
    extra = first_burst(simulation)[len(burst) :]
    assert simulation.findings("weak") == [cell_at(at)]
    assert sum(read.extent.length for read in extra) < (8 * MIB if has_fua else 4 * EMPTYING_BYTES)


@with_and_without_fua
def test_slow_sectors_that_the_emptying_itself_reads_are_named_too(has_fua):
    places = [Extent(at, at + 512) for at in range(100 * MIB, GIB, 200 * MIB)]
    simulation = scrub(GIB, has_fua, "first_pass: 1h", slow=RangeSet.of(places))
    simulation.run_passes().run_for(MINUTE_S)
    assert simulation.findings("weak") == [cell_at(place.start) for place in places]


@with_and_without_fua
@pytest.mark.parametrize("seed", range(120 if SOAK else 12))
def test_a_sound_disk_that_stalls_anywhere_gets_no_weak_place(has_fua, seed):
    size_bytes = 8 * GIB if SOAK else 96 * MIB
    simulation = scrub(size_bytes, has_fua, cache_bytes=32 * MIB, stall_share=0.05)
    simulation.disk.chance = random.Random(seed)
    simulation.scrubber.hurry()
    simulation.run_passes().run_until(lambda: simulation.scrubber.settled)
    assert list(simulation.scrubber.findings) == []


@with_and_without_fua
def test_a_slow_sector_is_named_among_such_stalls(has_fua):
    slow = RangeSet([90 * MIB, 90 * MIB + 512])
    simulation = scrub(256 * MIB, has_fua, cache_bytes=64 * MIB, stall_share=0.05, slow=slow)
    simulation.scrubber.hurry()
    simulation.run_passes().run_until(lambda: simulation.scrubber.settled)
    assert simulation.findings("weak") == [cell_at(90 * MIB)]


@soak_only
def test_stalls_add_little_to_what_a_disk_without_fua_reads():
    simulation = scrub(100 * GIB, False, "order: staggered", stall_share=0.05)
    simulation.run_for(6 * HOUR_S)  # which uses up the reserve
    passed_bytes, read_bytes = simulation.scrubber.passed_bytes, simulation.read_bytes
    simulation.run_for(6 * HOUR_S)
    passed_bytes = simulation.scrubber.passed_bytes - passed_bytes
    assert 0 < simulation.read_bytes - read_bytes < 1.3 * passed_bytes


def found(has_fua, places, **faults):
    simulation = scrub(2 * GIB, has_fua, "order: sequential", cache_bytes=512 * MIB, **faults)
    for place in places:
        simulation.disk.bad.add(place)
    simulation.scrubber.note_hints([place.start for place in places])
    simulation.run_until(lambda: not simulation.memory.agenda.hints)
    return simulation


def recheck(simulation, places):
    simulation.log.clear()
    simulation.scrubber.recheck(places)
    simulation.run_until(lambda: not simulation.memory.progress.recheck_bytes)


@with_and_without_fua
def test_a_finding_that_reads_only_from_the_cache_is_not_healed(has_fua):
    leaky, *mended = places = [Extent(at, at + 512) for at in range(MIB, 60 * MIB, 7 * MIB)]
    simulation = found(has_fua, places)
    for place in places:
        simulation.disk.cache.keep(place)
    simulation.disk.bad = RangeSet.of([leaky])
    recheck(simulation, places)
    assert simulation.findings() == [(leaky.start, 512)]
    assert simulation.findings("healed") == [(place.start, 512) for place in mended]
    read_bytes = sum(read.extent.length for read in simulation.log)
    assert read_bytes < 20 * MIB + (not has_fua) * EMPTYING_BYTES


def test_the_emptying_keeps_off_what_is_known_and_lists_what_it_meets():
    place, trap = Extent(MIB, MIB + 512), Trap(Extent(1100 * MIB, 1100 * MIB + 512))
    known, unknown = (Extent(at, at + 512) for at in (1200 * MIB, 1300 * MIB))
    simulation = found(False, [place, trap.extent, known], traps=[trap])
    sprung, simulation.disk.bad = trap.sprung, RangeSet.of([known, unknown])
    recheck(simulation, [place])
    assert simulation.findings("healed") == [(place.start, 512)]
    assert (unknown.start, 512) in simulation.findings()
    assert trap.sprung == sprung
    assert not any(read.extent.overlaps(known) for read in simulation.log)


def test_the_emptying_waits_for_idle_time():
    simulation = found(False, [place := Extent(MIB, MIB + 512)])
    simulation.disk.bad = RangeSet()
    simulation.scrubber.recheck([place])
    simulation.run_until(lambda: "cache" in simulation.log[-1].reason)
    simulation.disk.last_use = lambda now_s: now_s + 1
    simulation.log.clear()
    assert (simulation.run_for(5).log, simulation.wait.state) == ([], "yielding")


def test_a_restart_does_not_forget_that_the_cache_may_have_answered():
    simulation = found(False, [place := Extent(MIB, MIB + 512)])
    simulation.disk.cache.keep(place)
    simulation.scrubber.recheck([place])
    simulation.run_until(lambda: "cache" in simulation.log[-1].reason).restart()
    simulation.run_until(lambda: simulation.scrubber.settled)
    assert simulation.findings() == [(place.start, 512)]


@pytest.mark.parametrize("at", [0, 896 * MIB])
def test_a_verification_does_not_read_from_the_cache_what_was_just_written(at):
    simulation = scrub(GIB, False, bad=[(at, 512)])
    simulation.disk.cache.keep(Extent(at, at + MIB))
    simulation.scrubber.begin_verifying()
    assert simulation.run_passes().findings() == [(at, 512)]


def test_a_pass_over_a_sound_disk_makes_only_its_own_plain_reads():
    simulation = scrub(GIB, False)
    while not simulation.passes.ended:
        if isinstance(read := simulation.step(), Read):
            assert way_of(read.extent) is Way.PLAIN
    assert simulation.read_bytes == GIB


@pytest.mark.parametrize("seed", range(20 if SOAK else 2))
def test_a_slow_sector_is_named_behind_a_bridge_whose_small_commands_each_stall(
    monkeypatch, tmp_path, seed
):
    kernel = Kernel(monkeypatch, tmp_path, "bot", cache_bytes=8 * MIB, has_fua=False)
    chance, read = random.Random(seed), kernel.drive.read

    def stalling(*arguments, **options):
        time.sleep(0.6 * (chance.random() < 0.05))
        return read(*arguments, **options)

    kernel.drive.read, kernel.drive.slow[7000] = stalling, 1.5
    with Device(kernel.path) as device:
        (scan := Scan(device, 256)).run(Extent(at, at + MIB) for at in range(0, 32 * MIB, MIB))
    assert [(f.extent.start, f.extent.length) for f in scan.policy.findings] == [
        cell_at(7000 * 4096)
    ]


@with_and_without_fua
@pytest.mark.parametrize("obstacle", ["hours", "a sparse job"])
def test_the_proof_that_a_recheck_needs_is_as_urgent_as_the_recheck(has_fua, obstacle):
    simulation = found(has_fua, [place := Extent(MIB, MIB + 512)])
    simulation.disk.bad = RangeSet()
    if obstacle == "hours":
        simulation.configure(policy_of(f"{CALM}, hours: '12:00-13:00'"))
    else:
        simulation.disk.last_use = lambda now_s: now_s - now_s % 0.5
    began_s = simulation.now_s
    recheck(simulation, [place])
    assert simulation.findings("healed") == [(place.start, 512)]
    assert simulation.now_s - began_s < 10


def test_a_slow_card_with_large_segments_gets_no_strike():
    disk = hardware(256 * MIB, bytes_per_s=1e6)
    simulation = Simulation(disk, policy_of(f"{CALM}, segment: 64MiB"), Drive("d", flash=True))
    simulation.scrubber.hurry()
    simulation.run_until(lambda: simulation.passes.completed, steps_max=100)
    assert simulation.memory.faults.failed_reads == 0


def test_a_recheck_heals_more_places_than_can_wait_for_the_cache_at_once():
    simulation = scrub(GIB, False, "order: sequential")
    places = [Extent(at, at + 512) for at in range(0, 300 * MIB, MIB)]
    for place in places:
        simulation.scrubber.findings.add(Damage(place, True), "unreadable", "read", 0)
    simulation.scrubber.recheck(places, repaired=True)
    simulation.run_until(lambda: not simulation.memory.progress.recheck_bytes)
    assert simulation.findings() == []
