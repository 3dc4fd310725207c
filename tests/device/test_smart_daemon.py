"""The daemon and SMART, judged by the requests that reach the disk and by smartctl's calls."""

import json
import sys
import time

import psutil
import pytest

from scrubd.core.units import GIB, HOUR_S, MIB
from tests.rigs.daemon import ONE_PASS
from tests.rigs.drives import POLLED, await_polls, host_fixture, own_reads, use  # noqa: F401

SIZE_BYTES = 16 * MIB
# One segment at the start, and then a rest of hours, unless an error accelerates it.
AT_REST = POLLED | {"first_pass": "off", "rate": {"accelerated": "1000GB/s"}}
PATCHED = """
import runpy, sys, scrubd.linux.smart.smartctl
scrubd.linux.{}
sys.argv[1:] = sys.argv[sys.argv.index("run") :]
runpy.run_module("scrubd", run_name="__main__")
"""


@pytest.fixture
def watched(rig, fake_smartctl, daemon):
    """Return a disk, its drive, and a daemon that has its baseline and has come to rest."""

    def start(size_bytes=SIZE_BYTES, policy=AT_REST, **settings):
        disk = rig(size_bytes)
        drive = fake_smartctl.add(disk.path, **settings)
        scrubd = daemon(disk, policy=policy)
        scrubd.wait(lambda: disk.reads() and scrubd.disk()["smart"], "a read and a report")
        scrubd.wait_for(state="resting")
        return disk, drive, scrubd

    return start


def test_a_rise_in_pending_sectors_accelerates_within_one_poll(watched):
    disk, drive, scrubd = watched(policy=AT_REST | {"smart_every": "3s"})
    drive.set(attributes={197: 8})
    rose_s = time.monotonic()
    scrubd.wait(lambda: disk.read_ranges() == [(0, SIZE_BYTES)], "the whole disk to be read")
    began_s = disk.reads()[1].start_s
    assert sum(rose_s < call.time_s < began_s for call in drive.calls()) <= 1
    [event] = scrubd.wait(lambda: scrubd.events("smart"))
    assert "pending sectors rose from 0 to 8" in event["message"]
    assert scrubd.errors() == []
    assert scrubd.metric("scrubd_disk_errors_found_total", source="smart") == 1


def test_too_many_alerts_or_none_a_steady_count_and_a_restart_are_no_news_but_a_rise_is(watched):
    disk, drive, scrubd = watched(attributes={5: 900, 198: 1})
    await_polls(drive)
    scrubd.stop()
    scrubd.start()
    await_polls(drive)
    assert (len(disk.reads()), scrubd.events()) == (1, [])
    assert scrubd.metric("scrubd_disk_smart_uncorrectable_errors") == 1
    drive.set(attributes={198: 5})
    scrubd.wait(lambda: disk.read_ranges() == [(0, SIZE_BYTES)], "acceleration")
    await_polls(drive)
    assert scrubd.log().count("rose from 1 to 5") == len(scrubd.events("smart")) == 1
    assert scrubd.metric("scrubd_disk_smart_uncorrectable_errors") == 5
    assert scrubd.metric("scrubd_disk_smart_healthy") == 1


def test_sectors_pending_at_the_first_reading_accelerate_once_even_across_a_kill(watched):
    disk, drive, scrubd = watched(attributes={197: 40})
    scrubd.wait(lambda: disk.read_ranges() == [(0, SIZE_BYTES)] and scrubd.events("smart"))
    scrubd.kill()
    scrubd.start()
    await_polls(drive)
    assert scrubd.disk()["errors_found"]["smart"] == 1


def test_packed_raw_values_and_misnamed_attributes_raise_no_alarm(watched):
    def attributes(step):
        growing = {1: step * 10**8, 7: step * 10**9, 198: ("Host_Reads_GiB", step * 100)}
        return growing | {188: 4295032833 * step, 5: f"16 (0 {step})"}

    disk, drive, scrubd = watched(attributes=attributes(1))
    drive.set(attributes=attributes(2))
    await_polls(drive)
    smart = scrubd.disk()["smart"]
    assert (smart["reallocated_sectors"], smart["misnamed"]) == (16, ["uncorrectable_errors"])
    assert (len(disk.reads()), scrubd.events(), scrubd.disk()["phase"]) == (1, [], "normal")


