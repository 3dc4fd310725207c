"""`scrubd-mend --parity`, judged by what the disk was sent."""

import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from scrubd.core.units import KIB, MIB
from scrubd.mend.main import main
from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import EXT4, first_byte, mounted, partition, run
from tests.rigs.mending import Mender
from tests.rigs.parity import config_in, noise, overwrite, parity, run_main


@pytest.fixture
def config(tmp_path):
    return config_in(tmp_path)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "disk.parity"


@pytest.fixture
def mend(config, file):
    return lambda disk, *words: run_main(
        main, "scrubd-mend", disk, "--parity", file, "-c", config, *words
    )


def written(disk):
    return sorted((write.offset, write.length) for write in disk.writes())


def statuses(result):
    return sorted((one["offset_bytes"], one["status"]) for one in result.json()["mends"])


@pytest.mark.parametrize("sector", [512, 4096])
def test_it_writes_the_unreadable_sectors_and_no_others(rig, tmp_path, config, file, mend, sector):
    disk = rig(2 * MIB + 12 * KIB, sector)
    original = disk.peek(0, disk.size_bytes)
    disk.fail(MIB, sector)
    parity(config, "make", disk.path, "-o", file)
    shutil.rmtree(tmp_path / "state")
    lost = [(56 * KIB, 16 * KIB), (disk.size_bytes - sector, sector)]
    for offset, length in lost:
        disk.fail(offset, length)
        disk.corrupt(offset)
    assert (mend(disk.path, "--dry-run").code, disk.writes()) == (3, [])
    done = mend(disk.path, "--yes", "--json")
    assert (done.code, statuses(done)) == (
        3,
        [(56 * KIB, "healed"), (MIB, "unreadable"), (lost[1][0], "healed")],
    )
    assert written(disk) == [(56 * KIB, 8 * KIB), (64 * KIB, 8 * KIB), lost[1]]
    disk.corrupt(changed := 160 * KIB)
    disk.clear_log()
    mend(disk.path, "--yes", "--undo-changes")
    assert written(disk) == [(changed, sector)]
    assert disk.peek(0, disk.size_bytes) == original
    assert not (tmp_path / "state").exists()


def test_the_plan_names_a_changed_file_and_a_mounted_disk_is_refused(
    rig, tmp_path, config, file, mend
):
    disk = rig(8 * MIB, seed=None)
    run(*EXT4, disk.path)
    with mounted(disk.path, tmp_path / "mnt") as folder:
        Path(folder, "photo").write_bytes(noise(8192))
        offset = first_byte(f"{folder}/photo")
    parity(config, "make", disk.path, "-o", file)
    disk.corrupt(offset)
    disk.clear_log()
    refused = mend(disk.path, "--yes")
    assert (refused.code, disk.writes()) == (1, [])
    assert re.search(r"/photo.*--undo-changes", refused.out, re.S)
    assert "/photo" in mend(disk.path, "--undo-changes", "--dry-run").out
    with mounted(disk.path, tmp_path / "mnt", "-r"):
        refused = mend(disk.path, "--yes", "--undo-changes")
    assert (refused.code, disk.writes()) == (1, [])
    assert "is in use" in refused.err


def test_a_change_after_the_plan_is_not_written_over(rig, config, file):
    disk = rig(MIB)
    parity(config, "make", disk.path, "-o", file)
    disk.corrupt(4096)
    mender = Mender(disk, SimpleNamespace(config_path=config))
    with mender.asking("--parity", file, "--undo-changes") as process:
        disk.corrupt(4097)
        out, _ = process.communicate(b"y\n")
    assert (process.returncode, disk.writes()) == (1, [])
    assert b"changed since the plan" in out


@pytest.mark.parametrize("is_written", [False, True])
def test_a_ddrescue_image_comes_back_and_the_owners_write_stays(
    rig, tmp_path, config, file, mend, is_written
):
    disk, image, mapfile = rig(MIB), tmp_path / "disk.img", tmp_path / "disk.map"
    parity(config, "make", disk.path, "-o", file)
    if is_written:
        overwrite(disk.path, 8192, bytes(512))
        overwrite(disk.path, 300 * KIB, b"mine")
    wanted = disk.peek(0, MIB)
    for offset in (20 * KIB, 21 * KIB, 500 * KIB, MIB - 512):
        disk.fail(offset, 512)
    run("ddrescue", "-q", "--idirect", disk.path, image, mapfile)
    assert image.read_bytes() != wanted
    if is_written:
        (filler := tmp_path / "filler").write_text("BAD SECTOR")
        assert "--mapfile" in mend(image, "--yes").err
        assert image.read_bytes()[8192:8704] == bytes(512)
        run("ddrescue", "-q", "--fill-mode=-", filler, image, mapfile)
    assert mend(image, "--yes", *["--mapfile", mapfile] * is_written).code == 0
    assert image.read_bytes() == wanted


def test_an_image_that_ends_within_a_sector_keeps_its_size(tmp_path, config, file, mend):
    (image := tmp_path / "disk.img").write_bytes(original := noise(200_001))
    parity(config, "make", image, "-o", file)
    (copy := tmp_path / "copy.img").write_bytes(original[:190_007])
    assert (mend(copy, "--yes").code, copy.read_bytes()) == (0, original)
    overwrite(image, 200_000, b"?")
    assert (mend(image, "--yes", "--undo-changes").code, image.read_bytes()) == (0, original)


def test_another_disks_parity_writes_nothing(rig, config, file, mend):
    parity(config, "make", rig(MIB, seed=1).path, "-o", file)
    (disk := rig(MIB, seed=2)).fail(4096, 512)
    refused = mend(disk.path, "--yes", "--undo-changes")
    assert (refused.code, disk.writes()) == (1, [])
    assert "is of another disk" in refused.err


def test_a_trap_is_neither_read_nor_written(rig, daemon, config, file):
    disk = rig(4 * MIB)
    parity(config, "make", disk.path, "-o", file, "--size", "1MiB")
    trap = disk.trap(2 * MIB, down_s=0.3)
    running = daemon(disk, policy=ONE_PASS)
    running.wait_for(passes=1)
    sprung = trap.count
    done = Mender(disk, running).mend("--parity", file, "--yes")
    assert (done.returncode, disk.writes(), trap.count) == (3, [], sprung)
    assert "mend the copy" in done.stdout


@pytest.mark.parametrize("whole", [True, False], ids=["disk", "partition"])
def test_the_advice_gives_the_command_and_the_daemon_hears_the_result(rig, daemon, file, whole):
    disk = rig(4 * MIB, partitions=True)
    device = (partition(disk, "2048,\n")[1], disk.path)[whole]
    running = daemon(disk, policy=ONE_PASS, start=False)
    parity(running.config_path, "make", device, "-o", file)
    original = disk.peek(2 * MIB, 512)
    disk.fail(2 * MIB, 512)
    disk.corrupt(2 * MIB)
    running.start().wait(lambda: [e for e in running.ask("errors")["errors"] if e["locations"]])
    assert f" --parity {file}" in running.run("locate").stdout
    (command,) = re.findall(r"scrubd-mend (.*)", running.run("status").stdout)
    disk.clear_log()
    done = run_main(main, "scrubd-mend", *command.split(), "--yes", "-c", running.config_path)
    assert (done.code, written(disk)) == (0, [(2 * MIB, 512)])
    assert disk.peek(2 * MIB, 512) == original
    assert [error["status"] for error in running.ask("errors")["errors"]] == ["healed"]
