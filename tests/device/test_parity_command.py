"""`scrubd parity`, on images and on loop devices."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from scrubd.core.units import KIB, MIB
from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import EXT4, mounted, partition, run
from tests.rigs.parity import config_in, damaged, noise, overwrite, parity


@pytest.fixture
def config(tmp_path):
    return config_in(tmp_path)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "disk.parity"


@pytest.fixture
def image(tmp_path):
    (path := tmp_path / "disk.img").write_bytes(noise(2 * MIB + 1234))
    return path


@pytest.mark.parametrize("sector_bytes", [512, 4096])
def test_check_names_what_is_lost_and_what_of_it_can_be_rebuilt(rig, config, file, sector_bytes):
    disk = rig(4 * MIB + 12 * KIB, sector_bytes)
    disk.fail(MIB, sector_bytes)
    made = parity(config, "make", disk.path, "-o", file, "--json")
    assert (made.code, made.json()["unreadable"]) == (
        3,
        [{"offset_bytes": MIB, "length_bytes": 4096}],
    )
    assert file.stat().st_mode & 0o777 == 0o600
    disk.fail(last := disk.size_bytes - sector_bytes)
    disk.corrupt(8192)
    checked = parity(config, "check", disk.path, file, "--json")
    assert checked.code == 3
    assert damaged(checked) == [
        (8192, sector_bytes, "changed", True),
        (MIB, sector_bytes, "unreadable", False),
        (last, sector_bytes, "unreadable", True),
    ]
    assert disk.writes() == []


@pytest.mark.parametrize("size_bytes", [1, 513, 64 * KIB + 1])
def test_a_tiny_image_is_protected(tmp_path, config, file, size_bytes):
    (image := tmp_path / "tiny").write_bytes(b"x" * size_bytes)
    assert parity(config, "make", image, "-o", file).code == 0
    checked = parity(config, "check", image, file)
    assert (checked.code, checked.out.splitlines()[1]) == (0, "The parity still covers 100% of it.")
    overwrite(image, size_bytes - 1, b"y")
    assert damaged(parity(config, "check", image, file, "--json")) == [
        (size_bytes - 1, 1, "changed", True)
    ]


def test_a_copy_is_accepted_and_another_disk_is_not(tmp_path, config, file, image):
    parity(config, "make", image, "-o", file)
    copy = shutil.copy(image, tmp_path / "copy")
    os.truncate(copy, 3 * MIB)  # as a clone on a larger disk
    assert parity(config, "check", copy, file).code == 0
    os.truncate(copy, 2 * MIB)  # ddrescue could not read the end
    overwrite(copy, 16 * KIB, bytes(512))
    assert damaged(parity(config, "check", copy, file, "--json")) == [
        (16 * KIB, 512, "missing", True),
        (2 * MIB, 1234, "missing", True),
    ]
    for path, data in ((copy, noise(2 * MIB + 1234, 1)), (copy, bytes(MIB)), (image, None)):
        Path(path).write_bytes(data or noise(2 * MIB + 1234, 2))
        refused = parity(config, "check", path, file)
        assert (refused.code, refused.out) == (1, "")
        assert "is of another disk" in refused.err


def test_parity_that_is_too_used_up_for_a_scratch_says_so(config, file, image):
    parity(config, "make", image, "-o", file)
    overwrite(image, MIB, noise(8 * KIB, 3))
    assert "or more could no longer be rebuilt." in parity(config, "check", image, file).out


def test_a_damaged_file_fails_the_check_with_the_place(config, file, image):
    parity(config, "make", image, "-o", file)
    overwrite(file, 0, bytes(4096))
    checked = parity(config, "check", image, file)
    assert checked.code == 1
    assert "4,096 bytes of it fail their checksum, the first at byte 0" in checked.err
    assert "still covers 100% of it" in checked.out


def test_the_file_is_refused_a_place_on_its_own_disk(plain_loop, tmp_path, config):
    disk = plain_loop(24 * MIB, partitions=True)
    parts = partition(disk, ",8M\n,\n")
    run(*EXT4, parts[2])
    with mounted(parts[2], tmp_path / "mnt") as folder:
        (tmp_path / "link").symlink_to(folder)
        for device in (disk.path, parts[1], disk.file):
            refused = parity(config, "make", device, "-o", tmp_path / "link" / "x")
            assert (refused.code, os.listdir(folder)) == (1, ["lost+found"])
            assert "the disk that it is to protect" in refused.err


def test_only_this_disks_own_parity_is_replaced(tmp_path, config, file, image):
    other = shutil.copy(image, tmp_path / "other")
    parity(config, "make", other, "-o", file)
    for target in (file, image, other, tmp_path, tmp_path / "none" / "x"):
        before = Path(target).is_file() and Path(target).read_bytes()
        assert parity(config, "make", image, "-o", target).code == 1
        assert (Path(target).is_file() and Path(target).read_bytes()) == before
    assert parity(config, "make", other, "-o", file, "--size", "1MiB").code == 0
    assert MIB < file.stat().st_size < 1.02 * MIB


def test_the_file_that_can_rebuild_a_new_bad_sector_is_not_replaced(rig, config, file):
    disk = rig(2 * MIB)
    disk.fail(4096, 512)
    assert [parity(config, "make", disk.path, "-o", file).code for _ in range(2)] == [3, 3]
    before = file.read_bytes()
    disk.fail(MIB, 512)
    refused = parity(config, "make", disk.path, "-o", file)
    assert (refused.code, file.read_bytes()) == (1, before)
    assert f"scrubd-mend {disk.path} --parity {file}" in refused.err
    assert list(file.parent.glob(".*")) == []


@pytest.mark.parametrize("size", ["0", "0%", "-1", "101%", "lots", "1e3", ""])
def test_a_wrong_size_is_wrong_usage(config, file, image, size):
    assert parity(config, "make", image, "-o", file, f"--size={size}").code == 2


def test_a_failing_disk_is_given_up_on_with_what_was_found(rig, tmp_path, file):
    config, disk = config_in(tmp_path, "{give_up_after: 6}"), rig(2 * MIB)
    parity(config, "make", disk.path, "-o", file)
    for number in range(4):
        disk.fail(number * 512 * KIB + 8192, 512)
    stopped = parity(config, "check", disk.path, file, "--json")
    assert (stopped.code, stopped.json()["complete"]) == (3, False)
    assert damaged(stopped)[0] == (8192, 512, "unreadable", False)
    assert "--keep-going" in stopped.err
    finished = parity(config, "check", disk.path, file, "--json", "--keep-going")
    assert [place[3] for place in damaged(finished)] == [True] * 4


def test_a_running_daemon_hears_of_a_bad_sector(rig, daemon, file):
    disk = rig(MIB)
    running = daemon(disk, policy=ONE_PASS)
    running.wait_for(passes=1)
    disk.fail(8192, 512)
    assert parity(running.config_path, "make", disk.path, "-o", file).code == 3
    assert running.errors("unreadable") == [(8192, 512)]


def test_after_light_writes_to_ext4_the_protected_share_can_be_rebuilt(rig, tmp_path, config, file):
    disk = rig(32 * MIB)
    run(*EXT4, disk.path)
    parity(config, "make", disk.path, "-o", file, "--size", "1MiB")
    with mounted(disk.path, tmp_path / "mnt") as folder:
        Path(folder, "new").write_bytes(noise(20_000))
    written = parity(config, "check", disk.path, file, "--json").json()
    assert written["written"]
    assert 0.8 < written["protected_share"] < 1
    # Each in a segment and a column of its own.
    offsets = [16 * MIB + number * 172 * KIB for number in range(24)]
    for offset in offsets:
        disk.fail(offset, 512)
    lost = damaged(parity(config, "check", disk.path, file, "--json"))
    back = sum((offset, 512, "unreadable", True) in lost for offset in offsets)
    assert back / len(offsets) >= written["protected_share"] - 0.1


def test_parity_needs_no_numpy_and_names_gmp_if_that_is_missing(config, file, image):
    def make(change):
        script = f"import ctypes, sys; {change}; from scrubd.cli.main import main; main()"
        words = [sys.executable, "-c", script, "parity", "make", image, "-o", file, "-c", config]
        return subprocess.run(words, capture_output=True, text=True)

    refused = make(
        "load = ctypes.CDLL;"
        "ctypes.CDLL = lambda name, **more: load(name and name.replace('gmp', 'absent'), **more)"
    )
    assert (refused.returncode, file.exists()) == (1, False)
    assert refused.stderr.startswith("error: parity needs the library GMP; install it")
    assert make("sys.modules['numpy'] = None").returncode == 0
    overwrite(image, 0, b"new")
    assert damaged(parity(config, "check", image, file, "--json")) == [(0, 512, "changed", True)]
