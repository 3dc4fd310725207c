"""Failed reads that are no bad sectors: a cable, a lock, the drive's own electronics."""

import errno
import re

import pytest

from tests.conftest import SOAK
from tests.rigs.coverage import KIB, MIB, REGIONS, all_but, wait_until_located
from tests.rigs.daemon import ONE_PASS
from tests.rigs.drives import POLLED
from tests.rigs.sick import (
    one_more_pass,
    places,
    scan_fixture,  # noqa: F401
    weak_places,
)

QUICK = ONE_PASS | REGIONS
# Many reads of a small disk.
SMALL_READS = {"segment": "64KiB", "region": "4MiB"}
CRC_ERRORS = 199
LOCKED = (16 * MIB, 47 * MIB)


def test_a_lone_bad_sector_costs_four_failed_reads_at_most(rig, daemon):
    disk = rig(16 * MIB, seed=None)
    disk.fail(5 * MIB + 300 * KIB, 512, errno.ENODATA)
    scrubd = daemon(disk, policy=QUICK)
    status = scrubd.wait_for(passes=1, state="resting", unreadable_bytes=512)
    assert status["failed_reads"] == len(disk.failed_reads()) <= 4
    assert (status["weak_places"], status["cable"], status["locked_bytes"]) == (0, False, 0)


@pytest.mark.parametrize("smart", [True, False], ids=["the CRC count rises", "no SMART"])
def test_a_bad_cable_is_named_and_makes_no_finding(rig, fake_smartctl, daemon, smart):
    disk = rig(48 * MIB, seed=None)
    noise = disk.fail_at_random(0.05, seed=1)
    drive = fake_smartctl.add(disk.path, attributes={CRC_ERRORS: 0})
    scrubd = daemon(disk, policy=ONE_PASS | SMALL_READS | (POLLED if smart else {}))

    def passed():
        drive.set(attributes={CRC_ERRORS: noise.count})
        return scrubd.disk()["passes"]

    scrubd.wait(passed, "the pass")
    status = scrubd.wait_for(state="resting", cable=True, timeout_s=20)
    assert (scrubd.errors(), weak_places(scrubd)) == ([], [])
    assert status["failed_reads"] == noise.count > 20
    assert disk.read_ranges(64 * KIB) == [(0, disk.size_bytes)]
    assert len(scrubd.wait(lambda: scrubd.events("cable"), "the event")) == 1
    assert scrubd.events("unreadable") == scrubd.events("failing") == []
    assert "cable" in scrubd.run("status").stdout


def test_scan_names_a_bad_cable_and_still_finds_a_bad_sector(rig, scan):
    disk = rig(48 * MIB, seed=None)
    noise = disk.fail_at_random(0.05, seed=2)
    sector = disk.fail(30 * MIB + 4096, 512)
    report = scan(disk, **SMALL_READS).disk
    assert (places(report["unreadable"]), report["weak"]) == ([(30 * MIB + 4096, 512)], [])
    assert (report["cable"], report["complete"]) == (True, True)
    assert report["failed_reads"] == noise.count + sector.count


def locked(rig, fake_smartctl, number=errno.EIO, **smart):
    disk = rig(64 * MIB, seed=None)
    disk.fail(*LOCKED, number)
    fake_smartctl.add(disk.path, **smart)
    return disk


