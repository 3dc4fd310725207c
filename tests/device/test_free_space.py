"""A place is free only if its layer is in a clean state and says so, or if it is a blank gap."""

import os
import struct
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from scrubd.core.ranges import Extent
from scrubd.stack import users
from scrubd.stack.location import locate
from tests.rigs.filesystems import EXT4, first_byte, mounted, run
from tests.rigs.loop import Loop
from tests.rigs.needs import need_tools
from tests.rigs.truth import MIB, PAGE


def at(device, offset):
    (location,) = locate(str(device), [Extent(offset, offset + 512)])
    return location


def assert_in_doubt(location, words):
    assert (location.kind, location.next_step("disk").command) == ("unknown", None)
    assert words in location.summary
    assert "no data is lost" not in location.summary


def poke(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


@pytest.fixture
def image(tmp_path):
    path = tmp_path / "image"
    path.touch()
    os.truncate(path, 64 * MIB)
    return path


@contextmanager
def attached(image, sector_bytes):
    loop = Loop.attach(str(image), f"--sector-size={sector_bytes}")
    try:
        yield loop.path
    finally:
        loop.detach()
        loop.remove()


@pytest.mark.parametrize("label", ["dos", "gpt"])
@pytest.mark.parametrize(("made", "seen"), [(4096, 512), (512, 4096)])
def test_a_table_made_for_other_sectors_leaves_nothing_free(image, label, made, seen):
    with attached(image, made) as device:
        run(
            "sfdisk", "-q", "--no-reread", device, stdin=f"label: {label}\n1MiB,6MiB\n", check=False
        )
        run(*EXT4, "-E", f"offset={MIB}", device, "6M")
        assert at(device, 60 * MIB).kind == "free"
    with attached(image, seen) as device:
        for offset in (6 * MIB, 60 * MIB):
            assert_in_doubt(at(device, offset), "sectors of")


@pytest.mark.parametrize("boot_code", [b"", b"\xeb\x63\x90"])
def test_a_gap_is_free_only_while_it_is_blank(image, boot_code):
    run("sfdisk", "-q", image, stdin="label: dos\n1MiB,6MiB\n")
    if not boot_code:
        assert at(image, 20 * 512).kind == "free"
    poke(image, 0, boot_code)
    poke(image, 512, os.urandom(60 * 512))
    assert_in_doubt(at(image, 20 * 512), "boot loader")
    assert at(image, 41 * MIB).kind == "free"
    poke(image, 41 * MIB + 8 * PAGE, b"a partition that was deleted")
    assert_in_doubt(at(image, 41 * MIB), "data near it")


def test_more_bad_sectors_do_not_hide_the_data_in_a_gap(rig):
    disk = rig(32 * MIB, seed=None)
    run("sfdisk", "-q", "--no-reread", disk.path, stdin="label: dos\n1MiB,6MiB\n", check=False)
    poke(disk.path, 20 * MIB, os.urandom(8 * PAGE))
    run("sync", disk.path)
    for page in (1, 2, 5):
        disk.fail(20 * MIB + page * PAGE, 512)
    assert_in_doubt(at(disk.path, 20 * MIB + 2 * PAGE), "data near it")


def test_the_space_after_a_filesystem_is_free_only_while_it_is_blank(image):
    run(*EXT4, image, "32M")
    assert at(image, 63 * MIB).kind == "free"
    poke(image, 64 * MIB - PAGE, b"the label of some other system")
    assert_in_doubt(at(image, 63 * MIB), "data near it")
    assert at(image, 30 * MIB).kind == "free"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("ssv state 3", "errors"),
        ("ssv state 0", "not unmounted"),
        ("feature needs_recovery", "journal"),
    ],
)
def test_an_ext4_that_is_not_clean_has_no_free_space(image, change, words):
    run(*EXT4, image)
    assert at(image, 60 * MIB).kind == "free"
    run("debugfs", "-w", "-R", change, image)
    assert_in_doubt(at(image, 60 * MIB), words)


