"""Other tests judge scrubd by the rigs, so these judge the rigs by plain system calls."""

import errno
import json
import mmap
import os
import random
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.rigs.needs import REPOSITORY, need_fuse, need_loop
from tests.rigs.wait import wait_until

MIB = 1 << 20


def read_open(descriptor, offset, length):
    buffer = mmap.mmap(-1, length)
    return buffer[: os.preadv(descriptor, [buffer], offset)]


def read(path, offset, length):
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECT)
    try:
        return read_open(descriptor, offset, length)
    finally:
        os.close(descriptor)


def errno_of(*arguments):
    with pytest.raises(OSError) as caught:
        read(*arguments)
    return caught.value.errno


def test_every_sector_differs_up_to_the_end_of_20_terabytes(rig):
    disk = rig(20 * 10**12 + 4096, 4096)
    data = read(disk.path, disk.size_bytes - MIB, 2 * MIB)
    assert data == disk.peek(disk.size_bytes - MIB, MIB)
    assert len({data[at : at + 512] for at in range(0, MIB, 512)}) == 2048
    assert errno_of(disk.path, 512, 512) == errno.EINVAL


def test_a_bad_range_fails_with_its_errno_until_it_is_written(rig):
    disk = rig(4 * MIB)
    disk.fail(MIB, 1024, errno.ENODATA)
    assert errno_of(disk.path, MIB, 512) == errno.ENODATA
    dd = ["dd", f"of={disk.path}", "bs=512", "seek=2048", "oflag=direct", "status=none"]
    subprocess.run(dd, input=b"x" * 512, check=True)
    assert read(disk.path, MIB, 512) == b"x" * 512
    assert errno_of(disk.path, MIB + 512, 512) == errno.ENODATA
    assert [(write.offset, write.length) for write in disk.writes()] == [(MIB, 512)]
    disk.corrupt(MIB)
    assert read(disk.path, MIB, 512) == b"y" + b"x" * 511


def test_the_log_gives_reads_as_they_were_issued(rig):
    disk = rig(4 * MIB)
    disk.fail(2 * MIB, MIB)
    issued = [(0, MIB), (MIB, MIB), (3 * MIB, 4096), (3 * MIB + 4096, 4096)]
    for offset, length in issued:
        read(disk.path, offset, length)
    assert errno_of(disk.path, 2 * MIB, MIB) == errno.EIO
    assert [(r.offset, r.length) for r in disk.reads()] == [*issued, (2 * MIB, MIB)]
    assert len(disk.failed_reads()) == 1
    assert disk.read_ranges() == [(0, 2 * MIB), (3 * MIB, 8192)]


def test_hung_reads_stall_no_other_read(rig):
    disk = rig(32 * MIB)
    disk.hang(0, 16 * MIB)
    with ThreadPoolExecutor(16) as pool:
        try:
            hung = [pool.submit(read, disk.path, at * MIB, MIB) for at in range(16)]
            wait_until(lambda: len(disk.in_flight()) == 32)
            assert len(read(disk.path, 16 * MIB, MIB)) == MIB
        finally:
            disk.release()
    assert [len(future.result()) for future in hung] == [MIB] * 16


def test_a_detached_disk_reads_as_nothing_and_comes_back_under_another_name(rig):
    disk = rig(MIB)
    old_path = disk.path
    with open(os.open(disk.link, os.O_RDONLY | os.O_DIRECT), "rb", buffering=0) as held:
        disk.detach()
        assert not os.path.exists(old_path)
        assert disk.attach() != old_path
        assert read_open(held.fileno(), 0, 512) == b""
    disk.resize(2 * MIB)
    assert read(disk.link, MIB, 512) == disk.peek(MIB, 512)


def failures(disk, offsets):
    """Read a segment at each offset, and return which of the reads failed, counting from 1."""
    failed = []
    for number, offset in enumerate(offsets, 1):
        try:
            read(disk.link, offset, MIB)
        except OSError:
            failed.append(number)
    return failed


