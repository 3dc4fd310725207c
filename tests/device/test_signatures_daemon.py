"""`signatures: on` in the real daemon, on block devices."""

import contextlib
import json
import mmap
import os
import random
import subprocess
import threading
from dataclasses import replace

from scrubd.core.units import MIB
from scrubd.protect.signatures.fileformat import open_signatures
from tests.rigs.coverage import wait_until_located
from tests.rigs.daemon import FLAT_OUT, ONE_PASS
from tests.rigs.filesystems import run
from tests.rigs.needs import need_tools
from tests.rigs.signatures import places, signatures

SIZE = 16 * MIB
SIGNING = ONE_PASS | {"signatures": "on"}
FIFTH = (5 * MIB, MIB)


def signed(daemon, disk, **settings):
    """Return a daemon that has made its first pass."""
    running = daemon(disk, policy=SIGNING, **settings)
    assert running.wait_for(passes=1)["verified_share"] == 0
    return running


def another_pass(running):
    passes = running.wait_for(state="resting")["passes"]
    running.ask("now")
    return running.wait_for(passes=passes + 1)


def sorted_differences(running):
    running.wait(lambda: not running.disk()["differences"]["unsorted_bytes"], "the sorting")
    return running.disk()["differences"]


def undated(path):
    with open_signatures(str(path)) as file:
        return replace(file.header, signed=None), list(file.entries())


def write_at(path, offset, data):
    buffer = mmap.mmap(-1, len(data))
    buffer[:] = data
    descriptor = os.open(path, os.O_WRONLY | os.O_DIRECT)
    try:
        os.pwrite(descriptor, buffer, offset)
    finally:
        os.close(descriptor)


def test_a_flipped_bit_is_reported_everywhere_in_the_next_pass_and_heals(rig, daemon):
    disk = rig(SIZE)
    running = signed(daemon, disk)
    assert len(disk.reads()) == SIZE // MIB  # signing costs no read of its own
    disk.corrupt(5 * MIB + 4321, bit=6)
    status = another_pass(running)
    assert (status["corrupt_bytes"], status["verified_share"]) == (MIB, 1)
    assert running.metric("scrubd_disk_corrupt_bytes") == MIB
    assert running.metric("scrubd_disk_errors_found_total", source="signature") == 1
    listed = running.run("errors", "--json")
    [error] = json.loads(listed.stdout)["errors"]
    assert (listed.returncode, error["status"], error["source"]) == (3, "corrupt", "signature")
    assert (error["offset_bytes"], error["length_bytes"]) == FIFTH
    shown = running.run("status")
    assert shown.returncode == 3 and "although nobody wrote" in " ".join(shown.stdout.split())
    located = json.loads(running.run("locate", "--json").stdout)["locations"]
    assert located[0]["offset_bytes"] == 5 * MIB
    [event] = running.wait(lambda: running.events("corrupt"), "the event")
    assert event["offset_bytes"] == 5 * MIB

    another_pass(running)
    assert running.errors("corrupt") == [FIFTH]
    assert running.log().count("corrupt range found") == 1

    disk.corrupt(5 * MIB + 4321, bit=6)
    assert another_pass(running)["corrupt_bytes"] == 0
    assert running.errors("healed") == [FIFTH]
    running.wait(lambda: running.events("healed"), "the event")
    assert disk.writes() == []


def test_a_flip_is_found_after_a_kill_and_after_a_stop_with_the_counters_reset(rig, daemon):
    disk = rig(SIZE + 512)
    running = signed(daemon, disk)
    running.kill()
    disk.corrupt(5 * MIB)
    another_pass(running.start())
    assert running.errors("corrupt") == [FIFTH]

    running.stop()
    disk.detach()
    disk.corrupt(SIZE + 511, bit=7)
    disk.attach()
    assert another_pass(running.start())["verified_share"] == 1
    running.wait_for(corrupt_bytes=MIB + 512)
    assert running.errors("corrupt") == [FIFTH, (SIZE, 512)]


def test_an_acknowledged_segment_is_signed_anew_and_watched_again(rig, daemon):
    disk = rig(SIZE)
    running = signed(daemon, disk)
    disk.corrupt(5 * MIB)
    another_pass(running)
    running.stop()
    running.run("errors", "--ack")
    running.start()
    for _ in range(2):
        assert another_pass(running)["unacknowledged"]["corrupt"] == 0
    assert running.errors("healed") == []

    disk.corrupt(5 * MIB + 1)
    assert another_pass(running)["unacknowledged"]["corrupt"] == 1
    running.ask("ack")
    assert another_pass(running)["unacknowledged"]["corrupt"] == 0


