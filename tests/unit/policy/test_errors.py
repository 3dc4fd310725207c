"""Narrowing, known errors, healing, and the failures that are no finding."""

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from scrubd.core.findings import FINDINGS_MAX, Damage, Findings
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import DAY_S, HOUR_S, KIB, MIB
from tests.rigs.simulation import Simulation, hardware, policy_of

SIZE = 24 * MIB
SECTORS = st.sampled_from([(512, 512), (512, 4096), (4096, 4096)])


def scrub(disk, text=""):
    return Simulation(disk, policy_of(f"region: 4MiB, revisit: off, {text}"))


def unread(simulation):
    read = RangeSet.of(request.extent for request in simulation.log if request.ok)
    return [(gap.start, gap.length) for gap in read.gaps(Extent(0, SIZE))]


@given(SECTORS, st.integers(0, SIZE - 1))
def test_a_lone_bad_sector_costs_at_most_four_failed_reads(sectors, at):
    bad = [(at - at % sectors[1], sectors[1])]
    simulation = scrub(hardware(SIZE, *sectors, bad=bad)).run_passes()
    assert simulation.findings() == unread(simulation) == bad
    assert all(finding.exact for finding in simulation.scrubber.findings)
    assert simulation.failed_reads <= 4


@given(SECTORS, st.integers(-140, 140), st.sampled_from(["", "accelerate_for: off"]))
@example((512, 512), -4, "")  # a run's short part before a border is trimmed, which costs one more
def test_a_lone_sector_and_a_run_cost_about_twenty_wherever_the_run_lies(sectors, shift, text):
    start = 12 * MIB + shift * 512 // sectors[1] * sectors[1]  # across a region's border too
    bad = [(MIB + 8 * KIB, sectors[1]), (start, 64 * KIB)]
    simulation = scrub(hardware(SIZE, *sectors, bad=bad), text).run_passes()
    assert simulation.findings() == unread(simulation) == bad
    assert simulation.failed_reads <= (21 if -8 <= shift <= -4 else 20)


def test_a_run_is_inexact_only_if_its_inside_was_not_tried():
    simulation = scrub(hardware(SIZE, bad=[(MIB, 1024), (2 * MIB, 64 * KIB)])).run_passes()
    assert [finding.exact for finding in simulation.scrubber.findings] == [True, False]


def test_bad_sectors_a_little_apart_are_told_apart():
    bad = [(MIB, 1024), (MIB + 4096, 512), (MIB + 9216, 512)]
    simulation = scrub(hardware(SIZE, bad=bad)).run_passes()
    assert simulation.findings() == unread(simulation) == bad


def test_a_read_that_fails_once_is_no_finding():
    simulation = scrub(hardware(SIZE, bad=[(0, 512)]))
    simulation.run_until(lambda: simulation.failed_reads)
    simulation.disk.bad = RangeSet()
    simulation.run_passes()
    assert (simulation.findings(), unread(simulation), simulation.phase) == ([], [], "normal")


def test_a_known_range_is_read_round_and_probed_once_a_pass():
    bad = [(MIB, 512), (2 * MIB + 4096, 64 * KIB)]
    simulation = scrub(hardware(SIZE, bad=bad)).run_passes()
    simulation.failed_reads = 0
    simulation.log.clear()
    simulation.run_passes()
    assert (simulation.failed_reads, unread(simulation)) == (2, bad)


def test_a_range_that_reads_again_is_healed_and_what_is_still_bad_stays():
    simulation = scrub(hardware(SIZE, bad=[(MIB, 512), (2 * MIB, 64 * KIB)])).run_passes()
    simulation.disk.bad = RangeSet.of([Extent(2 * MIB + 16 * KIB, 2 * MIB + 64 * KIB)])
    errors = sum(len(news.found) for news in simulation.news)
    simulation.run_passes(2)
    assert simulation.findings("healed") == [(MIB, 512), (2 * MIB, 16 * KIB)]
    assert simulation.findings() == [(2 * MIB + 16 * KIB, 48 * KIB)]
    assert sum(len(news.found) for news in simulation.news) == errors


def test_a_recheck_reads_a_finding_at_once_even_outside_the_hours():
    simulation = scrub(hardware(SIZE, bad=[(MIB, 512)])).run_passes()
    simulation.configure(policy_of('hours: "Sun 23:58-23:59"'))
    simulation.disk.bad = RangeSet()
    simulation.scrubber.recheck(list(simulation.scrubber.findings.unreadable))
    assert simulation.run_for(1).findings("healed") == [(MIB, 512)]


@pytest.mark.parametrize("limit", [1, 3, 256])
def test_failure_everywhere_is_no_finding_and_does_not_count_against_the_disk(limit):
    simulation = scrub(hardware(SIZE, bad=[(0, SIZE)]), f"give_up_after: {limit}").run_for(HOUR_S)
    assert {news.trouble.state for news in simulation.news} == {"unusable"}
    assert (simulation.findings(), simulation.passes.step) == ([], 0)
    simulation.disk.bad = RangeSet()
    assert simulation.run_passes().passes.completed == 1


@given(st.integers(0, 30), st.booleans())
def test_a_disk_that_dies_or_goes_in_mid_narrowing_gets_no_false_finding(reads, gone):
    simulation = scrub(hardware(SIZE, bad=[(8 * KIB, 64 * KIB)]))
    simulation.run_until(lambda: len(simulation.log) >= reads)
    real, simulation.disk.gone = simulation.disk.bad, gone
    simulation.disk.bad = RangeSet.of([Extent(0, SIZE)])
    simulation.run_until(lambda: any(news.trouble for news in simulation.news))
    simulation.disk.bad, simulation.disk.gone = real, False
    assert simulation.run_passes().findings() == [(8 * KIB, 64 * KIB)]


