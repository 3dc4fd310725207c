"""Giving way: to other I/O on the disk, to heat, and to the other disks of the host."""

import math
import random
from bisect import bisect
from itertools import accumulate

import pytest
from pytest import approx

from scrubd.core.units import GIB, MIB
from scrubd.policy.decisions import Drive
from scrubd.policy.forecast import overdue_s
from scrubd.policy.host import Host
from scrubd.policy.idle import Counters, Ledger, SearchTraffic, Traffic, Use, is_disturbed
from tests.rigs.simulation import Simulation, hardware, policy_of, run_together

FLAT_OUT = "first_pass: 1ms"


def busy_until(end_s):
    return lambda now_s: min(now_s, end_s)


def test_own_reads_are_not_taken_for_other_io():
    traffic = Traffic()
    assert traffic.look(Counters(100, 0, 0, 0)).touched  # nothing is known of the time before
    traffic.note_own_read(MIB)
    assert traffic.look(Counters(2148, 0, 0, 0)) == Use()
    traffic.note_own_read(MIB)
    assert traffic.look(Counters(4197, 0, 0, 0)) == Use(read=True, touched=True)
    assert traffic.look(Counters(4197, 8, 1, 0)) == Use(wrote=True, touched=True)
    assert traffic.look(Counters(4197, 8, 2, 0)) == Use(touched=True)  # a flush
    assert traffic.look(Counters(4197, 8, 2, 1)) == Use(touched=True, in_flight=1)
    assert traffic.look(Counters(0, 0, 0, 0)) == Use(touched=True)  # attached anew


def test_counters_that_miss_own_reads_are_blind_until_they_move():
    traffic = Traffic()
    for _ in range(4):
        assert not traffic.blind
        traffic.note_own_read(MIB)
        traffic.look(Counters(0, 0, 0, 0))
    assert traffic.blind
    traffic.look(Counters(8, 0, 0, 0))
    assert not traffic.blind


@pytest.mark.parametrize(
    "after, disturbed",
    [
        (Counters(108, 0, 0, 0, 1990), False),
        (Counters(116, 0, 0, 0, 1990), True),  # another's read
        (Counters(108, 8, 1, 0, 1990), True),  # a write
        (Counters(108, 0, 0, 1, 1990), True),  # a request that still waits
        (Counters(108, 0, 0, 0, 1400), True),  # the kernel had the answer long before
        (Counters(100, 0, 0, 0, 1000), False),  # nothing is counted
    ],
)
def test_a_slow_read_is_disturbed_by_other_io_or_a_frozen_process(after, disturbed):
    assert is_disturbed(Counters(100, 0, 0, 0, 1000), after, 8, 1.0) is disturbed


def test_the_ledger_excuses_reads_under_way_and_keeps_no_credit_for_later():
    ledger = Ledger()
    ledger.settle(100)
    ledger.begin(2048)
    ledger.begin(2048)  # on another partition
    ledger.settle(1124)  # half of one has ended
    ledger.end(2048)
    ledger.settle(4196)
    ledger.end(2048)
    ledger.settle(4196)
    assert ledger.others_sectors == 0
    ledger.begin(1024)  # a poll that reads less than it might
    ledger.end(1024)
    ledger.settle(4200)
    ledger.settle(4201)
    assert ledger.others_sectors == 1
    ledger.begin(2048)
    ledger.settle(4201 + 2048 + 8)
    assert ledger.others_sectors == 9


def test_a_search_tells_its_own_reads_by_what_it_has_requested():
    traffic = SearchTraffic()

    def touched(read_sectors, in_flight, own_sectors, now_s, written=0, flushes=0):
        counters = Counters(read_sectors, written, flushes, in_flight)
        return traffic.look(counters, own_sectors, now_s).touched

    assert touched(0, 0, 0, 0)  # nothing is known of the time before
    assert not touched(0, 1, 256, 0.01)
    assert not touched(128, 1, 256, 0.02)
    assert not touched(256, 0, 256, 0.03)
    assert touched(264, 0, 256, 0.04)
    # What it reads of another disk hides nobody's reads for long, on a quiet or a busy disk.
    assert not touched(264, 0, 5000, 1)
    assert not touched(264, 0, 5000, 1.01)
    assert touched(272, 0, 5000, 1.02)
    assert not touched(272, 1, 9000, 2)
    assert not touched(280, 1, 9000, 2.6)
    assert touched(288, 1, 9000, 2.61)
    assert not touched(288, 0, 9000, 3, flushes=2)
    assert touched(288, 0, 9000, 4, written=8)


def test_reading_starts_once_the_disk_has_been_quiet_for_idle_wait():
    disk = hardware(GIB, last_use=busy_until(5))
    assert 5.1 <= Simulation(disk, policy_of(FLAT_OUT)).run_for(6).log[0].time_s <= 5.16


