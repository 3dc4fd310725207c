"""Minutes of slow places, of a sound disk in bad company, and of every fault at once."""

import contextlib
import mmap
import os
import random
import signal
import subprocess
import sys
import threading
import time

import pytest

from tests.conftest import SOAK
from tests.rigs.coverage import KIB, MIB, all_but
from tests.rigs.daemon import FLAT_OUT, ONE_PASS
from tests.rigs.sick import SPRUNG_MAX, baseless, missed, one_more_pass, places, weak_places

__test__ = SOAK

BAD_COMPANY_S = 180


def test_every_place_that_takes_a_second_is_named_within_one_pass(rig, daemon):
    disk = rig(512 * MIB, seed=None, hard_disk=True)
    # The first and the last read of the pass are among them, and two that follow each other.
    segments = {0, 511, 40, 168, *random.Random(1).sample(range(512), 12)}
    slow = [segment * MIB + 700 * KIB for segment in segments]
    for offset in slow:
        disk.slow(offset, 512, delay_s=1)
    scrubd = daemon(disk, policy=ONE_PASS)
    scrubd.wait_for(passes=1, state="resting", timeout_s=300)
    # The last read of the pass is confirmed just after it, and the next pass is hours away.
    with contextlib.suppress(TimeoutError):
        scrubd.wait_for(weak_places=len(slow), timeout_s=20)
    weak = weak_places(scrubd)
    assert (missed(weak, slow), baseless(weak, slow)) == ([], [])
    assert ({place["reason"] for place in weak}, scrubd.errors()) == ({"slow"}, [])


def read_in_bursts(disk, seed, stop):
    """Be one of many users, who are all busy for the same seconds."""
    chance, buffer = random.Random(seed), mmap.mmap(-1, 4 * MIB)
    descriptor = os.open(disk.path, os.O_RDONLY | os.O_DIRECT)
    while not stop.is_set():
        if time.monotonic() % 11 < 4:
            os.preadv(descriptor, [buffer], chance.randrange(disk.size_bytes // MIB - 4) * MIB)
        else:
            stop.wait(0.05)
    os.close(descriptor)


def spin_up(disk, seed, stop):
    """Hold every request for some seconds, as a drive does whose motor had stopped."""
    chance = random.Random(seed)
    while not stop.wait(chance.uniform(3, 12)):
        disk.hang()
        stop.wait(chance.uniform(1, 4))
        disk.release()


def freeze(process, seed, stop):
    chance = random.Random(seed)
    while not stop.wait(chance.expovariate(1 / 2)):
        process.send_signal(signal.SIGSTOP)
        stop.wait(chance.uniform(0.5, 2.5))
        process.send_signal(signal.SIGCONT)


@contextlib.contextmanager
def meanwhile(*jobs):
    """Run each (function, subject) in a thread, with a seed and an event that ends it."""
    stop = threading.Event()
    threads = [
        threading.Thread(target=function, args=(subject, seed, stop))
        for seed, (function, subject) in enumerate(jobs)
    ]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join()


def load_a_core(_, seed, stop):
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        stop.wait()
        process.kill()


def test_a_sound_disk_in_bad_company_gets_no_weak_place(rig, daemon):
    # It is small, so that the same places meet a delay again and again.
    disk = rig(32 * MIB, seed=None, hard_disk=True)
    scrubd = daemon(disk, policy=FLAT_OUT | {"region": "4MiB", "busy_share": "50%"})
    users, cores = [(read_in_bursts, disk)] * 24, [(load_a_core, None)] * os.cpu_count()
    with meanwhile((spin_up, disk), (freeze, scrubd.process), *users, *cores):
        time.sleep(BAD_COMPANY_S)
    status = scrubd.disk()
    assert (weak_places(scrubd), scrubd.events("weak"), scrubd.errors()) == ([], [], [])
    assert status["passes"] >= 10
    # The test means nothing unless scrubd did meet slow reads.
    quick = scrubd.metric("scrubd_disk_read_duration_seconds_bucket", le="1.0")
    assert scrubd.metric("scrubd_disk_read_duration_seconds_count") - quick >= 10


@pytest.mark.parametrize("seed", range(8))
def test_any_mix_of_faults_with_restarts_and_kills_ends_in_a_true_report(rig, daemon, seed):
    chance = random.Random(seed)
    disk = rig(64 * MIB, seed=None)
    offsets = [n * MIB + chance.randrange(2048) * 512 for n in chance.sample(range(64), 9)]
    bad, intermittent, (slow, resets, drops) = offsets[:3], offsets[3:6], offsets[6:]
    for offset in bad:
        disk.fail(offset, 512)
    for offset in intermittent:
        disk.fail(offset, 512, every=3)
    disk.slow(slow, 512, delay_s=1)
    traps = [
        disk.trap(resets, down_s=chance.uniform(0.5, 3)),
        disk.drop(drops, away_s=chance.uniform(0.5, 3)),
    ]
    for _ in range(3):
        disk.outage(chance.randrange(1, 300), for_s=chance.uniform(0.2, 3))
    noise = disk.fail_at_random(chance.choice([0, 0.01, 0.03]), seed)

    scrubd = daemon(disk, policy=ONE_PASS | {"region": "8MiB"})
    for _ in range(5):
        time.sleep(chance.uniform(0.2, 5))
        scrubd.stop(chance.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM]))
        scrubd.start()
    scrubd.wait(scrubd.disks, "the disk")
    scrubd.wait_for(passes=1, state="resting", timeout_s=240)
    disk.fail_at_random(0)
    one_more_pass(scrubd)
    status = one_more_pass(scrubd)

    print(f"{bad=} {intermittent=} {slow=} {resets=} {drops=}", scrubd.log(), sep="\n")
    for trap, at in zip(traps, (resets, drops), strict=True):
        # Each search for a file reads the ends of the disk, until a trap there is known.
        searches = 0 if MIB <= at < disk.size_bytes - MIB else len(bad)
        assert trap.count <= SPRUNG_MAX + searches
    errors = [error for error in scrubd.ask("errors")["errors"] if error["status"] != "healed"]
    lost = [(at, 512) for at in bad] + [(at - at % MIB, MIB) for at in (resets, drops)]
    assert all_but(disk.size_bytes, places(errors)) == all_but(disk.size_bytes, lost)
    read = disk.read_ranges()
    for start, length in all_but(disk.size_bytes, lost):
        assert any(at <= start and start + length <= at + size for at, size in read)
    weak = weak_places(scrubd)
    # What failed once before the cable was suspected stays listed until it is acknowledged.
    sure = [place for place in weak if place["exact"] or not noise.count]
    assert baseless(sure, [*intermittent, slow]) == []
    assert len(baseless(weak, [*intermittent, slow])) <= 3
    assert missed(weak, [slow]) == []
    assert missed(weak, intermittent) == [] or status["cable"]
    # Reads that fail while the disk leaves its bus never reach the rig.
    seen = sum(bool(request.errno) for request in disk.log())
    assert 0 < status["failed_reads"] <= seen + traps[1].count