def test_restoring_the_data_heals_but_new_signatures_do_not(rig, daemon):
    disk = rig(SIZE)
    running = signed(daemon, disk)
    sound = disk.peek(5 * MIB, 4096)
    disk.corrupt(5 * MIB)
    disk.corrupt(9 * MIB)
    another_pass(running)
    write_at(disk.path, 5 * MIB, sound)
    another_pass(running)
    assert (running.errors("healed"), running.errors("corrupt")) == ([FIFTH], [(9 * MIB, MIB)])

    running.reload(policy=SIGNING | {"segment": "2MiB"})
    assert [another_pass(running)["verified_share"] for _ in range(2)] == [1, 1]
    assert running.errors("corrupt") == [(9 * MIB, MIB)]


@contextlib.contextmanager
def being_written(path):
    """Write at random places, with pauses that are at times longer than a pass."""
    stop, chance = threading.Event(), random.Random(0)

    def write():
        while not stop.wait(chance.choice([0, 0, 0, 0.001, 0.001, 0.005, 0.02, 0.15])):
            write_at(path, chance.randrange(SIZE // 4096) * 4096, chance.randbytes(4096))

    writer = threading.Thread(target=write)
    writer.start()
    try:
        yield
    finally:
        stop.set()
        writer.join()


def test_a_disk_written_all_through_its_passes_and_restarts_raises_no_alarm(rig, daemon):
    disk = rig(SIZE)
    eager = FLAT_OUT | {"signatures": "on", "idle_wait": "0ms", "busy_share": "100%"}
    running = daemon(disk, policy=eager, start=False)
    with being_written(disk.path):
        for end in (running.kill, running.stop, running.kill):
            running.start()
            running.wait_for(passes=running.disk()["passes"] + 12)
            end()
    running.start().wait_for(passes=running.disk()["passes"] + 3, verified_share=1)
    assert running.errors() == [] and len(disk.writes()) > 20


def test_a_disk_that_was_mounted_for_writing_at_the_stop_raises_no_alarm(rig, daemon, tmp_path):
    need_tools("mkfs.ext4")
    disk = rig(SIZE, seed=None)
    subprocess.run(["mkfs.ext4", "-qE", "lazy_itable_init=0", disk.path], check=True)
    subprocess.run(["mount", "-m", disk.path, tmp_path / "mount"], check=True)
    try:
        subprocess.run(["sync", "-f", tmp_path / "mount"], check=True)
        running = signed(daemon, disk)
        running.stop()
        (tmp_path / "mount/file").write_bytes(os.urandom(2 * MIB))
    finally:
        run("umount", tmp_path / "mount")
    disk.detach()
    disk.attach()
    another_pass(running.start())
    assert sorted_differences(running)["written"] and running.errors() == []


def test_writes_while_signatures_were_off_are_no_corruption(rig, daemon):
    disk = rig(SIZE)
    running = signed(daemon, disk)
    running.reload(policy=ONE_PASS)
    running.wait_for(verified_share=None)
    write_at(disk.path, 0, bytes(4096))
    running.stop()
    disk.detach()
    disk.attach()
    running.configure(policy=SIGNING)
    another_pass(running.start())
    assert sorted_differences(running)["unshown_bytes"] == MIB and running.errors() == []


def test_export_reads_nothing_and_gives_the_signatures_that_make_does(rig, daemon, tmp_path):
    disk = rig(SIZE + 512)
    disk.fail(3 * MIB, 512)
    running = daemon(disk, policy=ONE_PASS | {"revisit": "off"})
    running.wait_for(passes=1)
    running.reload(policy=SIGNING | {"revisit": "off"})
    disk_id = another_pass(running)["id"]
    running.wait_for(state="resting")
    wait_until_located(running)  # which reads the disk too
    made, exported = tmp_path / "made.sig", tmp_path / "exported.sig"
    disk.clear_log()
    assert signatures("export", disk.path, "-o", exported, "-c", running.config_path).code == 3
    assert disk.log() == []
    signatures("make", disk.path, "-o", made)
    assert undated(exported) == undated(made)

    disk.corrupt(5 * MIB)
    result = signatures("verify", disk.path, exported, "--json")
    assert places(result.json()["differences"]) == [(*FIFTH, None)]

    running.stop()
    disk.detach()
    exported.unlink()
    signatures("export", disk_id, "-o", exported, "-c", running.config_path)
    assert undated(exported) == undated(made)
