"""`scrubd verify`, with and without the daemon, judged by what the disks saw."""

import json
import os
import signal
import subprocess

import pytest

from scrubd.core.units import MIB
from scrubd.store.database import Store
from tests.rigs.command import SCRUBD
from tests.rigs.coverage import REGIONS, hold_at, spans
from tests.rigs.daemon import ONE_PASS
from tests.rigs.drives import host_fixture  # noqa: F401
from tests.rigs.filesystems import mounted, partition
from tests.rigs.needs import find_tool
from tests.rigs.wait import wait_until

SIZE_BYTES = 16 * MIB
SEGMENTS = [(at, MIB) for at in range(0, SIZE_BYTES, MIB)]
SITTING = sorted(SEGMENTS, key=lambda segment: segment[0] % (4 * MIB) > 0)
AT_REST = REGIONS | {"first_pass": "off"}  # one segment, and then a rest of hours


def verify(scrubd, *arguments):
    done = scrubd.run("verify", "--json", *arguments)
    assert "Traceback" not in done.stderr
    return done.returncode, *json.loads(done.stdout)["disks"]


@pytest.fixture
def held_verify():
    """Start the command, and wait until its read at an offset hangs."""
    started = []

    def start(scrubd, disk, offset_bytes):
        disk.hang(offset_bytes, MIB)
        argv = [*SCRUBD, "verify", "--json", "-c", scrubd.config_path, disk.link]
        started.append(subprocess.Popen(argv, stdout=subprocess.PIPE, text=True, env=os.environ))
        wait_until(lambda: any(r.offset == offset_bytes for r in disk.in_flight()))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def outcome(process):
    [result] = json.loads(process.communicate(timeout=60)[0])["disks"]
    return process.returncode, result


def test_with_the_daemon_it_reads_afresh_and_compares_smart(
    rig, fake_smartctl, daemon, held_verify
):
    disk = rig(SIZE_BYTES)
    drive = fake_smartctl.add(disk.path)
    scrubd = daemon(disk, policy=AT_REST | {"smart_type": "sat"})
    scrubd.wait(lambda: disk.reads() and scrubd.disk()["state"] == "resting")
    disk.clear_log()
    process = held_verify(scrubd, disk, 9 * MIB)
    drive.set(attributes={5: 3})
    disk.release()
    exit_code, result = outcome(process)
    assert spans(disk.reads())[: len(SEGMENTS)] == SITTING
    counts = [result[when]["reallocated_sectors"] for when in ("smart_before", "smart_after")]
    assert (exit_code, result["complete"], counts) == (3, True, [0, 3])
    assert (result["health"]["level"], scrubd.disk()["passes"]) == ("watch", 1)


def test_with_no_daemon_and_no_state_it_reads_only_the_named_disks_and_records_them(rig, daemon):
    sound, bad, other = rig(SIZE_BYTES), rig(SIZE_BYTES), rig(SIZE_BYTES)
    bad.fail(5 * MIB, 512)
    scrubd = daemon(sound, other, policy=REGIONS, start=False)
    done = scrubd.run("verify", sound.path, bad.path, sound.link)
    assert (done.returncode, done.stdout.count("It may be unplugged now.")) == (3, 2)
    assert "1 sector at byte 5242880: unreadable" in done.stdout
    assert (sorted(spans(sound.reads())), other.reads()) == (SEGMENTS, [])
    status = json.loads(scrubd.run("status", "--json").stdout)
    assert [(d["device"], d["passes"]) for d in status["disks"]] == [(sound.path, 1)]
    [error] = json.loads(scrubd.run("errors", "--json", bad.path).stdout)["errors"]
    [entry] = Store(scrubd.state_dir).history(error["disk"], "verify")
    assert (error["offset_bytes"], entry.data["unreadable_bytes"]) == (5 * MIB, 512)


def test_the_daemon_lets_go_of_a_disk_that_its_config_does_not_name(rig, daemon):
    disk = rig(SIZE_BYTES)
    scrubd = daemon(policy=REGIONS)
    exit_code, result = verify(scrubd, disk.path)
    assert (exit_code, result["ok"], scrubd.disks()) == (0, True, [])
    assert sorted(spans(disk.reads())) == SEGMENTS


def test_it_goes_on_while_a_daemon_starts_and_is_killed(rig, daemon, held_verify):
    disk = rig(SIZE_BYTES)
    scrubd = daemon(disk, policy=AT_REST, start=False)
    process = held_verify(scrubd, disk, 9 * MIB)
    scrubd.start()
    scrubd.ask("pause")  # so that the second hang is set up in time
    disk.release()
    disk.hang(14 * MIB, MIB)
    scrubd.ask("resume")
    hold_at(scrubd, disk, 14 * MIB)
    scrubd.process.kill()
    disk.release()
    exit_code, result = outcome(process)
    assert (exit_code, result["complete"]) == (0, True)
    reads = spans(disk.reads())
    assert list(dict.fromkeys(reads)) == SITTING
    assert reads.count((0, MIB)) == 1  # no daemon began it anew


