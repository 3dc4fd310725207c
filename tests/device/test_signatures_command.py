"""`scrubd signatures make` and `verify` on block devices."""

import os
import signal
import subprocess
from pathlib import Path

import pytest

from scrubd.core.units import MIB
from scrubd.protect.signatures.fileformat import open_signatures
from scrubd.protect.signatures.signature import UNREADABLE, Entry, Mark, sign
from tests.rigs.command import SCRUBD
from tests.rigs.daemon import ONE_PASS
from tests.rigs.needs import REPOSITORY
from tests.rigs.signatures import FIXTURES, places, signatures
from tests.rigs.wait import wait_until


@pytest.fixture
def file(tmp_path):
    return tmp_path / "disk.sig"


def entries_in(file):
    with open_signatures(str(file)) as opened:
        return list(opened.entries())


def test_verify_finds_one_flipped_bit_after_the_disk_has_changed_its_name(rig, file):
    disk = rig(8 * MIB)
    assert signatures("make", disk.path, "-o", file).code == 0
    disk.detach()
    disk.corrupt(5 * MIB + 12345, bit=3)
    result = signatures("verify", disk.attach(), file, "--json")
    assert (result.code, places(result.json()["differences"])) == (3, [(5 * MIB, MIB, None)])
    assert [read.offset // MIB for read in disk.reads()][8:17] == [0, 1, 2, 3, 4, 5, 5, 6, 7]
    assert disk.writes() == []


def test_copies_with_different_sector_sizes_compare_alike_but_are_not_the_same_disk(rig, tmp_path):
    disks = rig(4 * MIB, sector_bytes=512), rig(4 * MIB, sector_bytes=4096)
    files = tmp_path / "a.sig", tmp_path / "b.sig"
    for disk, file in zip(disks, files, strict=True):
        assert signatures("make", disk.path, "-o", file).code == 0
    assert signatures("compare", "--mirror", *files).code == 0
    assert "another disk" in signatures("verify", disks[1].path, files[0]).err
    signatures("make", disks[0].path, "-o", files[0], "--start", 512)
    assert "4096-byte sectors" in signatures("verify", disks[1].path, files[0], "--copy").err


def test_an_unreadable_segment_is_marked_and_one_that_fails_only_once_is_signed(rig, file):
    disk = rig(4 * MIB)
    sound = [Entry(Mark.SIGNED, sign(disk.peek(at * MIB, MIB))) for at in range(4)]
    disk.fail(MIB + 4096, 512)
    disk.fail(3 * MIB + 4096, 512, times=2)
    result = signatures("make", disk.path, "-o", file)
    assert result.code == 3 and "1 segment unreadable" in result.out
    assert entries_in(file) == [sound[0], UNREADABLE, *sound[2:]]

    disk.fail(2 * MIB, 512)
    result = signatures("verify", disk.path, file, "--json")
    assert (result.code, result.json()["differences"]) == (3, [])
    assert places(result.json()["unreadable"]) == [(MIB, 2 * MIB, None)]


def test_a_disk_that_fails_everywhere_leaves_no_file(rig, file):
    disk = rig(4 * MIB)
    disk.fail()
    result = signatures("make", disk.path, "-o", file)
    assert result.code == 1 and "every read" in result.err
    assert os.listdir(file.parent) == []


def test_make_writes_to_no_block_device_and_over_no_backing_file(plain_loop, tmp_path):
    source, other = plain_loop(MIB), plain_loop(MIB)
    (tmp_path / "link").symlink_to(other.path)
    inode = os.stat(source.file).st_ino
    for output in (source.path, other.path, tmp_path / "link", source.file):
        result = signatures("make", source.path, "-o", output)
        assert result.code == 1 and "will not" in result.err
    assert os.stat(source.file).st_ino == inode
    for loop in (source, other):
        assert Path(loop.path).is_block_device() and Path(loop.file).read_bytes() == bytes(MIB)


def test_a_stopped_make_leaves_the_old_file_and_nothing_else(rig, file):
    disk = rig(64 * MIB)
    signatures("make", disk.path, "-o", file, "--end", MIB)
    old = file.read_bytes()
    disk.hang(2 * MIB, 512)
    words = ["signatures", "make", disk.path, "-o", file, "-c", FIXTURES / "scrubd.yaml"]
    with subprocess.Popen([*SCRUBD, *words], cwd=REPOSITORY) as process:
        try:
            wait_until(lambda: len(os.listdir(file.parent)) == 2, 60, "the half-written file")
        finally:
            process.send_signal(signal.SIGTERM)
            disk.release()
    assert process.returncode != 0
    assert (os.listdir(file.parent), file.read_bytes()) == ([file.name], old)


def test_a_running_daemon_hears_of_the_bad_sectors_that_make_meets(rig, daemon, file):
    disk = rig(4 * MIB)
    scrubd = daemon(disk, policy=ONE_PASS)
    scrubd.wait_for(passes=1, state="resting")
    disk.fail(MIB, 512)
    assert scrubd.run("signatures make", disk.path, "-o", file).returncode == 3
    scrubd.wait(lambda: scrubd.errors() == [(MIB, 512)], "the finding")