@pytest.mark.parametrize(
    ("number", "told"),
    [(errno.EIO, not SOAK), (errno.ENODATA, True), (errno.EREMOTEIO, True)],
    ids=["SATA", "NVMe", "SAS"],
)
def test_a_locked_range_is_no_damage_and_is_read_once_it_is_unlocked(
    rig, fake_smartctl, daemon, number, told
):
    disk = locked(rig, fake_smartctl, number)
    scrubd = daemon(disk, policy=QUICK | POLLED)
    scrubd.wait_for(state="locked", locked_bytes=LOCKED[1], timeout_s=30)
    scrubd.wait(lambda: scrubd.events("locked"), "the event")
    scrubd.wait(lambda: all_but(disk.size_bytes, disk.read_ranges()) == [LOCKED], "the open parts")
    assert (scrubd.errors(), weak_places(scrubd)) == ([], [])
    said = scrubd.run("status").stdout
    assert "locked" in said and "copy the data" not in said.lower()

    disk.heal()
    if told:  # otherwise it looks by itself, after ten seconds
        scrubd.ask("now")
    scrubd.wait(lambda: disk.read_ranges() == [(0, disk.size_bytes)], "the rest to be read")
    status = scrubd.wait_for(passes=1, state="resting", locked_bytes=0)
    assert (scrubd.errors(), status["weak_places"], status["cable"]) == ([], 0, False)
    kinds = [event["event"] for event in scrubd.events()]
    assert kinds.count("locked") == 1 and not {"unreadable", "failing", "unusable"} & set(kinds)


def test_a_wide_stretch_that_the_drive_knows_of_is_damage(rig, fake_smartctl, daemon):
    disk = locked(rig, fake_smartctl, attributes={197: 4000, 187: 60})
    scrubd = daemon(disk, policy=QUICK | POLLED)
    scrubd.wait(lambda: scrubd.events("unreadable"), "the event")
    assert (scrubd.disk()["locked_bytes"], scrubd.events("locked")) == (0, [])


def test_scan_tells_a_locked_range_from_damage(rig, fake_smartctl, scan):
    disk = locked(rig, fake_smartctl)
    result = scan(disk, smart_type="sat", **REGIONS)
    assert (result.disk["locked_bytes"], result.disk["unreadable"]) == (LOCKED[1], [])
    assert (result.returncode, result.disk["complete"]) == (1, False)
    assert "locked" in result.stderr and "copy the data" not in result.stderr.lower()
    assert all_but(disk.size_bytes, disk.read_ranges()) == [LOCKED]


def with_hardware_errors(rig):
    disk = rig(40 * MIB, seed=None)
    disk.fail(*(tenth := (10 * MIB, 4 * MIB)), errno.EREMOTEIO)
    return disk, tenth


def test_a_tenth_of_a_disk_with_hardware_errors_is_a_finding_with_its_errno(rig, daemon):
    disk, tenth = with_hardware_errors(rig)
    scrubd = daemon(disk, policy=QUICK)
    scrubd.wait_for(passes=1, unreadable_bytes=tenth[1])
    errors = scrubd.ask("errors")["errors"]
    assert all_but(disk.size_bytes, places(errors)) == disk.read_ranges()
    assert {error["errno"] for error in errors} == {"EREMOTEIO"}
    assert "EREMOTEIO" in scrubd.run("errors").stdout
    assert one_more_pass(scrubd)["unreadable_bytes"] == tenth[1]


def test_scan_reads_on_past_hardware_errors(rig, scan):
    disk, tenth = with_hardware_errors(rig)
    result = scan(disk, **REGIONS)
    assert (result.returncode, result.disk["complete"]) == (3, True)
    rest = all_but(disk.size_bytes, [tenth])
    assert all_but(disk.size_bytes, places(result.disk["unreadable"])) == disk.read_ranges() == rest


def test_rechecks_stay_within_the_allowance_and_say_what_they_left(rig, daemon):
    disk = rig(16 * MIB, 4096, seed=None)
    for number in range(60):
        disk.fail(number * 256 * KIB + 8 * KIB, 4096)
    policy = ONE_PASS | SMALL_READS
    scrubd = daemon(disk, policy=policy | {"give_up_after": 10_000})
    scrubd.wait_for(passes=1, state="resting", unreadable_bytes=60 * 4096)
    wait_until_located(scrubd)  # which reads too
    scrubd.reload(policy=policy | {"give_up_after": 50})
    disk.clear_log()
    rechecks = [scrubd.run("errors", "--recheck") for _ in range(2)]
    assert len(disk.failed_reads(64 * KIB)) <= 50
    for done in rechecks:
        assert re.search(r"\d+ ranges were not tried.*give_up_after", done.stderr)
    assert len(scrubd.errors("unreadable")) == 60
