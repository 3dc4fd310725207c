"""A pass reads every byte once, whatever the geometry, the errors and the restarts."""

from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import KIB, MIB
from scrubd.policy.schedule.order import Layout
from tests.rigs.simulation import Simulation, hardware, policy_of

QUIET = "accelerate_for: off, revisit: off, give_up_after: 100000"


@st.composite
def disks(draw, bad_max=0):
    logical, physical = draw(st.sampled_from([(512, 512), (512, 4096), (4096, 4096)]))
    segment = 4 * KIB * draw(st.sampled_from([1, 2, 3, 16, 33, 256]))
    size = logical * draw(st.integers(1, 60 * segment // logical))
    runs = st.tuples(st.integers(0, size - 1), st.sampled_from([1, 1, 2, 9, 130]))
    bad = [
        (start := at - at % physical, min(count * physical, size - start))
        for at, count in draw(st.lists(runs, max_size=bad_max))
    ]
    order = draw(st.sampled_from(["staggered", "sequential"]))
    region = segment * draw(st.integers(1, 9))
    policy = policy_of(f"order: {order}, {QUIET}", segment_bytes=segment, region_bytes=region)
    return hardware(size, logical, physical, bad), policy


def staggered(size, segment, region):
    return [
        Extent(start + lap, min(start + lap + segment, size))
        for lap in range(0, region, segment)
        for start in range(0, size, region)
        if start + lap < size
    ]


def test_the_first_segment_of_every_region_comes_before_the_second():
    simulation = Simulation(hardware(300 * MIB + 512), policy_of()).run_passes()
    starts = [request.extent.start // MIB for request in simulation.log]
    assert starts[:7] == [0, 128, 256, 1, 129, 257, 2]
    assert Extent(300 * MIB, 300 * MIB + 512) in [request.extent for request in simulation.log]


@given(disks())
def test_a_pass_is_the_order_with_every_byte_once(made):
    disk, policy = made
    size, segment = disk.geometry.size_bytes, policy.segment_bytes
    region = policy.region_bytes if policy.order == "staggered" else segment
    simulation = Simulation(disk, policy).run_passes(2)
    assert [request.extent for request in simulation.log] == 2 * staggered(size, segment, region)


@given(st.integers(1, 10**6), st.integers(1, 64), st.data())
def test_a_step_and_its_offset_name_each_other_on_disks_of_any_size(megabytes, per_region, data):
    layout = Layout(megabytes * 20_000_000, MIB, per_region * MIB, staggered=True)
    step = data.draw(st.integers(0, layout.steps - 1))
    extent = layout.extent_at(step)
    assert layout.step_of(extent.start) == layout.step_of(extent.end - 1) == step
    assert layout.bytes_before(step + 1) - layout.bytes_before(step) == extent.length


@given(disks(bad_max=4), st.lists(st.integers(1, 40), max_size=8), st.booleans())
def test_errors_and_restarts_leave_no_gap_and_lose_no_bad_sector(made, lives, crash):
    disk, policy = made
    whole = Extent(0, disk.geometry.size_bytes)
    if disk.bad.size_bytes > whole.length // 4:
        disk.bad = RangeSet()  # or it may count as failing everywhere
    simulation = Simulation(disk, policy)
    for steps in lives:
        saved, news = simulation.saved(), len(simulation.news)
        for _ in range(steps):
            if not simulation.passes.ended:
                simulation.step()
        # A crash falls back to the last save, and any news is saved.
        simulation.restart(saved if crash and len(simulation.news) == news else None)
    simulation.run_until(lambda: simulation.passes.ended)

    found = simulation.scrubber.findings
    read = RangeSet.of(request.extent for request in simulation.log if request.ok)
    assert all(not found.unreadable.gaps(extent) for extent in disk.bad)
    assert all(not found.unreadable.gaps(gap) for gap in read.gaps(whole))
    assert all(not disk.bad.gaps(finding.extent) for finding in found if finding.exact)
    assert all(f.extent.start in disk.bad and f.extent.end - 1 in disk.bad for f in found)
    assert max(request.extent.length for request in simulation.log) <= policy.segment_bytes


def test_a_new_order_or_segment_applies_from_the_next_pass():
    simulation = Simulation(hardware(16 * MIB), policy_of("region: 4MiB"))
    simulation.run_until(lambda: simulation.passes.step == 3)
    simulation.configure(policy_of("order: sequential, segment: 2MiB"))
    simulation.run_passes(2)
    extents = [request.extent for request in simulation.log]
    assert extents == staggered(16 * MIB, MIB, 4 * MIB) + staggered(16 * MIB, 2 * MIB, 2 * MIB)


def test_a_resized_disk_is_read_whole_before_a_pass_counts():
    simulation = Simulation(hardware(16 * MIB), policy_of("region: 4MiB"))
    simulation.run_until(lambda: simulation.passes.step == 15)
    simulation.disk.geometry = simulation.disk.geometry._replace(size_bytes=21 * MIB)
    simulation.restart()
    simulation.log.clear()
    simulation.run_passes()
    assert [r.extent for r in simulation.log] == staggered(21 * MIB, MIB, 4 * MIB)


@given(st.integers(1, 200), st.integers(0, 500))
def test_no_byte_is_older_than_the_oldest_read_says(megabytes, reads):
    simulation = Simulation(hardware(megabytes * MIB), policy_of("region: 8MiB")).run_passes()
    simulation.run_until(lambda: len(simulation.log) == megabytes + reads)
    last_read_s = {request.extent: request.time_s for request in simulation.log}
    oldest_s = min(last_read_s.values())
    gap_s = max((b.time_s - a.time_s for a, b in pairwise(simulation.log)), default=0)
    assert oldest_s - gap_s * (1 + megabytes / 64) <= simulation.passes.oldest_read_s <= oldest_s
