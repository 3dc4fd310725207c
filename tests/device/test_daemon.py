"""The real daemon's reading, judged by the requests that reach the disk."""

import contextlib
import errno
import itertools
import mmap
import os
import threading
import time
from pathlib import Path

import psutil
import pytest

from tests.rigs.coverage import (
    KIB,
    MIB,
    REGIONS,
    all_but,
    hold_at,
    long_reads,
    save,
    spans,
    staggered,
    wait_for_errors,
    wait_until_located,
)
from tests.rigs.daemon import FLAT_OUT, ONE_PASS
from tests.rigs.loop import PlainLoop
from tests.rigs.request_log import covered

QUICK = ONE_PASS | REGIONS


def descriptors_of(scrubd, path):
    found = []
    for link in Path(f"/proc/{scrubd.process.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            if os.readlink(link) == path:
                found.append(link.name)
    return found


@pytest.mark.parametrize("sector_bytes", [512, 4096])
def test_a_pass_is_staggered_reads_every_byte_once_and_writes_nothing(rig, daemon, sector_bytes):
    disk = rig(18 * MIB + 3 * sector_bytes, sector_bytes)
    disk.hang(8 * MIB, 512)
    scrubd = daemon(disk, policy=QUICK)
    hold_at(scrubd, disk, 8 * MIB)
    (descriptor,) = descriptors_of(scrubd, disk.path)
    flags = int(Path(f"/proc/{scrubd.process.pid}/fdinfo/{descriptor}").read_text().split()[3], 8)
    assert (flags & os.O_ACCMODE, flags & os.O_DIRECT) == (os.O_RDONLY, os.O_DIRECT)
    disk.release()
    assert scrubd.wait_for(passes=1, state="resting")["read_bytes"] == disk.size_bytes
    assert scrubd.stop() == 0
    assert spans(disk.reads()) == staggered(disk.size_bytes)
    assert disk.writes() == []


def test_a_disk_as_fast_as_memory_is_still_read_once(daemon):
    with PlainLoop(2000 * MIB + 512) as disk:
        scrubd = daemon(disk, policy=ONE_PASS)
        assert scrubd.wait_for(passes=1, state="resting")["read_bytes"] == disk.size_bytes
        assert scrubd.metric("scrubd_disk_read_duration_seconds_count") == 2001
        assert psutil.Process(scrubd.process.pid).io_counters().read_bytes >= disk.size_bytes
        assert scrubd.stop() == 0


def test_an_image_file_is_read_to_its_last_odd_byte(rig, daemon):
    image = rig(9 * MIB + 100, attach=False)
    daemon(image.file, policy=QUICK).wait_for(passes=1)
    megabytes = [key for key, _ in itertools.groupby(r.offset // MIB for r in image.log())]
    assert megabytes == [at // MIB for at, _ in staggered(image.size_bytes)]
    [(start, length)] = covered(image.log())
    assert start == 0 and image.size_bytes <= length < image.size_bytes + 4096
    assert sum(request.length for request in image.log()) == length
    assert image.writes() == []


def test_a_20_tb_disk_begins_with_one_segment_of_each_region(rig, daemon):
    disk = rig(20 * 10**12, 4096)
    disk.hang(40 * 128 * MIB, 512)
    scrubd = daemon(disk)
    hold_at(scrubd, disk, 40 * 128 * MIB)
    assert spans(disk.reads())[:40] == [(region * 128 * MIB, MIB) for region in range(40)]
    assert scrubd.disk()["size_bytes"] == 20 * 10**12


def test_each_disk_follows_its_own_entry(rig, daemon):
    plain, sequential, fine, skipped = disks = [rig(12 * MIB) for _ in range(4)]
    scrubd = daemon(
        *disks,
        {"match": sequential, "order": "sequential"},
        {"match": fine, "segment": "256KiB", "region": "2MiB"},
        {"match": skipped, "skip": True},
        policy=QUICK,
    )
    for disk in disks[:3]:
        scrubd.wait_for(disk, passes=1)
    assert spans(plain.reads()) == staggered(12 * MIB)
    assert spans(sequential.reads()) == sorted(staggered(12 * MIB))
    assert spans(fine.reads(256 * KIB)) == staggered(12 * MIB, 256 * KIB, 2 * MIB)
    assert skipped.log() == []


@pytest.mark.parametrize(
    ("bad", "failed_reads_max"),
    [
        ([(5 * MIB + 37 * 512, 512)], 4),
        ([(5 * MIB + 37 * 512, 512), (10 * MIB + 301 * 512, 64 * KIB)], 20),
    ],
    ids=["lone", "lone and a run"],
)
def test_bad_sectors_are_found_to_the_sector_in_few_failed_reads(
    rig, daemon, bad, failed_reads_max
):
    disk = rig(16 * MIB)
    for offset, length in bad:
        disk.fail(offset, length, errno.ENODATA)
    scrubd = daemon(disk, policy=QUICK)
    scrubd.wait_for(passes=1, state="resting")
    wait_for_errors(scrubd, bad)
    wait_until_located(scrubd)
    assert disk.read_ranges() == all_but(disk.size_bytes, bad)
    assert len(disk.failed_reads()) <= failed_reads_max
    assert scrubd.metric("scrubd_disk_unreadable_bytes") == sum(length for _, length in bad)
    assert scrubd.wait(lambda: scrubd.events("unreadable"))[0]["offset_bytes"] == bad[0][0]


def test_on_a_4kn_disk_every_read_is_aligned_and_einval_is_no_bad_sector(rig, daemon):
    size_bytes = 8 * MIB + 5 * 4096
    disk, refusing = rig(size_bytes, 4096), rig(size_bytes, attach=False)
    disk.fail(size_bytes - 2 * 4096 + 700, 1)
    refusing.fail(4 * MIB, 4096, errno.EINVAL)
    scrubd = daemon(disk, refusing.file, policy=QUICK)
    scrubd.wait_for(disk, passes=1)
    scrubd.wait_for(refusing.file, unread_bytes=MIB, state="resting")
    wait_for_errors(scrubd, [(size_bytes - 2 * 4096, 4096)])
    (error,) = scrubd.ask("errors")["errors"]
    assert (error["device"], error["sector_bytes"], error["exact"]) == (disk.path, 4096, True)
    assert disk.read_ranges() == all_but(size_bytes, scrubd.errors())
    assert all(request.offset % 4096 == request.length % 4096 == 0 for request in disk.log())
    assert scrubd.disk(refusing.file)["passes"] == 0


def test_a_new_error_has_its_surroundings_read_next_and_a_known_one_has_not(rig, daemon):
    disk = rig(24 * MIB)
    disk.fail(13 * MIB + 512, 512)
    scrubd = daemon(disk, policy=QUICK | {"rate": {"accelerated": "4s"}})
    scrubd.wait_for(phase="accelerated")
    scrubd.wait_for(passes=1, phase="after_error", state="resting")

    def visits():
        """Return the first read of each stay in a segment."""
        stays = itertools.groupby(long_reads(disk), lambda read: read.offset // MIB)
        return [next(stay) for _, stay in stays]

    order = [at // MIB for at, _ in staggered(disk.size_bytes)]
    cursor, seen = order.index(13) + 1, visits()
    before, sweep, after = seen[:cursor], seen[cursor : cursor + 24], seen[cursor + 24 :]
    assert [read.offset // MIB for read in before + after] == order
    pieces = [(11, 15), (15, 19), (7, 11), (19, 23), (3, 7), (23, 24), (0, 3)]
    assert [read.offset // MIB for read in sweep] == [n for p in pieces for n in range(*p)]
    assert 3 < sweep[-1].start_s - before[-1].start_s < 30

    disk.clear_log()
    scrubd.ask("now")
    assert scrubd.wait_for(passes=2, state="resting")["phase"] == "after_error"
    first_round = order[:6]  # after which `now` reads in order of address
    assert [read.offset // MIB for read in visits()] == first_round + sorted(order[6:])
    assert len(disk.failed_reads()) == 1
    assert scrubd.log().count("unreadable range found") == 1


def test_a_pass_is_spread_over_its_time(rig, daemon):
    disk = rig(16 * MIB)
    daemon(disk, policy=REGIONS | {"first_pass": "8s"}).wait_for(passes=1)
    began_s, *later_s = [read.start_s for read in disk.reads()]
    assert len(later_s) == 15
    # A loaded machine makes a read late, and the first one too, but never early.
    for step, start_s in enumerate(later_s, 1):
        assert step * 0.5 - 2 < start_s - began_s < step * 0.5 + 8


def test_hours_are_those_of_the_local_time_zone(rig, daemon):
    def hours_round_now(east_h):
        hour = time.gmtime().tm_hour + east_h
        return f"{(hour - 1) % 24:02}:00-{(hour + 2) % 24:02}:00"

    inside, outside = rig(4 * MIB), rig(4 * MIB)
    scrubd = daemon(
        {"match": inside, "hours": hours_round_now(9)},
        {"match": outside, "hours": hours_round_now(0)},
        policy=QUICK,
        env={"TZ": "JST-9"},
    )
    scrubd.wait_for(inside, passes=1)
    assert "hours" in scrubd.wait_for(outside, state="held")["reason"]
    assert inside.read_ranges() == [(0, 4 * MIB)]
    assert outside.log() == []


def test_between_bursts_the_disk_is_closed_and_the_state_is_not_written(rig, daemon):
    disk = rig(8 * MIB)
    scrubd = daemon(disk, policy=QUICK, on_event="off")
    scrubd.wait_for(passes=1, state="resting")
    save(scrubd)

    def stamps():
        return [path.stat().st_mtime_ns for path in (scrubd.state_dir, *scrubd.state_dir.iterdir())]

    time.sleep(8)  # the end of the burst may be worth one more save
    before, requests = stamps(), disk.log()
    for _ in range(6):
        assert scrubd.metric("scrubd_disk_passes_total") == scrubd.disk()["passes"] == 1
        assert descriptors_of(scrubd, disk.path) == []
        time.sleep(1)
    assert (stamps(), disk.log()) == (before, requests)


@contextlib.contextmanager
def someone_reading(*disks):
    """Read 4 KiB at a time without a pause, which tells these reads from scrubd's."""
    done = threading.Event()

    def read(disk):
        descriptor, buffer = os.open(disk.path, os.O_RDONLY | os.O_DIRECT), mmap.mmap(-1, 4096)
        while not done.is_set():
            os.preadv(descriptor, [buffer], 8192)
        os.close(descriptor)

    threads = [threading.Thread(target=read, args=[disk]) for disk in disks]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        done.set()
        for thread in threads:
            thread.join()


def test_a_busy_machine_stays_usable_as_scrubd_stops_takes_its_share_and_says_when_overdue(
    rig, daemon
):
    shared, starved = disks = [rig(8 * MIB) for _ in range(2)]
    for disk in disks:
        disk.set_scheduler("none")
        disk.slow(delay_s=0.03)
    # A long idle_wait, since a loaded machine leaves gaps between the other reader's requests.
    policy = FLAT_OUT | {"segment": "256KiB", "idle_wait": "2s", "busy_share": "10%"}
    scrubd = daemon(shared, {"match": starved, "busy_share": "0%"}, policy=policy)

    def own_reads(disk, since_s):
        return [r for r in disk.log() if r.length > 4096 and r.start_s > since_s and r.ok]

    scrubd.wait(lambda: all(own_reads(disk, 0) for disk in disks))
    with someone_reading(*disks):
        scrubd.wait(lambda: all(any(r.length == 4096 for r in disk.log()) for disk in disks))
        busy_s = {disk: next(r.start_s for r in disk.log() if r.length == 4096) for disk in disks}
        scrubd.wait(lambda: len(own_reads(shared, busy_s[shared])) > 20, "its share")
        assert "busy_share" in scrubd.disk(shared)["reason"]
        scrubd.wait_for(starved, state="yielding", overdue=True, timeout_s=120)
        scrubd.wait(lambda: scrubd.events("overdue"))
        assert len(own_reads(starved, busy_s[starved])) <= 1
        # The wait before the first read, of up to twice idle_wait, counts towards the ten seconds.
        share = own_reads(shared, busy_s[shared] + 5)
        assert len(own_reads(shared, busy_s[shared])) - len(share) <= 1
    reading_s = sum(read.end_s - read.start_s for read in share[:-1])
    assert reading_s / (share[-1].start_s - share[0].start_s) < 0.2
    scrubd.wait_for(starved, overdue=False)
    assert covered(own_reads(starved, 0)) == [(0, 8 * MIB)]