@pytest.mark.parametrize("limit", [4, 10, 40])
def test_a_dying_disk_is_given_up_on_at_the_limit_with_a_finding(limit):
    simulation = scrub(hardware(SIZE, bad=[(4 * MIB, 4 * MIB)]), f"give_up_after: {limit}")
    simulation.run_for(30 * DAY_S)
    assert (simulation.wait.state, simulation.failed_reads) == ("failing", limit)
    assert simulation.findings()[0][0] == 4 * MIB
    simulation.restart()
    assert simulation.run_for(30 * DAY_S).failed_reads == limit


def test_half_an_hour_in_failed_reads_is_enough_and_resume_goes_on():
    disk = hardware(SIZE, bad=[(4 * MIB, 6 * MIB)], failed_read_s=20)
    simulation = scrub(disk).run_for(30 * DAY_S)
    assert (simulation.wait.state, simulation.failed_reads) == ("failing", 90)
    simulation.scrubber.resume()
    simulation.run_passes()
    assert simulation.findings() == [(4 * MIB, 6 * MIB)]


def test_probing_known_errors_never_makes_a_disk_failing():
    simulation = scrub(hardware(SIZE, bad=[(n * MIB, 512) for n in range(20)])).run_passes()
    simulation.run_for(2 * DAY_S)
    simulation.configure(policy_of("give_up_after: 8, rate: {after_error: 1h}"))
    assert not simulation.run_passes(5).memory.failing


def test_another_error_holds_up_no_pass_is_tried_again_later_and_leaves_the_pass_incomplete():
    simulation = scrub(hardware(SIZE))
    simulation.disk.other_errors = RangeSet.of([Extent(MIB, MIB + 1)])
    simulation.run_passes()
    tries_s = [request.time_s for request in simulation.log if not request.ok]
    assert [round((at - tries_s[0]) / HOUR_S) for at in tries_s] == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    assert (simulation.findings(), simulation.passes.completed) == ([], 0)
    assert (simulation.news[-1].ended.unread_bytes, simulation.passes.oldest_read_s) == (MIB, 0)
    simulation.disk.other_errors = RangeSet()
    assert simulation.run_passes().passes.completed == 1
    assert simulation.passes.oldest_read_s > tries_s[-1]


def test_a_pass_is_complete_if_what_it_skipped_reads_later():
    simulation = scrub(hardware(SIZE, other_errors=RangeSet.of([Extent(MIB, MIB + 1)])))
    simulation.run_until(lambda: simulation.passes.unread_bytes)
    simulation.disk.other_errors = RangeSet()
    assert (simulation.run_passes().passes.completed, unread(simulation)) == (1, [])


def test_past_the_limit_findings_merge_and_none_is_lost():
    findings = Findings()
    extents = [Extent(n * n * 1024, n * n * 1024 + 512) for n in range(FINDINGS_MAX + 50)]
    for extent in extents:
        findings.add(Damage(extent, exact=True), "unreadable", "read", 0)
    listed = list(findings)
    assert len(listed) <= FINDINGS_MAX
    assert (listed[0].exact, listed[-1].exact) == (False, True)
    assert all(not findings.unreadable.gaps(extent) for extent in extents)


def test_new_damage_beside_an_acknowledged_finding_needs_attention():
    findings = Findings()
    findings.add(Damage(Extent(0, 512), exact=True), "unreadable", "read", 0)
    findings.acknowledge()
    findings.add(Damage(Extent(0, 1024), exact=True), "unreadable", "read", 1)
    assert [(f.extent, f.needs_attention) for f in findings] == [
        ((0, 512), False),
        ((512, 1024), True),
    ]


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 40), st.integers(1, 12))))
def test_findings_agree_with_a_plain_set_of_bytes(operations):
    findings, bad, ever = Findings(), set(), set()
    for adds, start, length in operations:
        extent, span = Extent(start, start + length), set(range(start, start + length))
        if adds:
            new = findings.add(Damage(extent, exact=True), "unreadable", "read", 0)
            assert {at for finding in new for at in range(*finding.extent)} == span - bad
            bad, ever = bad | span, ever | span
        else:
            findings.heal(extent, "unreadable")
            bad -= span
    for status, expected in (("unreadable", bad), ("healed", ever - bad)):
        listed = [at for f in findings if f.status == status for at in range(*f.extent)]
        assert listed == sorted(expected)
    assert [at for extent in findings.unreadable for at in range(*extent)] == sorted(bad)


def test_giving_up_marks_nothing_bad_that_was_not_narrowed():
    bad = [(n * 4 * MIB + 8 * KIB, 512) for n in range(4)]
    simulation = scrub(hardware(SIZE, bad=bad), "give_up_after: 5").run_for(30 * DAY_S)
    assert (simulation.memory.failing, simulation.findings()) == (True, bad[:1])
    simulation.configure(policy_of("region: 4MiB"))
    simulation.scrubber.resume()
    assert simulation.run_passes().findings() == bad


def test_a_mended_sector_is_healed_however_many_passes_probed_it():
    simulation = scrub(hardware(SIZE, bad=[(MIB, 512)]), "give_up_after: 8").run_passes()
    simulation.configure(policy_of("give_up_after: 8, rate: {after_error: 1s}, yearly_budget: off"))
    simulation.run_passes(20).disk.bad = RangeSet()
    assert simulation.run_passes().findings("healed") == [(MIB, 512)]