def test_a_rotten_bitmap_of_ext4_does_not_give_a_file_away(image, tmp_path):
    run(*EXT4, image)
    (tmp_path / "a").write_bytes(b"x" * PAGE)
    run("debugfs", "-w", "-R", f"write {tmp_path}/a a", image)
    block = int(run("debugfs", "-R", "bmap a 0", image))
    bitmap = int(run("dumpe2fs", "-g", image).split()[1].split(":")[4])
    poke(image, bitmap * PAGE + block // 8, b"\0")
    assert at(image, block * PAGE).paths == ["/a"]


@pytest.mark.parametrize("mkfs", [EXT4, ("mkfs.xfs", "-qK")], ids=["ext4", "xfs"])
def test_a_mount_that_has_not_replayed_its_journal_has_no_free_space(plain_loop, tmp_path, mkfs):
    disk = plain_loop(300 * MIB)
    run(*mkfs, disk.path)
    with mounted(disk.path, tmp_path / "m") as folder:
        Path(folder, "a").write_bytes(b"x")
        first_byte(f"{folder}/a")
        assert at(disk.path, 290 * MIB).kind == "free"
        run("cp", "--sparse=always", disk.file, tmp_path / "crashed")
    assert_in_doubt(at(tmp_path / "crashed", 290 * MIB), "journal")
    with (
        attached(tmp_path / "crashed", 512) as device,
        mounted(device, folder, "-o", "ro,norecovery"),
    ):
        assert_in_doubt(at(device, 290 * MIB), "journal")


def test_a_boot_loader_at_the_start_of_a_btrfs_is_not_free_space(plain_loop, tmp_path):
    disk = plain_loop(128 * MIB)
    run("mkfs.btrfs", "-qK", disk.path)
    poke(disk.path, 512, os.urandom(8 * PAGE))
    with mounted(disk.path, tmp_path / "m"):
        assert_in_doubt(at(disk.path, PAGE), "data near it")
        assert [at(disk.path, offset).kind for offset in (MIB // 2, 127 * MIB)] == ["free"] * 2


def restart_page(version, flags):
    page = struct.pack("<4s20xHhh18xQ4xHH", b"RSTR", 48, 0, version, 7, 0, flags)
    return page.ljust(PAGE, b"\0")


@pytest.mark.parametrize(
    ("file", "content", "words"),
    [
        ("hiberfil.sys", b"HIBR".ljust(4 * PAGE, b"\0"), "hibernated"),
        ("hiberfil.sys", b"hibr", "hibernated"),
        ("hiberfil.sys", b"wake".ljust(4 * PAGE, b"\0"), None),
        ("$LogFile", restart_page(1, 0), "journal"),
        ("$LogFile", restart_page(2, 2), "journal"),
        ("$LogFile", restart_page(1, 2), None),
        (None, b"", "dirty"),
    ],
    ids=["hibernated", "resident", "resumed", "crashed", "fast-startup", "closed", "dirty"],
)
def test_an_ntfs_has_free_space_only_if_it_was_closed(image, tmp_path, file, content, words):
    os.truncate(image, 12 * MIB)
    run("mkntfs", "-qQF", "-c", PAGE, image)
    if file == "$LogFile":
        runs = run("ntfsinfo", "-vi", 2, image).partition("Runlist:")[2].split()
        poke(image, int(runs[4], 16) * PAGE, content)
    elif file:
        (tmp_path / "content").write_bytes(content)
        run("ntfscp", image, tmp_path / "content", file)
    else:
        run("ntfsfix", image)  # which marks it for chkdsk
    if words:
        assert_in_doubt(at(image, 11 * MIB), words)
    else:
        assert at(image, 11 * MIB).kind == "free"


def test_the_advice_for_swap_keeps_its_names_and_spares_a_hibernated_system(image):
    run("mkswap", "-L", "my swap", image)
    names = run("blkid", "-p", image)
    command = at(image, 8 * MIB).advice.rpartition(": ")[2]
    run("sh", "-c", f"PATH=$PATH:/usr/sbin; {command}")
    assert run("blkid", "-p", image) == names
    poke(image, os.sysconf("SC_PAGESIZE") - 10, b"S1SUSPEND\0")
    assert_in_doubt(at(image, 8 * MIB), "hibernated")
    assert "mkswap" not in at(image, 8 * MIB).advice


@contextmanager
def held(device, mode):
    need_tools("sleep")
    with open(device, mode) as file:
        holder = subprocess.Popen(["sleep", "600"], stdin=file)
    try:
        yield f"sleep (process {holder.pid})"
    finally:
        holder.kill()
        holder.wait()


@pytest.mark.parametrize("mode", ["rb", "r+b"])
def test_nothing_is_to_be_started_on_a_disk_that_a_program_has_open(plain_loop, mode):
    device = plain_loop(16 * MIB).path
    run("sfdisk", "-q", "--no-reread", device, stdin="label: dos\n1MiB,\n", check=False)
    poke(device, MIB, b"LUKS\xba\xbe")
    assert "cryptsetup open" in at(device, 8 * MIB).advice
    with held(device, mode) as holder:
        location = at(device, 8 * MIB)
    assert_in_doubt(location, holder)
    assert "cryptsetup" not in location.summary


def test_a_process_that_cannot_see_the_others_advises_no_start(image, monkeypatch):
    poke(image, 0, b"LUKS\xba\xbe")
    monkeypatch.setattr(users, "sees_all_programs", lambda: False)
    assert "cryptsetup" not in at(image, 8 * MIB).summary


def test_a_filesystem_that_a_program_may_write_has_no_free_space(image):
    run(*EXT4, image)
    with held(image, "r+b") as holder:
        assert_in_doubt(at(image, 60 * MIB), holder)
        assert "e2fsck" not in at(image, 1024).advice
    with held(image, "rb"):
        assert at(image, 60 * MIB).kind == "free"
