"""`scrubd locate DISK OFFSET`, on disks whose sectors really cannot be read."""

import json
import os
import re
from pathlib import Path

import pytest

from scrubd.core.ranges import Extent
from scrubd.stack import queries
from scrubd.stack.location import locate
from scrubd.stack.reach import disks_read
from tests.rigs.command import scrubd
from tests.rigs.filesystems import EXT4, first_byte, mounted, partition, run
from tests.rigs.truth import MIB, PAGE

START = 3 * MIB
NASTY_NAMES = [b"two\nlines", b"\x1b[2Jclear", b"latin \xe9\xff", b"back\\x41slash ", b"x\n13\t"]


def ask(*arguments):
    done = scrubd("locate", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)["locations"]


def at(device, offset):
    (location,) = locate(device, [Extent(offset, offset + 512)])
    return location


def write(path, pages=4):
    Path(os.fsdecode(path)).write_bytes(os.urandom(pages * PAGE))
    return first_byte(path)


def place_of(part, name):
    return int(re.search(rf"{name} at (\d+)", run("dumpe2fs", part))[1]) * PAGE


@pytest.fixture
def ext4(plain_loop):
    disk = plain_loop(32 * MIB)
    run(*EXT4, disk.path)
    return disk.path


@pytest.mark.parametrize("metadata", ["Inode bitmap", "Block bitmap", "Inode table"])
def test_unreadable_sectors_in_a_file_in_free_space_and_in_metadata(rig, tmp_path, metadata):
    disk = rig(32 * MIB, seed=None, partitions=True)
    part = partition(disk, "label: gpt\n3MiB,\n")[1]
    run(*EXT4, part)
    with mounted(part, tmp_path / "m") as folder:
        # These fill the second block of the inode table, and the photo's inode comes after them.
        for number in range(32):
            Path(folder, f"empty{number}").touch()
        photo = write(f"{folder}/a.jpg") + PAGE + 512
        place = place_of(part, metadata) + PAGE * (metadata == "Inode table")
        bad = {"file": photo, "free": 27 * MIB, "metadata": place}
    # With nothing cached, a search runs into the bad metadata itself.
    with mounted(part, folder, "-o", "ro,no_prefetch_block_bitmaps,inode_readahead_blks=0"):
        run("blockdev", "--flushbufs", part)
        for offset in bad.values():
            disk.fail(START + offset, 512)
        disk.clear_log()
        for kind, offset in bad.items():
            answer = at(disk.path, START + offset)
            assert (answer.kind, answer.paths) == (kind, [f"{folder}/a.jpg"] * (kind == "file"))
        assert metadata.lower() in answer.what
        assert disk.failed_reads()
        assert not disk.writes()
        assert Path("/sys/fs/ext4", Path(part).name, "errors_count").read_text() == "0\n"


@pytest.mark.parametrize("offset", [4 * MIB, 32 * MIB - 2 * PAGE])
def test_a_bad_sector_where_blkid_looks_does_not_hide_an_unmounted_ext4(rig, offset):
    disk = rig(32 * MIB, seed=None)
    run(*EXT4, "-O", "^has_journal", disk.path)
    disk.fail(offset, 512)
    assert at(disk.path, offset).kind == "free"


def test_the_start_of_a_larger_ext4_gives_no_answer(ext4, tmp_path):
    run("dd", f"if={ext4}", f"of={tmp_path}/start.img", "bs=1M", "count=16")
    assert at(f"{tmp_path}/start.img", 12 * MIB).kind == "unknown"


