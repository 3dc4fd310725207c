"""Places that still read, but not every time or not at once."""

import json
import os
from pathlib import Path

from tests.rigs.coverage import KIB, MIB, REGIONS
from tests.rigs.daemon import ONE_PASS
from tests.rigs.drives import POLLED, await_polls
from tests.rigs.filesystems import EXT4, first_byte, mounted, run
from tests.rigs.sick import (
    baseless,
    missed,
    one_more_pass,
    places,
    scan_fixture,  # noqa: F401
    weak_places,
)

QUICK = ONE_PASS | REGIONS
SIZE_BYTES = 96 * MIB
INTERMITTENT = [(3 + 4 * number) * MIB + number * 12 * KIB for number in range(20)]
SLOW = 89 * MIB + 40 * KIB


def with_weak_places(rig, passes):
    """Each intermittent sector fails first in one of so many passes."""
    disk = rig(SIZE_BYTES, seed=None)
    for number, offset in enumerate(INTERMITTENT):
        disk.fail(offset, 512, every=3, after=number % passes)
    disk.slow(SLOW, 512, delay_s=1.5)
    return disk


def assert_all_are_named(weak):
    for reason, offsets in (("intermittent", INTERMITTENT), ("slow", [SLOW])):
        named = [place for place in weak if place["reason"] == reason]
        assert (missed(named, offsets), baseless(named, offsets)) == ([], [])
    assert max(length for _, length in places(weak)) <= MIB


def test_sectors_that_fail_one_read_in_three_or_are_slow_are_weak_places(rig, daemon):
    disk = with_weak_places(rig, passes=2)
    scrubd = daemon(disk, policy=QUICK)
    one_more_pass(scrubd)
    status = scrubd.wait_for(weak_places=21, timeout_s=20)
    assert_all_are_named(weak := weak_places(scrubd))
    assert {place["disk"] for place in weak} == {status["id"]}
    assert (scrubd.errors(), status["cable"]) == ([], False)
    assert status["failed_reads"] == len(disk.failed_reads())
    assert scrubd.metric("scrubd_disk_weak_places") == 21
    assert scrubd.metric("scrubd_disk_failed_reads_total") == status["failed_reads"]
    scrubd.wait(lambda: scrubd.events("weak"), "the event")
    assert "weak" in scrubd.run("status").stdout

    scrubd.kill()
    stored = json.loads(scrubd.run("errors", "--json").stdout)
    assert (stored["errors"], places(stored["weak"])) == ([], places(weak))


def test_scan_names_weak_places(rig, scan):
    disk = with_weak_places(rig, passes=1)
    report = scan(disk, **REGIONS).disk
    assert_all_are_named(report["weak"])
    assert (report["unreadable"], report["complete"], report["cable"]) == ([], True, False)
    assert report["failed_reads"] == len(disk.failed_reads())


def test_scan_tells_a_person_of_a_weak_place(rig, scan):
    disk = rig(8 * MIB, seed=None)
    disk.fail(3 * MIB, 512, every=3)
    said = scan(disk, as_json=False).stdout
    assert "weak" in said and str(3 * MIB) in said


def test_the_file_on_a_weak_place_is_named(rig, daemon, tmp_path):
    disk = rig(32 * MIB, seed=None)
    run(*EXT4, disk.path)
    with mounted(disk.path, tmp_path / "m") as folder:
        path = Path(folder, "wedding.jpg")
        path.write_bytes(os.urandom(3 * MIB))
        offset = first_byte(path) + 3 * MIB // 2
        run("mount", "-o", "remount,ro", folder)
        disk.fail(offset, 512, every=3)
        scrubd = daemon(disk, policy=ONE_PASS)
        [event] = scrubd.wait(lambda: scrubd.events("located"), "the file's name")
        assert event["paths"] == [str(path)]
        assert (missed(weak_places(scrubd), [offset]), scrubd.errors()) == ([], [])
        assert str(path) in scrubd.run("errors").stdout
        scrubd.kill()


def test_the_owner_is_told_of_sectors_that_fail_once_and_are_replaced(rig, fake_smartctl, daemon):
    disk = rig(48 * MIB, seed=None)
    drive = fake_smartctl.add(disk.path)
    scrubd = daemon(disk, policy=QUICK | POLLED)
    scrubd.wait_for(passes=1, state="resting")
    scrubd.wait(lambda: scrubd.disk()["smart"], "a first report")
    sectors = [disk.fail(offset, 512, times=1) for offset in INTERMITTENT[:10]]
    one_more_pass(scrubd)
    assert [sector.count for sector in sectors] == [1] * 10
    drive.set(attributes={5: 80, 187: 10})
    await_polls(drive)
    scrubd.wait(lambda: scrubd.events("weak") or scrubd.events("smart"), "an event")
    status = scrubd.disk()
    assert status["smart_warnings"] or not missed(weak_places(scrubd), INTERMITTENT[:10])
    assert (scrubd.errors(), status["cable"]) == ([], False)


def test_a_sector_that_fails_and_heals_pass_after_pass_is_one_weak_place(rig, daemon):
    disk = rig(8 * MIB, seed=None)
    sector = (5 * MIB + 4096, 512)
    disk.fail(*sector)
    scrubd = daemon(disk, policy=QUICK)
    scrubd.wait(lambda: scrubd.events("unreadable"), "the first alarm")
    scrubd.run("errors", "--ack")
    for _ in range(3):
        disk.heal()
        one_more_pass(scrubd)
        scrubd.wait_for(unreadable_bytes=0)
        disk.fail(*sector)
        one_more_pass(scrubd)
    disk.heal()
    one_more_pass(scrubd)
    scrubd.wait_for(unreadable_bytes=0, weak_places=1, timeout_s=20)
    [place] = weak_places(scrubd)
    assert (missed([place], [sector[0]]), place["reason"]) == ([], "intermittent")
    scrubd.wait(lambda: scrubd.events("weak"), "the event")
    told = [call["event"] for call in scrubd.events() if "offset_bytes" in call]
    assert told == ["unreadable", "healed", "unreadable", "weak"]
    assert scrubd.log().count("unreadable range found") == 2  # and none once it is known as weak
