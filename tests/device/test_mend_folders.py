"""A bad block in a folder, from the commands that scrubd prints to every name being back."""

import os
import random
import shutil
import time

import pytest

from tests.conftest import soak_only
from tests.rigs.albums import album_fixture  # noqa: F401
from tests.rigs.filesystems import run
from tests.rigs.mending import BLOCK


def said(done):
    return " ".join((done.stdout + done.stderr).split())


def test_a_folder_and_its_damaged_photo_come_back_in_one_command(album):
    disk = album()
    disk.add_photos("photos", 190)
    disk.add_photos("photos", 2, 3 * BLOCK, "raw{}.nef")
    disk.add_photos("photos/2019", 2)
    disk.add_photos("photos/2020", 2)
    (disk.mount / "photos/best").symlink_to("IMG_0001.jpg")
    os.link(disk.mount / "photos/IMG_0002.jpg", disk.mount / "cover.jpg")
    disk.back_up()
    disk.put_away()
    bad = [disk.block_of("photos"), disk.block_of("photos/2020")]
    bad.append(disk.block_of("photos/raw1.nef", 1))
    disk.damage(*bad, length=BLOCK)

    located = disk.run("scrubd locate")
    assert "lost+found without their names" in said(located)
    done = disk.run(f"scrubd-mend {disk.disk.path} --from BACKUP_FOLDER")

    assert done.returncode == 0
    assert disk.written() == [(offset, BLOCK) for offset in sorted(bad)]
    disk.assert_whole()


@pytest.mark.parametrize(
    ("blocks", "options"),
    [
        ((0, 2), ()),
        pytest.param((0,), (), marks=soak_only),
        pytest.param((1, 3), ("-O", "metadata_csum_seed,orphan_file"), marks=soak_only),
        pytest.param((0, 1, 2, 3), ("-O", "^metadata_csum"), marks=soak_only),
        pytest.param((1, 2), ("-O", "^dir_index,^extent,^64bit,^filetype"), marks=soak_only),
    ],
)
def test_the_top_folder_gets_its_index_and_its_leaves_back(album, blocks, options):
    disk = album("ext4", *options)
    disk.add_photos("", 180, name="Été à Kraków, a rather long name, {}.jpg")
    disk.back_up()
    disk.put_away()
    disk.damage(*(disk.block_of("", number) for number in blocks), length=BLOCK)

    assert disk.follow(disk.run("scrubd locate")).returncode == 0

    disk.assert_whole()


def test_the_names_in_the_kernels_cache_need_no_backup(album):
    disk = album()
    disk.add_photos("photos", 50)
    disk.put_away()
    block = disk.block_of("photos")
    disk.remount("ro")
    os.listdir(disk.mount / "photos")
    disk.damage(block, length=BLOCK)

    first = disk.run(f"scrubd-mend {disk.disk.path}")
    assert ("50 names" in said(first), disk.written()) == (True, [])
    assert disk.follow(first).returncode == 0

    disk.assert_whole()


@soak_only
def test_no_file_is_lost_without_a_backup_and_a_later_one_names_them(album):
    disk = album()
    disk.add_photos("photos", 100)
    disk.back_up()
    (disk.mount / "photos/new.jpg").write_bytes(b"newer than the backup")
    newer = f"photos/#{(disk.mount / 'photos/new.jpg').stat().st_ino}"
    disk.put_away()
    block = disk.block_of("photos")
    disk.damage(block + 1536)

    refused = disk.run(f"scrubd-mend {disk.disk.path}")
    assert ("with 75 saved names" in said(refused), disk.written()) == (True, [])
    assert disk.run(f"scrubd-mend {disk.disk.path} --zero --lose-data").returncode == 3
    held = disk.checked_contents()
    assert sorted(held.values(), key=str) == sorted(disk.truth.values(), key=str)
    assert len(held.items() & disk.truth.items()) == 1 + 75

    done = disk.restore()
    assert (done.returncode, os.path.basename(newer) in said(done)) == (3, True)
    disk.truth[newer] = disk.truth.pop("photos/new.jpg")
    disk.follow(done)
    assert disk.checked_contents() == disk.truth