def test_the_command_shows_each_layer_and_the_file(plain_loop, tmp_path):
    disk = plain_loop(32 * MIB, 4096, partitions=True)
    part = partition(disk, "label: dos\n3MiB,\n")[1]
    run(*EXT4, part)
    with mounted(part, tmp_path / "m") as folder:
        offset = write(f"{folder}/a.jpg")
        (answer,) = ask(disk.path, (START + offset) // 4096, "--lba")
        text = scrubd("locate", part, offset).stdout
    assert (answer["offset_bytes"], answer["length_bytes"]) == (START + offset, 4096)
    layers = [(one["type"], one["device"], one["offset_bytes"]) for one in answer["layers"]]
    assert layers == [("partition", part, offset), ("ext4", part, offset)]
    assert answer["summary"] == f"{folder}/a.jpg is damaged: restore it from a backup"
    assert f"\n  file        {folder}/a.jpg\n" in text


@pytest.mark.parametrize("is_mounted", [True, False])
def test_any_file_name_is_shown_safely_and_round_trips(ext4, tmp_path, is_mounted):
    with mounted(ext4, tmp_path / "m") as folder:
        names = [b"/" + name for name in NASTY_NAMES]
        offset = write(os.fsencode(folder) + names[0])
        for name in names[1:]:
            os.link(os.fsencode(folder) + names[0], os.fsencode(folder) + name)
        run("sync", "-f", folder)
        if is_mounted:
            names = [os.fsencode(folder) + name for name in names]
            answers, text = ask(ext4, offset), scrubd("locate", ext4, offset).stdout
    if not is_mounted:
        answers, text = ask(ext4, offset), scrubd("locate", ext4, offset).stdout
    assert sorted(map(os.fsencode, answers[0]["paths"])) == sorted(names)
    assert bool(answers[0]["unmounted_paths"]) != is_mounted
    assert all(line.isprintable() for line in text.split("\n"))
    assert all(shown in text for shown in (r"two\nlines", r"\x1b[2Jclear", r"latin \xe9\xff"))


def test_a_name_that_looks_like_a_line_of_debugfs_frames_no_other_file(ext4, tmp_path):
    with mounted(ext4, tmp_path / "m") as folder:
        first = write(f"{folder}/first")
        odd = f"/x\n{os.stat(f'{folder}/first').st_ino}\t"
        os.mkdir(folder + odd)
        second = write(f"{folder}{odd}/second")
    answers = locate(ext4, [Extent(offset, offset + 512) for offset in (first, second)])
    assert sorted(answer.paths for answer in answers) == [["/first"], [f"{odd}/second"]]


def test_a_range_is_split_among_what_it_covers(ext4, tmp_path):
    with mounted(ext4, tmp_path / "m") as folder:
        sizes = {f"{folder}/{n}": (n % 5 + 1) * PAGE for n in range(300)}
        for path, size in sizes.items():
            Path(path).write_bytes(bytes(size))
        run("sync", "-f", folder)
        answers = ask(ext4, 0, "--length", "32MiB")
    found = dict.fromkeys(sizes, 0)
    for answer in (answer for answer in answers if answer["kind"] == "file"):
        found[answer["paths"][0]] += answer["length_bytes"]
    assert found == sizes
    assert sum(answer["length_bytes"] for answer in answers) == 32 * MIB
    assert {answer["kind"] for answer in answers} == {"file", "free", "metadata"}


def test_blocks_that_hold_no_content_of_a_file_do_not_condemn_it(ext4, tmp_path):
    with mounted(ext4, tmp_path / "m") as folder:
        run("fallocate", "-l", "64K", f"{folder}/reserved")
        os.mkdir(f"{folder}/album")
        assert at(ext4, first_byte(f"{folder}/reserved")).kind == "free"
        album = at(ext4, first_byte(f"{folder}/album"))
        assert (album.kind, album.paths) == ("metadata", [f"{folder}/album"])
        offset = write(f"{folder}/gone")
        with open(f"{folder}/gone"):
            os.unlink(f"{folder}/gone")
            assert (at(ext4, offset).kind, at(ext4, offset).paths) == ("unknown", [])


def test_a_file_under_another_mount_is_not_given_that_mounts_path(ext4, tmp_path):
    with mounted(ext4, tmp_path / "m") as folder:
        os.mkdir(f"{folder}/sub dir")
        offset = write(f"{folder}/sub dir/a")
        with mounted(f"{folder}/sub dir", tmp_path / "bound here", "--bind") as bound:
            assert at(ext4, offset).paths == [f"{folder}/sub dir/a"]
            with mounted("none", f"{folder}/sub dir", "--make-private", "-t", "tmpfs"):
                assert at(ext4, offset).paths == [f"{bound}/a"]
        with mounted("none", f"{folder}/sub dir", "-t", "tmpfs"):
            assert at(ext4, offset).to_json("")["unmounted_paths"] == ["/sub dir/a"]


def test_a_mount_that_a_later_one_hides_from_above_gives_no_path(ext4, tmp_path):
    with mounted(ext4, tmp_path / "srv/data") as folder:
        offset = write(f"{folder}/a")
        with mounted("none", tmp_path / "srv", "-t", "tmpfs"):
            assert at(ext4, offset).to_json("")["unmounted_paths"] == ["/a"]


def test_a_file_that_is_being_truncated_is_still_that_file(ext4, tmp_path):
    with mounted(ext4, tmp_path / "m") as folder:
        offset, inode = write(f"{folder}/a"), os.stat(f"{folder}/a").st_ino
    run("debugfs", "-w", "-R", f"set_super_value last_orphan {inode}", ext4)
    assert at(ext4, offset).paths == ["/a"]


def test_folders_too_large_for_one_listing_are_listed_one_by_one(ext4, tmp_path, monkeypatch):
    with mounted(ext4, tmp_path / "m") as folder:
        for name, count in {"a": 40, "b": 40, "c": 40, "huge": 200}.items():
            os.mkdir(f"{folder}/{name}")
            for number in range(count):
                Path(f"{folder}/{name}/{number:0200}").touch()
        offsets = write(f"{folder}/b/photo"), write(f"{folder}/huge/photo")
    monkeypatch.setattr(queries, "_OUTPUT_BYTES_MAX", 4 * PAGE)
    assert [at(ext4, offset).paths for offset in offsets] == [["/b/photo"], ["/huge/photo"]]


def test_the_block_of_multiple_mount_protection_is_metadata(plain_loop):
    disk = plain_loop(32 * MIB).path
    run(*EXT4, "-O", "mmp", disk)
    block = int(re.search(r"MMP block number: +(\d+)", run("dumpe2fs", "-h", disk))[1])
    assert at(disk, block * PAGE).kind == "metadata"


def test_a_journal_that_awaits_replay_gives_no_answer(ext4, tmp_path):
    with mounted(ext4, tmp_path / "m") as folder:
        offset = write(f"{folder}/a")
        run("dd", f"if={ext4}", f"of={tmp_path}/crashed.img", "iflag=direct", "bs=1M")
    answer = at(f"{tmp_path}/crashed.img", offset)
    assert answer.kind == "unknown"
    assert re.match("unless a virtual machine .*, mount it", answer.advice)


@pytest.mark.parametrize(
    ("make", "layer", "advice"),
    [
        (["mkfs.btrfs", "-qK"], "btrfs", "mount it"),
        (["mkswap"], "swap", "no file is lost"),
        (["true"], "device", "lsblk"),
    ],
)
def test_what_cannot_be_seen_into_is_unknown(plain_loop, make, layer, advice):
    disk = plain_loop(300 * MIB)
    run(*make, disk.path)
    answer = at(disk.path, 40 * MIB)
    assert (answer.kind, answer.paths, answer.trail.layers[-1].type) == ("unknown", [], layer)
    assert advice in answer.advice


def test_a_bad_sector_in_the_partition_table_is_metadata(rig):
    disk = rig(32 * MIB, seed=None, partitions=True)
    partition(disk, "label: gpt\n3MiB,\n")
    disk.fail(512, 512)
    for offset in (0, 512, 32 * MIB - 512):
        assert "partition table" in at(disk.path, offset).what
    assert at(disk.path, 2 * MIB).kind == "free"


@pytest.mark.parametrize("bad", [0, 4 * MIB], ids=["first", "logical"])
def test_an_unreadable_sector_of_an_mbr_is_metadata_and_no_gap_is_called_free(rig, bad):
    disk = rig(32 * MIB, sector_bytes=4096, seed=None, partitions=True)
    partition(disk, "label: dos\n1MiB,2MiB\n4MiB,,E\n6MiB,8MiB\n")
    disk.fail(bad, 4096)
    assert [one.kind for one in locate(disk.path, [Extent(bad, bad + 4096)])] == ["metadata"]
    assert at(disk.path, 20 * MIB).kind == "unknown"


def test_a_search_that_runs_out_of_time_says_so(ext4):
    (answer,) = ask(ext4, "20MiB", "--time-limit", "0.001ms")
    assert answer["kind"] == "unknown"
    assert "--time-limit" in answer["advice"]


def test_an_offset_past_the_end_is_refused(ext4):
    done = scrubd("locate", ext4, "32MiB")
    assert (done.returncode, done.stdout) == (2, "")
    assert "past the end" in done.stderr


def test_every_disk_of_a_btrfs_counts_as_read(plain_loop, tmp_path):
    disks = [plain_loop(128 * MIB).path for _ in range(2)]
    run("mkfs.btrfs", "-qK", *disks)
    with mounted(disks[0], tmp_path / "m", "-o", f"device={disks[1]}"):
        assert disks_read(disks[0], [Extent(0, 512)]) == set(disks)