def test_a_failed_self_tests_address_is_read_first_and_becomes_a_finding(watched):
    policy = AT_REST | {"rate": {"accelerated": "1d"}}
    disk, drive, scrubd = watched(GIB // 2, policy)
    bad_bytes = 333 * MIB + 4096
    disk.fail(bad_bytes, 512)
    drive.set(self_test_lba=bad_bytes // 512)
    assert scrubd.wait(scrubd.errors) == [(bad_bytes, 512)]
    assert disk.reads()[1].offset == 333 * MIB
    assert scrubd.ask("errors")["errors"][0]["source"] == "smart"


def test_an_old_failed_self_test_gets_one_look_and_is_no_error(watched):
    disk, drive, scrubd = watched(self_test_lba=9 * MIB // 512)
    await_polls(drive)
    assert sorted(read.offset for read in disk.reads()) == [0, 9 * MIB]
    assert (scrubd.events(), scrubd.disk()["phase"]) == ([], "normal")


def test_a_drives_addresses_count_from_the_start_of_the_disk_and_not_of_a_partition(
    rig, host, fake_smartctl, daemon
):
    disk = rig(GIB // 2)
    part = host.sata("sda", rotational=False).partition(start_bytes=100 * MIB, backing=disk.path)
    drive = fake_smartctl.add(part.path, self_test_lba=109 * MIB // 512)
    scrubd = daemon("/dev/sda1", policy=AT_REST | {"rate": {"accelerated": "1d"}})
    await_polls(drive, 2)
    scrubd.wait_for(state="resting")
    assert sorted(read.offset for read in disk.reads()) == [0, 9 * MIB]
    drive.set(self_test_lba=433 * MIB // 512)
    assert scrubd.wait(lambda: disk.reads()[2:])[0].offset == 333 * MIB


def test_a_read_that_the_drive_counts_while_it_still_fails_is_no_second_error(watched):
    disk, drive, scrubd = watched()
    disk.fail(5 * MIB, 512)
    disk.hang(5 * MIB, 512)
    count = len(drive.calls())
    drive.set(attributes={197: 8, 187: 6}, delay_s=3)
    call = scrubd.wait(lambda: drive.calls()[count:], "a report to be under way")[0]
    scrubd.ask("now")
    scrubd.wait(lambda: disk.in_flight() and not psutil.pid_exists(call.pid), "the report")
    time.sleep(0.5)
    disk.release()
    scrubd.wait(lambda: scrubd.disk()["smart"]["pending_sectors"] == 8 and scrubd.errors())
    assert scrubd.disk()["errors_found"] == {"read": 1, "smart": 0, "signature": 0}
    assert scrubd.disk()["smart_warnings"] == []


def test_a_young_drive_its_metrics_its_history_and_one_smartctl_run_per_poll(watched):
    _, drive, scrubd = watched(power_on_hours=100, temperature=41, attributes={5: 3})
    assert scrubd.disk()["phase"] == "young"
    values = {"power_on_seconds": 100 * HOUR_S, "temperature_celsius": 41, "reallocated_sectors": 3}
    assert {name: scrubd.metric(f"scrubd_disk_smart_{name}") for name in values} == values
    assert abs(scrubd.metric("scrubd_disk_smart_timestamp_seconds") - time.time()) < 60
    drive.set(power_on_hours=60 * 24, healthy=False)
    scrubd.wait_for(phase="normal")
    assert "overall health failed" in scrubd.wait(lambda: scrubd.events("smart"))[0]["message"]
    await_polls(drive)
    scrubd.stop()
    calls = drive.calls()
    assert len({tuple(call.argv) for call in calls}) == 1
    assert len(calls) <= calls[-1].time_s - calls[0].time_s + 3  # the first may start late
    [stored] = json.loads(
        scrubd.run("status", "--json", scrubd.settings["disks"][0]["match"]).stdout
    )["disks"]
    assert [entry["healthy"] for entry in stored["smart_history"]] == [True, False]


def test_bad_smartctl_output_costs_one_log_line_and_scrubbing_goes_on(rig, fake_smartctl, daemon):
    disks = {mode: rig(4 * MIB) for mode in ("garbage", "empty", "huge", "endless", "hang")}
    drives = {mode: fake_smartctl.add(disk.path, mode=mode) for mode, disk in disks.items()}
    scrubd = daemon(*disks.values(), policy=POLLED | ONE_PASS)
    for disk in disks.values():
        scrubd.wait(lambda disk=disk: disk.read_ranges() == [(0, 4 * MIB)], "a pass")
    assert disks["hang"].reads()[-1].start_s < drives["hang"].calls()[0].time_s + 15
    for mode in ("garbage", "empty", "huge"):
        scrubd.wait(lambda mode=mode: len(drives[mode].calls()) > 3)
        lines = [line for line in scrubd.log().splitlines() if f"dev={disks[mode].path}" in line]
        assert sum("smartctl" in line for line in lines) == 1, lines
    assert "Traceback" not in scrubd.log() and "\x1b" not in scrubd.log()
    assert scrubd.stop() == 0


@pytest.mark.parametrize(
    ("patch", "words"),
    [
        ("tools.SBIN_FOLDERS = ()", "install smartmontools"),
        ("smart.smartctl.find_tool = 0", "bug in"),
    ],
    ids=["without_smartctl", "with_a_bug"],
)
def test_a_daemon_that_cannot_ask_says_so_once_and_scrubs(rig, daemon, patch, words):
    disk = rig(SIZE_BYTES)
    scrubd = daemon(disk, policy=POLLED | ONE_PASS, env={"PATH": "/nonexistent"}, start=False)
    scrubd.start(prefix=[sys.executable, "-c", PATCHED.format(patch)])
    [problem] = scrubd.wait(lambda: scrubd.wait_for(passes=1)["problems"])
    time.sleep(1.5)
    assert words in problem and scrubd.log().count("no SMART") == 1
    assert disk.read_ranges() == [(0, SIZE_BYTES)]


def test_a_raid_controller_volume_is_scrubbed_and_smart_type_reaches_one_member(
    rig, fake_smartctl, daemon
):
    disk = rig(SIZE_BYTES)
    volume = fake_smartctl.add(disk.path, needs_type=True)
    fake_smartctl.add(disk.path, type="cciss,0", serial="FIRST")
    second = fake_smartctl.add(disk.path, type="cciss,1", serial="SECOND", attributes={5: 70})
    policy = POLLED | ONE_PASS | {"smart_type": "scsi"}
    scrubd = daemon(disk, policy=policy)
    disk_id = scrubd.wait_for(passes=1)["id"]
    await_polls(volume)
    assert scrubd.log().count("set smart_type") == 1
    for kind, serial in (("cciss,0", "FIRST"), ("cciss,1", "SECOND")):
        scrubd.reload(policy=policy | {"smart_type": kind})
        scrubd.wait(lambda serial=serial: (scrubd.disk()["smart"] or {}).get("serial") == serial)
    status = scrubd.disk()
    assert (status["id"], status["problems"], status["smart_warnings"]) == (disk_id, [], [])
    assert scrubd.metric("scrubd_disk_smart_reallocated_sectors") == 70
    changed_s = time.monotonic()
    second.set(self_test_lba=9 * MIB // 512)
    assert scrubd.wait(lambda: own_reads(disk, changed_s))[0].offset == 0  # not the member's LBA


def test_a_self_test_starts_once_in_its_period_and_never_on_a_sleeping_or_paused_disk(
    rig, fake_smartctl, daemon
):
    disks = [rig(MIB) for _ in range(3)]
    awake, asleep, paused = (fake_smartctl.add(disk.path) for disk in disks)
    asleep.set(power="standby")
    scrubd = daemon(disks[2], policy=POLLED)
    scrubd.ask("pause")
    sleeper = {"match": disks[1], "sleeps": True}
    scrubd.reload(disks=[disks[0], sleeper, disks[2]], policy=POLLED | {"self_test": "7d"})

    def tests(drive):
        return [call for call in drive.calls() if "-t" in call.argv]

    scrubd.wait(lambda: tests(awake))
    await_polls(awake)
    scrubd.stop()
    scrubd.start()
    await_polls(awake)
    assert [len(tests(drive)) for drive in (awake, asleep, paused)] == [1, 0, 0]
    assert asleep.wakeups() == []


def test_self_tests_run_one_at_a_time_and_a_long_one_comes_first(rig, fake_smartctl, daemon):
    disks = [rig(MIB) for _ in range(3)]
    drives = [fake_smartctl.add(disk.path, self_test_lasts=True) for disk in disks]
    scrubd = daemon(*disks, policy=POLLED | {"self_test": "7d", "long_self_test": "30d"})

    def tests():
        return [call for call in fake_smartctl.calls() if "-t" in call.argv]

    [first] = scrubd.wait(tests)
    await_polls(drives[first.drive - 1])
    assert tests() == [first] and "long" in first.argv
    drives[first.drive].end_self_test()
    assert scrubd.wait(lambda: tests()[1:])[0].drive != first.drive


def test_a_drives_addresses_are_in_its_own_sectors_whatever_a_bridge_shows(
    rig, fake_smartctl, daemon
):
    disk = rig(GIB // 2, 4096)
    drive = fake_smartctl.add(disk.path)
    scrubd = daemon(disk, policy=AT_REST | {"rate": {"accelerated": "1d"}})
    scrubd.wait(lambda: disk.reads() and scrubd.disk()["smart"])
    drive.set(self_test_lba=50 * MIB // 512 + 3)
    assert scrubd.wait(lambda: disk.reads()[1:])[0].offset == 50 * MIB


def test_a_drive_that_is_not_ready_and_not_stopped_is_announced_and_is_no_sleeper(watched):
    _, drive, scrubd = watched()
    drive.set(output="status=2: sense_key=2 asc=4 ascq=3\ndevice is NOT READY", exit_status=2)
    [event] = scrubd.wait(lambda: scrubd.events("smart"))
    assert "not ready" in event["message"] and scrubd.disk()["state"] == "resting"


def test_drives_that_take_turns_in_a_dock_each_keep_their_own_history(
    rig, host, fake_smartctl, daemon
):
    first, second = rig(4 * MIB), rig(6 * MIB)
    first.fail(MIB, 512)
    block = host.usb("sda", serial="DOCK", backing=first.path)
    drive = fake_smartctl.add(block.path, serial="FIRST")
    policy = ONE_PASS | {"accelerate_for": "1ms", "revisit": False}
    scrubd = daemon(discover=True, policy=policy)

    def in_dock():
        return next((disk for disk in scrubd.disks() if disk["state"] != "missing"), {})

    def swap(disk, serial):
        host.blocks["sda"].remove()
        scrubd.wait(lambda: not in_dock())
        drive.set(serial=serial)
        host.usb("sda", serial="DOCK", backing=disk.path)
        scrubd.wait(lambda: in_dock().get("state") == "asleep")

    scrubd.ask("now")
    dock_id = scrubd.wait_for(passes=1)["id"]
    first.clear_log()
    swap(second, "SECOND")
    scrubd.ask("now")
    scrubd.wait(lambda: in_dock().get("id") == f"{dock_id}_SECOND" and in_dock()["passes"])
    assert second.read_ranges() == [(0, 6 * MIB)]
    scrubd.stop()
    scrubd.start()
    assert (in_dock()["id"], in_dock()["unreadable_bytes"]) == (f"{dock_id}_SECOND", 0)
    assert (
        json.loads(scrubd.run("smart", "--wake", "--json", "/dev/sda").stdout)["health"]["level"]
        == "ok"
    )
    swap(first, "FIRST")
    scrubd.wait(lambda: use(first) and in_dock().get("id") == dock_id)
    assert (in_dock()["passes"], in_dock()["size_bytes"]) == (1, 4 * MIB)
    assert [error["disk"] for error in scrubd.ask("errors")["errors"]] == [dock_id]
    assert len(scrubd.disks()) == 2 and "resized" not in scrubd.log()
    assert {tuple(call.argv[:-1]) for call in drive.calls()} == {("--json=o", "-i", "-H", "-A")}


def test_a_drive_with_another_serial_has_its_own_history_off_usb_too(rig, fake_smartctl, daemon):
    disk = rig(4 * MIB)
    disk.fail(MIB, 512)
    drive = fake_smartctl.add(disk.path, serial="FIRST")
    scrubd = daemon(disk, policy=POLLED | ONE_PASS | {"accelerate_for": "1ms", "revisit": False})
    await_polls(drive)
    first_id = scrubd.wait_for(passes=1)["id"]
    scrubd.stop()
    drive.set(serial="SECOND")
    disk.heal()
    scrubd.start()
    scrubd.wait(lambda: [each["passes"] for each in scrubd.disks()] == [1, 1])
    shown = {
        each["id"]: (each["state"] == "missing", each["unreadable_bytes"])
        for each in scrubd.disks()
    }
    assert shown == {first_id: (True, 512), f"{first_id}_SECOND": (False, 0)}
