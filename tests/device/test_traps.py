"""Sectors that take the whole disk down when they are read, and outages that only look like it."""

import json
import time

import pytest

from tests.rigs.coverage import KIB, MIB, REGIONS, all_but, staggered
from tests.rigs.daemon import ONE_PASS
from tests.rigs.sick import (
    SPRUNG_MAX,
    one_more_pass,
    pauses_after_returns_s,
    places,
    scan_fixture,  # noqa: F401
    weak_places,
)

QUICK = ONE_PASS | REGIONS
SIZE_BYTES = 16 * MIB
SEGMENT = (5 * MIB, MIB)
SECTOR = (5 * MIB + 300 * KIB, 512)
BACK_AT_WORK_S = 5

each_kind = pytest.mark.parametrize("kind", ["trap", "drop"])


def trapped(rig, kind):
    disk = rig(SIZE_BYTES, seed=None)
    return disk, getattr(disk, kind)(*SECTOR)


def assert_only_the_trap_is_left(scrubd, disk, trap):
    scrubd.wait_for(passes=1, state="resting")
    [finding] = scrubd.wait(lambda: scrubd.ask("errors")["errors"], "the finding")
    assert places([finding]) == [SEGMENT]
    assert (finding["status"], finding["trap"], finding["exact"]) == ("unreadable", True, False)
    assert weak_places(scrubd) == []
    assert all_but(SIZE_BYTES, disk.read_ranges()) == [SEGMENT]
    assert 2 <= trap.count <= SPRUNG_MAX


@each_kind
def test_a_trap_is_announced_at_its_second_spring_and_never_touched_again(rig, daemon, kind):
    disk, trap = trapped(rig, kind)
    scrubd = daemon(disk, policy=QUICK)
    [event] = scrubd.wait(lambda: scrubd.events("unreadable"), "the event")
    announced_s = time.monotonic()
    assert places([event]) == [SEGMENT]
    assert_only_the_trap_is_left(scrubd, disk, trap)
    scrubd.wait(lambda: len(trap.returns_s) == trap.count, "the disk's return")
    assert announced_s < trap.returns_s[1] + BACK_AT_WORK_S

    sprung = trap.count
    assert max(pauses_after_returns_s(disk, trap)) < BACK_AT_WORK_S
    assert not scrubd.disk()["cable"]
    scrubd.kill()
    scrubd.start()
    one_more_pass(scrubd)
    assert trap.count == sprung
    assert len(scrubd.events("unreadable")) == 1

    refused = scrubd.run("repair")
    assert (refused.returncode, "resets the drive" in refused.stdout) == (1, True)

    # Only the owner can have it read again.
    disk.heal()
    done = scrubd.run("errors", "--recheck", "--json")
    assert [error["status"] for error in json.loads(done.stdout)["errors"]] == ["healed"]


@each_kind
def test_a_kill_just_after_a_trap_is_first_sprung_costs_one_spring_at_most(rig, daemon, kind):
    disk, trap = trapped(rig, kind)
    scrubd = daemon(disk, policy=QUICK, start=False).start(wait=False)
    scrubd.wait(lambda: trap.count, "the first spring")
    scrubd.kill()
    scrubd.start()
    scrubd.wait(scrubd.disks, "the disk")
    assert_only_the_trap_is_left(scrubd, disk, trap)


def test_the_search_for_what_lies_at_a_trap_does_not_spring_it(rig, daemon):
    """Tools that tell what a disk holds read its first and its last sectors."""
    disks = [rig(SIZE_BYTES, seed=None) for _ in range(2)]
    traps = [disks[0].trap(1024, down_s=1), disks[1].trap(SIZE_BYTES - 512, down_s=1)]
    scrubd = daemon(*disks, policy=QUICK)
    for disk in disks:
        scrubd.wait_for(disk, passes=1, state="resting", unreadable_bytes=MIB)
    scrubd.wait(lambda: scrubd.log().count("could spring a trap") == 2, "both searches to be due")
    assert sorted(scrubd.errors()) == [(0, MIB), (SIZE_BYTES - MIB, MIB)]
    assert max(trap.count for trap in traps) <= SPRUNG_MAX


@each_kind
def test_scan_names_a_trap_and_reads_the_rest(rig, scan, kind):
    disk, trap = trapped(rig, kind)
    result = scan(disk, **REGIONS)
    [found] = result.disk["unreadable"]
    assert (places([found]), found["exact"]) == ([SEGMENT], False)
    assert places(result.disk["traps"]) == [SEGMENT]
    assert (result.returncode, result.disk["complete"], result.disk["weak"]) == (3, True, [])
    assert all_but(SIZE_BYTES, disk.read_ranges()) == [SEGMENT]
    assert 2 <= trap.count <= SPRUNG_MAX


def narrowed_through_outages(rig):
    """Return disks with one bad sector, each of which has an outage at another read, and those."""
    first_failure = staggered(SIZE_BYTES).index(SEGMENT) + 1
    disks, outages = [], []
    for later in (-2, 0, 1, 2, 3, 5, 8, 13):
        disks.append(disk := rig(SIZE_BYTES, seed=None))
        disk.fail(*SECTOR)
        outages.append(disk.outage(first_failure + later, for_s=2))
    return disks, outages


def test_an_outage_while_a_sector_is_narrowed_adds_nothing_to_the_finding(rig, daemon):
    disks, outages = narrowed_through_outages(rig)
    scrubd = daemon(*disks, policy=QUICK)
    for disk in disks:
        scrubd.wait_for(disk, passes=1, state="resting", unreadable_bytes=512)
    errors = scrubd.ask("errors")["errors"]
    assert places(errors) == [SECTOR] * len(disks)
    assert {(error["exact"], error["trap"]) for error in errors} == {(True, False)}
    assert weak_places(scrubd) == []
    assert [outage.count for outage in outages] == [1] * len(disks)
    assert [all_but(SIZE_BYTES, disk.read_ranges()) for disk in disks] == [[SECTOR]] * len(disks)


def test_scan_is_as_exact_through_an_outage(rig, scan):
    disks, outages = narrowed_through_outages(rig)
    reports = scan(*disks, **REGIONS).disks
    found = [(places(r["unreadable"]), r["weak"], r["complete"]) for r in reports]
    assert found == [([SECTOR], [], True)] * len(disks)
    assert [outage.count for outage in outages] == [1] * len(disks)