def test_ctrl_c_leaves_a_paused_disk_paused(rig, daemon, held_verify):
    disk = rig(SIZE_BYTES)
    scrubd = daemon(disk, policy=AT_REST)
    scrubd.ask("pause")
    process = held_verify(scrubd, disk, 9 * MIB)
    process.send_signal(signal.SIGINT)
    exit_code, result = outcome(process)
    assert (exit_code, result["ok"], result["problem"]) == (130, False, "it was interrupted")
    disk.release()
    assert scrubd.wait_for(state="paused")["passes"] == 0


def test_an_erased_disk_raises_no_alarm_and_old_data_on_it_is_recognised(rig, daemon):
    disk = rig(SIZE_BYTES, seed=None)
    for at in (2 * MIB, 7 * MIB):
        disk.corrupt(at + 5000)
    scrubd = daemon(disk, policy=ONE_PASS | {"signatures": True})
    scrubd.wait_for(passes=1)
    disk.corrupt(2 * MIB + 5000)  # back to zero, unseen by the kernel, as a drive's own erase is
    exit_code, result = verify(scrubd, "--erased", disk.path)
    left = {"other_bytes": MIB, "first_other_bytes": 7 * MIB, "matching_bytes": MIB}
    assert exit_code == 3
    assert result["erasure"] == {"erased": False, "pattern": "00", "compared_bytes": MIB} | left
    disk.corrupt(7 * MIB + 5000)
    done = scrubd.run("verify", "--erased", disk.path)
    assert (done.returncode, "Every byte holds zero." in done.stdout) == (0, True)
    scrubd.ask("now")
    assert (scrubd.wait_for(passes=4)["health"]["level"], scrubd.errors()) == ("ok", [])
    history = Store(scrubd.state_dir).history(result["disk"], "verify")
    assert [entry.data["erasure"]["erased"] for entry in history] == [False, True]


def test_a_disk_that_is_mounted_even_read_only_may_not_be_unplugged(plain_loop, daemon, tmp_path):
    disk = plain_loop(SIZE_BYTES)
    subprocess.run([find_tool("mkfs.ext4"), "-q", disk.path], check=True)
    with mounted(disk.path, tmp_path, "-o", "ro"):
        exit_code, result = verify(daemon(start=False), disk.path)
    assert (exit_code, result["in_use"]) == (0, f"it is mounted at {tmp_path}")


def test_a_running_daemon_hears_of_what_a_scan_finds_without_reading_it_again(rig, daemon):
    disk = rig(SIZE_BYTES, seed=None, partitions=True)
    part = partition(disk, "label: dos\n3MiB,\n")[1]
    scrubd = daemon(disk, policy=AT_REST)
    scrubd.ask("pause")
    disk.fail(5 * MIB, 1024)
    for name in (part, disk.link):
        assert scrubd.run("scan", name).returncode == 3
        assert scrubd.errors() == [(5 * MIB, 1024)]
    [event] = scrubd.wait(lambda: scrubd.events("unreadable"))
    assert (event["count"], scrubd.disk()["failed_reads"]) == (1, 0)


def test_a_drive_that_has_taken_anothers_place_in_a_dock_gets_its_own_result(
    rig, host, fake_smartctl, daemon
):
    first, second = rig(4 * MIB), rig(4 * MIB)
    first.fail(MIB, 512)
    drive = fake_smartctl.add(host.usb("sda", serial="DOCK", backing=first.path).path, serial="A")
    scrubd = daemon(discover=True, start=False)
    exit_code, result = verify(scrubd, "/dev/sda")
    assert exit_code == 3
    host.blocks["sda"].remove()
    drive.set(serial="B")
    host.usb("sda", serial="DOCK", backing=second.path)
    exit_code, other = verify(scrubd, "/dev/sda")
    assert (exit_code, other["disk"], other["errors"]) == (0, f"{result['disk']}_B", [])
    assert (other["smart_before"]["serial"], second.read_ranges()) == ("B", [(0, 4 * MIB)])


def test_no_daemon_finishes_a_verification_that_has_lost_its_terminal(rig, daemon, held_verify):
    disk = rig(SIZE_BYTES)
    scrubd = daemon(disk, policy=AT_REST)
    scrubd.ask("pause")
    process = held_verify(scrubd, disk, 9 * MIB)
    scrubd.process.kill()
    process.send_signal(signal.SIGHUP)
    process.wait()
    disk.release()
    wait_until(lambda: not disk.in_flight())
    disk.clear_log()
    scrubd.start()
    assert scrubd.wait_for(state="paused")["passes"] == 0
    assert not disk.reads()