@pytest.mark.parametrize("kind", ["xfs", pytest.param("ext4", marks=soak_only)])
def test_files_come_back_from_lost_and_found_where_only_a_check_helps(album, kind):
    disk = album(kind)
    if kind == "ext4":
        disk.unmount()
        run("tune2fs", "-E", "hash_alg=tea", disk.disk.path)
        disk.remount()
    disk.add_photos("photos", 100 if kind == "xfs" else 300)
    disk.add_photos("photos/2020", 2)
    disk.back_up()
    disk.put_away()
    disk.damage(disk.block_of("photos", int(kind == "ext4")) + 512)

    warned = disk.follow(disk.run("scrubd locate"))
    assert ("WITHOUT THEIR NAMES" in said(warned), disk.written()) == (True, [])
    assert disk.follow(disk.follow(warned)).returncode == 0

    disk.assert_whole()


@pytest.mark.parametrize(
    "words",
    [pytest.param("--from {backup}", marks=soak_only), "--file {file} --from {backup}/photos/a0"],
)
def test_on_a_read_only_mount_the_printed_command_works(album, words):
    disk = album()
    disk.add_photos("photos", 1, 3 * BLOCK, "a{}")
    disk.back_up()
    disk.put_away()
    disk.damage(disk.block_of("photos/a0", 1))
    (disk.mount / "left behind").touch()
    disk.remount("ro")

    words = words.format(backup=disk.backup, file=disk.mount / "photos/a0")
    refused = disk.run(f"scrubd-mend {disk.disk.path} {words}")
    assert ("mounted read-only" in said(refused), disk.written()) == (True, [])
    assert disk.follow(refused).returncode == 0

    disk.assert_whole()


@soak_only
@pytest.mark.parametrize("blocks", [(0, 1, 2), (1,)])
def test_a_run_that_is_killed_is_finished_by_the_next(album, blocks):
    disk, chance = album(), random.Random(0)
    disk.add_photos("photos", 300)
    disk.back_up()
    disk.put_away()
    bad = [disk.block_of("photos", number) + 512 for number in blocks]
    for offset in bad:
        disk.disk.slow(offset, 512, delay_s=0.02)
    for _ in range(6):
        shutil.rmtree(disk.config.parent / "state", ignore_errors=True)
        disk.damage(*bad)
        with disk.asking("--from", disk.backup) as process:
            process.stdin.write(b"y\n")
            process.stdin.close()
            time.sleep(chance.uniform(0, 0.1 * len(bad)))
            process.kill()
        assert disk.restore().returncode == 0
        disk.assert_whole()
        disk.unmount()


@soak_only
def test_two_folders_with_the_same_files_are_mended_together_or_not_at_all(album):
    disk = album()
    disk.add_photos("photos", 30)
    run("cp", "-a", disk.mount / "photos", disk.mount / "best")
    disk.back_up()
    disk.put_away()
    bad = [disk.block_of("photos"), disk.block_of("best")]
    disk.damage(*bad, length=BLOCK)

    for mode in (["--from", disk.backup], ["--zero", "--lose-data"]):
        refused = disk.mend(*mode, "--at", bad[0], "--yes")
        assert ("at another place too" in said(refused), disk.written()) == (True, [])
    assert disk.restore().returncode == 0

    disk.assert_whole()


@soak_only
def test_free_space_is_cleared_after_the_kernel_has_met_the_folder(album):
    disk = album()
    disk.add_photos("photos", 200, 3 * BLOCK)
    disk.back_up()
    disk.put_away()
    bad = [disk.block_of(f"photos/IMG_{number:04}.jpg", 1) for number in range(48, 60)]
    bad += [disk.block_of("photos") + 1024, disk.disk.size_bytes - 9 * BLOCK]
    disk.remount("noatime,errors=continue")
    disk.damage(*bad)
    with pytest.raises(OSError, match="Input/output error"):
        (disk.mount / "photos/IMG_0001.jpg").stat()

    first = disk.run(f"scrubd-mend {disk.disk.path} --from BACKUP_FOLDER")
    assert "must wait until the folder is mended" in said(first)
    assert disk.follow(disk.follow(first)).returncode == 0

    disk.assert_whole()