@pytest.mark.parametrize("percent", [0, 2, 20])
def test_a_disk_that_is_never_idle_gives_its_busy_share_after_ten_seconds(percent):
    disk = hardware(100 * GIB, last_use=busy_until(math.inf))
    simulation = Simulation(disk, policy_of(f"{FLAT_OUT}, busy_share: {percent}%")).run_for(110)
    assert all(request.time_s >= 10 for request in simulation.log)
    assert simulation.read_bytes / disk.bytes_per_s == approx(percent, rel=0.02)
    assert all("busy_share" in request.reason for request in simulation.log)


def test_a_disk_that_gives_nothing_falls_overdue():
    disk = hardware(GIB, last_use=busy_until(math.inf))
    policy = policy_of("rate: {normal: 10s}, busy_share: 0%")
    assert Simulation(disk, policy).run_for(21).ever_overdue


def test_a_hot_disk_rests_until_it_is_three_degrees_cooler():
    simulation = Simulation(hardware(100 * GIB), policy_of(FLAT_OUT), Drive("d", flash=False))
    states = []
    for celsius in (54, 55, 54, 53, 52, 54, 60, None):
        simulation.scrubber.heat.note(celsius, simulation.now_s)
        states.append(getattr(simulation.step(), "state", "reading"))
    assert states == ["reading", "hot", "hot", "hot", "reading", "reading", "hot", "reading"]


def fleet(bytes_per_s, policies, speeds=None):
    host = Host()
    host.configure(bytes_per_s, 4, min(policy.segment_bytes for policy in policies))
    return [
        Simulation(hardware(100 * GIB, bytes_per_s=speed), policy, Drive(str(n)), host, False)
        for n, (policy, speed) in enumerate(zip(policies, speeds or [200e6] * 100, strict=False))
    ]


def test_host_speed_is_held_and_shared_evenly_whatever_the_segment():
    disks = fleet(50e6, [policy_of(f"{FLAT_OUT}, segment: {mib}MiB") for mib in (1, 1, 2, 4)])
    run_together(disks, 60)
    assert [disk.read_bytes / 60 for disk in disks] == approx([12.5e6] * 4, rel=0.02)


def test_what_a_slow_disk_leaves_of_its_share_goes_to_the_others():
    disks = fleet(50e6, [policy_of(FLAT_OUT)] * 2, speeds=[5e6, 200e6])
    run_together(disks, 60)
    assert [disk.read_bytes / 60 for disk in disks] == approx([5e6, 45e6], abs=1e6)


@pytest.mark.parametrize("accelerated, expected", [("30MB/s", 30e6), ("1GB/s", 50e6)])
def test_an_accelerated_disk_comes_first_within_host_speed(accelerated, expected):
    disks = fleet(50e6, [policy_of(f"{FLAT_OUT}, rate: {{accelerated: {accelerated}}}")] * 10)
    disks[3].scrubber.note_smart_error((), 0, 0)
    run_together(disks, 120)
    assert disks[3].read_bytes / 120 == approx(expected, rel=0.05)
    assert sum(disk.read_bytes for disk in disks) / 120 == approx(50e6, rel=0.02)


def test_short_gaps_give_no_less_than_no_gaps_and_raise_no_alarm():
    chance = random.Random(1)
    moments_s = list(accumulate(chance.expovariate(45) for _ in range(20_000)))
    disk = hardware(20 * 10**12, last_use=lambda now_s: moments_s[bisect(moments_s, now_s) - 1])
    simulation = Simulation(disk, policy_of()).run_for(310)
    assert simulation.read_bytes / disk.bytes_per_s / 300 == approx(0.02, rel=0.15)
    pass_s = disk.geometry.size_bytes / simulation.read_bytes * simulation.now_s
    assert overdue_s(simulation.scrubber, simulation.now_s) > 1.2 * pass_s


def test_the_share_is_not_taken_once_the_load_has_gaps_again():
    disk = hardware(GIB, last_use=lambda now_s: now_s if now_s < 15 else now_s // 1)
    policy = policy_of("first_pass: off, rate: {normal: 0.5MiB/s}")
    later = [r for r in Simulation(disk, policy).run_for(100).log if r.time_s > 20]
    assert later and all(request.time_s % 1 >= 0.0999 for request in later)


def test_a_disk_that_stops_being_a_sleeper_gives_up_its_place_for_waking():
    host = Host()
    policy = policy_of("sleeps: yes, wake_after: 100s")
    disks = [Simulation(hardware(GIB), policy, Drive(str(n)), host) for n in range(3)]
    run_together(disks, 110)
    disks[1].configure(policy_of("sleeps: no"))
    run_together(disks, 200)
    assert disks[2].passes.completed == 1
