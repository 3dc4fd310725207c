"""Situations from the field in which a daemon easily loses a finding, or makes too much of one."""

import contextlib
import json
import os

from tests.rigs.coverage import KIB, MIB, hold_at, long_reads
from tests.rigs.daemon import FLAT_OUT, ONE_PASS
from tests.rigs.drives import POLLED, await_polls
from tests.rigs.filesystems import EXT4, mounted, run

SIZE_BYTES = 8 * MIB
BAD = (5 * MIB + 4096, 512)
SIGNING = ONE_PASS | {"signatures": "on"}
WAIT_S = 30


def fill(pipe):
    for size in (4096, 1):
        with contextlib.suppress(BlockingIOError):
            while True:
                os.write(pipe, bytes(size))


def another_pass(scrubd, disk):
    passes = scrubd.wait_for(disk, passes=1, state="resting")["passes"]
    assert scrubd.run("now", disk.path).returncode == 0
    return scrubd.wait_for(disk, passes=passes + 1)


def test_a_finding_is_stored_and_sent_while_nobody_drains_the_log(rig, daemon, tmp_path, request):
    os.mkfifo(fifo := tmp_path / "log")
    pipe = os.open(fifo, os.O_RDWR | os.O_NONBLOCK)
    request.addfinalizer(lambda: os.close(pipe))
    disk = rig(SIZE_BYTES)
    disk.fail(*BAD)
    disk.hang(2 * MIB, 512)
    scrubd = daemon(disk, policy=ONE_PASS, start=False)
    scrubd.start(prefix=["/bin/sh", "-c", 'exec "$@" 2>"$0"', fifo])
    hold_at(scrubd, disk, 2 * MIB)
    fill(pipe)
    disk.release()

    [event] = scrubd.wait(lambda: scrubd.events("unreadable"), "the event", WAIT_S)
    assert (event["offset_bytes"], event["length_bytes"]) == BAD
    scrubd.wait_for(passes=1)
    assert scrubd.errors() == [BAD]
    assert scrubd.stop() == 0
    [stored] = json.loads(scrubd.run("errors", "--json").stdout)["errors"]
    assert (stored["offset_bytes"], stored["length_bytes"]) == BAD


def test_a_signed_disk_is_scrubbed_on_while_the_state_disk_hangs(rig, daemon, tmp_path):
    disk, state_disk = rig(SIZE_BYTES), rig(16 * MIB, seed=None)
    run(*EXT4, state_disk.path)
    with mounted(state_disk.path, tmp_path / "state") as folder:
        scrubd = daemon(disk, policy=FLAT_OUT | {"signatures": "on"}, state_dir=folder)
        scrubd.wait_for(passes=2)
        state_disk.hang()
        try:
            scrubd.wait(state_disk.in_flight, "a write to the state")
            disk.clear_log()
            five_passes = 5 * SIZE_BYTES // MIB
            scrubd.wait(lambda: len(long_reads(disk)) >= five_passes, "five more passes", WAIT_S)
        finally:
            state_disk.release()
        # The signatures have outlived the hang, and raise no false alarm.
        disk.corrupt(3 * MIB)
        scrubd.wait(scrubd.errors, "the changed segment")
        assert scrubd.errors() == [(3 * MIB, MIB)]
        scrubd.kill()


def test_a_failure_of_the_read_that_confirms_a_wrong_segment_is_followed_up(rig, daemon):
    disk = rig(SIZE_BYTES)
    scrubd = daemon(disk, policy=SIGNING)
    scrubd.wait_for(passes=1, state="resting")
    disk.corrupt(BAD[0])
    disk.fail(*BAD, after=1)
    disk.clear_log()
    scrubd.ask("now")
    scrubd.wait(disk.failed_reads, "the confirming read")
    assert next(read for read in disk.reads() if read.offset == 5 * MIB).ok
    scrubd.wait(scrubd.errors, "a finding", WAIT_S)
    assert scrubd.errors() == scrubd.errors("unreadable") == [BAD]


def test_an_address_that_smart_names_and_a_read_confirms_is_one_error(rig, fake_smartctl, daemon):
    disk = rig(SIZE_BYTES)
    drive = fake_smartctl.add(disk.path)
    scrubd = daemon(disk, policy=ONE_PASS | POLLED)
    scrubd.wait_for(passes=1, state="resting")
    scrubd.wait(lambda: scrubd.disk()["smart"], "a first report")
    disk.fail(*BAD)
    drive.set(self_test_lba=BAD[0] // 512)
    assert scrubd.wait(scrubd.errors, "the finding") == [BAD]
    await_polls(drive)
    assert sum(scrubd.disk()["errors_found"].values()) == 1
    sources = ("read", "smart", "signature")
    assert sum(scrubd.metric("scrubd_disk_errors_found_total", source=s) for s in sources) == 1


def test_a_signed_disk_that_is_rewritten_unseen_is_one_finding_and_few_log_lines(rig, daemon):
    disk = rig(SIZE_BYTES)
    scrubd = daemon(disk, policy=SIGNING | {"segment": "32KiB", "region": "1MiB"})
    scrubd.wait_for(passes=1, state="resting")
    for offset in range(0, SIZE_BYTES, 32 * KIB):
        disk.corrupt(offset)
    another_pass(scrubd, disk)
    scrubd.wait_for(corrupt_bytes=SIZE_BYTES)
    findings = scrubd.errors()
    assert scrubd.stop() == 0
    assert findings == [(0, SIZE_BYTES)]
    assert 0 < scrubd.log().count("corrupt") <= scrubd.log().count("\n") <= 100


def test_a_failing_disk_is_resumed_only_when_it_is_named(rig, daemon):
    failing, sound = rig(SIZE_BYTES), rig(SIZE_BYTES)
    for number in range(1, 8):
        failing.fail(number * MIB, 512)
    scrubd = daemon({"match": failing, "give_up_after": 12}, sound, policy=ONE_PASS)
    scrubd.wait_for(failing, state="failing")
    failing.heal()  # so that it would not be failing again at once
    assert scrubd.run("pause").returncode == 0
    scrubd.wait_for(sound, state="paused")
    failing.clear_log()
    assert scrubd.run("resume").returncode == 0
    another_pass(scrubd, sound)
    assert (scrubd.disk(failing)["state"], long_reads(failing)) == ("failing", [])

    assert scrubd.run("resume", failing.path).returncode == 0
    scrubd.wait_for(failing, passes=1)