def test_a_trap_fails_every_read_for_a_time_and_is_not_sprung_meanwhile(rig):
    disk = rig(4 * MIB)
    trap = disk.trap(MIB, down_s=2)
    assert failures(disk, [0, MIB, 0, MIB]) == [2, 3, 4]
    wait_until(lambda: not failures(disk, [0]))
    assert time.monotonic() >= trap.returns_s[0] == trap.sprung_s[0] + 2
    assert trap.count == 1
    assert failures(disk, [MIB]) == [1] and trap.count == 2


def test_a_trap_can_drop_the_disk_which_comes_back_under_a_new_name(rig):
    disk = rig(4 * MIB)
    trap = disk.drop(MIB, away_s=0.1)
    for count in (1, 2):
        old_path = disk.path
        assert failures(disk, [0, MIB]) == [2]
        wait_until(lambda count=count: len(trap.returns_s) == count)
        assert disk.path != old_path and not os.path.exists(old_path)
        assert trap.count == count


def test_an_outage_starts_at_the_given_read(rig):
    disk = rig(4 * MIB)
    read(disk.path, 0, MIB)
    outage = disk.outage(at_read=3, for_s=600)
    assert failures(disk, [0, 0, MIB, 0]) == [3, 4]
    assert outage.count == 1


def test_a_sector_can_fail_one_read_in_three(rig):
    disk = rig(4 * MIB)
    sector = disk.fail(MIB, 512, after=1, every=3)
    assert failures(disk, [MIB] * 8) == [2, 5, 8]
    assert sector.count == 3


def test_random_failures_follow_their_seed(rig):
    disk = rig(4 * MIB, seed=None)
    runs = []
    for seed in (1, 1, 2):
        noise = disk.fail_at_random(0.25, seed)
        runs.append(failures(disk, [0, MIB] * 20))
        assert 4 <= len(runs[-1]) == noise.count <= 16
    assert runs[0] == runs[1] != runs[2]


def test_the_hard_disk_serves_one_request_at_a_time(rig):
    disk = rig(1 << 40, hard_disk=True)
    offsets = [block * 4096 for block in random.Random(1).sample(range(1 << 28), 40)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda offset: read(disk.path, offset, 4096), offsets))
    log = disk.log()
    assert (max(r.end_s for r in log) - log[0].start_s) / len(log) > 0.010
    assert statistics.median(r.end_s - r.start_s for r in log) > 0.008


def test_a_killed_test_leaves_no_loop_device_and_no_mount():
    need_fuse()
    need_loop()
    script = (
        "import os; from tests.rigs.disk import RigServer; server = RigServer();"
        "print(server.add(1 << 20).loop.sysfs, server.folder, flush=True); os._exit(1)"
    )
    result = subprocess.run([sys.executable, "-c", script], cwd=REPOSITORY, stdout=subprocess.PIPE)
    sysfs, folder = result.stdout.split()
    wait_until(lambda: not os.path.exists(sysfs) and not os.path.exists(folder))


def test_a_plain_loop_shows_its_file(plain_loop):
    disk = plain_loop(MIB)
    Path(disk.file).write_bytes(b"z" * MIB)
    assert read(disk.path, 512, 512) == b"z" * 512


def test_the_fake_drive_sleeps_until_it_is_read_or_asked_for_data(rig, fake_smartctl):
    def smartctl(*options):
        command = ["smartctl", "--json=o", "-d", "sat", *options, "-a", disk.path]
        return subprocess.run(command, capture_output=True)

    disk = rig(MIB)
    drive = fake_smartctl.add(disk.link, power="standby", temperature=41)
    assert smartctl("-n", "standby,3,5").returncode == 3
    assert drive.asleep and not drive.wakeups()
    assert json.loads(smartctl().stdout)["temperature"] == {"current": 41}
    assert len(drive.wakeups()) == 1
    drive.set(power="standby")
    read(disk.path, 0, 512)
    assert not drive.asleep
    drive.set(standby_after_s=0.05)
    wait_until(lambda: drive.asleep)
