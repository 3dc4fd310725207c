"""`scrubd scan`, judged by the requests that reach the disk."""

import errno
import json
import os
import signal
import subprocess

import pytest

from tests.rigs.command import SCRUBD, scrubd
from tests.rigs.request_log import covered
from tests.rigs.wait import wait_until

KIB = 1 << 10
MIB = 1 << 20


@pytest.fixture
def options(tmp_path):
    """Small regions, so that a small disk has several."""
    (tmp_path / "scrubd.yaml").write_text("discover: false\npolicy: {region: 4MiB}")
    return ["scan", "-c", str(tmp_path / "scrubd.yaml")]


@pytest.fixture
def scan(options):
    def run(*arguments, **how):
        result = scrubd(*options, "--json", *arguments, **how)
        assert "Traceback" not in result.stderr
        result.disks = json.loads(result.stdout)["disks"] if result.stdout else None
        return result

    return run


@pytest.fixture
def scan_until_hung(options, rig):
    """Start a scan, and return it once it is stuck in the read at `offset`."""
    started = []

    def start(disk, offset):
        disk.hang(offset, 512)
        command = [*SCRUBD, *options, "--json", "--order", "sequential", disk.path]
        process = subprocess.Popen(
            command,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            # A test run in the background inherits an ignored SIGINT.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        started.append((disk, process))
        wait_until(lambda: offset in [read.offset for read in disk.in_flight()], what="the hang")
        return process

    yield start
    for disk, process in started:
        disk.release()
        process.kill()
        process.wait()


def staggered(size, segment=MIB, region=4 * MIB):
    offsets = sorted(range(0, size, segment), key=lambda offset: (offset % region, offset))
    return [(offset, min(segment, size - offset)) for offset in offsets]


def issued(disk):
    return [(read.offset, read.length) for read in disk.reads()]


def unreadable(report):
    return [(bad["offset_bytes"], bad["length_bytes"]) for bad in report["unreadable"]]


def all_but(disk, bad):
    edges = [0, *(edge for at, length in bad for edge in (at, at + length)), disk.size_bytes]
    pairs = zip(edges[::2], edges[1::2], strict=True)
    return [(start, end - start) for start, end in pairs if end > start]


@pytest.mark.parametrize(
    ("size", "sector"), [(16 * MIB, 512), (13 * MIB + 512, 512), (9 * MIB + 4096, 4096), (512, 512)]
)
def test_a_pass_is_staggered_reads_every_byte_once_and_writes_nothing(rig, scan, size, sector):
    disk = rig(size, sector)
    result = scan(disk.path)
    assert issued(disk) == staggered(size)
    assert disk.writes() == []
    report = {"device": disk.path, "size_bytes": size, "read_bytes": size, "complete": True}
    assert result.disks[0].items() >= (report | {"unreadable": []}).items()
    assert result.returncode == 0


def test_the_default_regions_are_128_mib_and_no_cache_hides_a_read(rig, scan, tmp_path):
    disk = rig(259 * MIB)
    (tmp_path / "scrubd.yaml").write_text("discover: false")
    with open(disk.path, "rb") as cached:
        os.posix_fadvise(cached.fileno(), 0, 0, os.POSIX_FADV_RANDOM)  # no read-ahead to log late
        cached.read(MIB)
        disk.clear_log()
        scan(disk.path)
    assert issued(disk) == staggered(259 * MIB, region=128 * MIB)


def test_the_sequential_order_runs_from_start_to_end(rig, scan):
    disk = rig(9 * MIB)
    scan("--order", "sequential", "--idle", disk.path)
    assert issued(disk) == sorted(staggered(9 * MIB))


def test_the_last_sector_of_20_terabytes_is_reached_and_reported(rig, scan):
    disk = rig(size := 20 * 10**12 + 512)
    disk.fail(size - 512, 512)
    start = size - size % MIB - 5 * MIB
    result = scan("--start", start, disk.path)
    assert unreadable(result.disks[0]) == [(size - 512, 512)]
    assert disk.read_ranges()[-1] == (start, size - 512 - start)
    assert result.returncode == 3


def test_a_bad_disk_gives_exit_code_3_though_nobody_reads_the_report(rig, options):
    disk = rig(2 * MIB)
    disk.fail(MIB, 512)
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        argv = [*SCRUBD, *options, disk.path]
        result = subprocess.run(argv, stdout=pipe, stderr=subprocess.PIPE, timeout=60)
    assert (result.returncode, result.stderr) == (3, b"")


def test_start_and_end_are_widened_to_whole_sectors(rig, scan):
    disk = rig(8 * MIB, 4096)
    result = scan("--start", 5000, "--end", "3MiB", disk.path)
    assert covered(disk.log()) == [(4096, 3 * MIB - 4096)]
    assert (result.returncode, result.disks[0]["read_bytes"]) == (0, 3 * MIB - 4096)
    assert scan("--start", "8MiB", disk.path).returncode == 2


@pytest.mark.parametrize("size", [3 * MIB, 3 * MIB + 100])
def test_an_image_file_is_read_to_its_last_byte(scan, tmp_path, size):
    image = tmp_path / "disk.img"
    image.write_bytes(b"x" * size)
    result = scan(image)
    assert (result.returncode, result.disks[0]["read_bytes"]) == (0, size)


@pytest.mark.parametrize(
    ("sector", "offset", "number"),
    [
        (512, 0, errno.EIO),
        (512, 5 * MIB + 70_144, errno.ENODATA),
        (512, 6 * MIB - 512, errno.EIO),
        (4096, 2 * MIB + 8192, errno.EILSEQ),
        (4096, 9 * MIB + 8192, errno.EIO),
    ],
)
def test_a_lone_bad_sector_is_pinned_down_in_four_failed_reads(rig, scan, sector, offset, number):
    disk = rig(9 * MIB + 12 * KIB, sector)
    disk.fail(offset, sector, number)
    result = scan(disk.path)
    [report] = result.disks
    assert report["unreadable"] == [{"offset_bytes": offset, "length_bytes": sector, "exact": True}]
    assert disk.read_ranges() == all_but(disk, [(offset, sector)])
    assert len(disk.failed_reads()) <= 4
    assert (report["read_bytes"], report["complete"]) == (disk.size_bytes - sector, True)
    assert result.returncode == 3


@pytest.mark.parametrize("run_offset", [6 * MIB + 128 * KIB, 6 * MIB + 70_144, 7 * MIB - 20_992])
def test_a_sector_and_a_64_kib_run_cost_at_most_20_failed_reads(rig, scan, run_offset):
    disk = rig(12 * MIB)
    bad = [(MIB + 70_144, 512), (run_offset, 64 * KIB)]
    for offset, length in bad:
        disk.fail(offset, length)
    [report] = scan(disk.path).disks
    assert unreadable(report) == bad
    assert disk.read_ranges() == all_but(disk, bad)
    assert len(disk.failed_reads()) <= 20


def test_the_text_report_gives_the_byte_offset_and_the_sector_size(rig, options):
    disk = rig(2 * MIB + 4096, 4096)
    disk.fail(MIB + 8192, 4096)
    text = scrubd(*options, disk.path).stdout
    assert str(MIB + 8192) in text.replace(",", "")
    assert "4096" in text.replace(",", "") or "4 KiB" in text
    assert max(map(len, text.splitlines())) <= 80


def test_a_read_that_fails_only_once_is_no_finding(rig, scan):
    disk = rig(4 * MIB)
    disk.fail(MIB, 512, times=1)
    result = scan(disk.path)
    assert (result.returncode, result.disks[0]["unreadable"]) == (0, [])
    assert disk.read_ranges() == [(0, 4 * MIB)]


@pytest.mark.parametrize("number", [errno.ENOLINK, errno.EINVAL])
def test_an_error_that_is_not_the_mediums_is_no_finding_and_no_success(rig, scan, number):
    disk = rig(4 * MIB)
    disk.fail(MIB, 512, number)
    result = scan(disk.path)
    [report] = result.disks
    assert (result.returncode, report["complete"], report["unreadable"]) == (1, False, [])
    assert report["read_bytes"] == 3 * MIB


def test_failure_everywhere_is_no_finding_and_ends_soon(rig, scan):
    disk = rig(1 << 40)
    disk.fail()
    result = scan(disk.path)
    [report] = result.disks
    assert (report["read_bytes"], report["complete"], report["unreadable"]) == (0, False, [])
    assert len(disk.failed_reads()) <= 20
    assert result.returncode == 1 and disk.path in result.stderr


def test_a_dying_disk_is_spared_and_its_findings_are_kept(rig, scan, tmp_path):
    (tmp_path / "scrubd.yaml").write_text("discover: false\npolicy: {give_up_after: 20}")
    disk = rig(64 * MIB)
    for segment in range(40):
        disk.fail(segment * MIB + 8192, 512)
    result = scan(disk.path)
    assert len(disk.failed_reads()) <= 21
    assert (8192, 512) in unreadable(result.disks[0]) and not result.disks[0]["complete"]
    assert "copy the data off" in result.stderr
    assert result.returncode == 3


def test_a_disk_that_vanishes_in_a_read_has_no_bad_sector(rig, scan_until_hung):
    disk = rig(8 * MIB)
    process = scan_until_hung(disk, 3 * MIB)
    disk.detach()
    disk.release()
    output, messages = process.communicate(timeout=30)
    [report] = json.loads(output)["disks"]
    assert (report["read_bytes"], report["complete"], report["unreadable"]) == (3 * MIB, False, [])
    assert process.returncode == 1 and "vanished" in messages


def test_ctrl_c_still_reports_what_was_found(rig, scan_until_hung):
    disk = rig(1 << 40)
    disk.fail(MIB, 512)
    process = scan_until_hung(disk, 3 * MIB)
    process.send_signal(signal.SIGINT)
    disk.release()
    [report] = json.loads(process.communicate(timeout=30)[0])["disks"]
    assert (unreadable(report), report["complete"]) == ([(MIB, 512)], False)
    assert process.returncode != 0


@pytest.mark.parametrize("name", ["absent", ".", "empty"])
def test_a_path_that_is_no_disk_gets_one_line(options, tmp_path, name):
    (tmp_path / "empty").touch()
    result = scrubd(*options, tmp_path / name)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert str(tmp_path / name) in result.stderr


def test_a_user_who_may_not_read_the_disk_is_told_to_be_root(rig, rig_server):
    disk = rig(MIB)
    (config := rig_server.folder / "public.yaml").write_text("discover: false")
    config.chmod(0o644)
    result = scrubd("scan", "-c", config, disk.path, user="nobody")
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "permission denied" in result.stderr and "root" in result.stderr


def test_one_bad_device_does_not_stop_the_others(rig, scan, tmp_path):
    dead, sound = rig(4 * MIB), rig(9 * MIB)
    dead.fail()
    result = scan(tmp_path / "absent", dead.path, sound.path)
    assert issued(sound) == staggered(9 * MIB)
    assert [report["complete"] for report in result.disks] == [False, False, True]
    assert result.returncode == 1
