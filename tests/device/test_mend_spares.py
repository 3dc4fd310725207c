"""What `scrubd-mend` must leave alone: its owner's edits, and what a better way can bring back."""

import os

import pytest

from scrubd.mend.backup import from_tree
from tests.conftest import soak_only
from tests.rigs.albums import album_fixture  # noqa: F401
from tests.rigs.filesystems import run
from tests.rigs.parity import overwrite
from tests.rigs.photo_disk import PhotoDisk
from tests.rigs.protected import BLOCK, MIB, lone_disk_fixture, noise  # noqa: F401


def said(done):
    return " ".join((done.stdout + done.stderr).split())


def test_an_edit_while_other_files_are_compared_is_not_undone(rig, tmp_path, monkeypatch):
    host = PhotoDisk(rig(16 * MIB, seed=None), tmp_path, 3, blocks=512, policy={"signatures": "on"})
    host.verify()
    first, _, last = sorted(host.starts, key=host.starts.get)
    for name in (first, last):
        host.disk.corrupt(host.starts[name] + MIB)
    assert host.verify().returncode == 3
    judge_backup, edits = from_tree.judge_backup, [b"an edit"]

    def edit_once(evidence):
        if edits:
            overwrite(host.point / last, MIB, edits.pop())
        return judge_backup(evidence)

    monkeypatch.setattr(from_tree, "judge_backup", edit_once)
    with host.mounted():
        host.plan("--from", host.tree, "--yes")
        assert (host.point / last).read_bytes()[MIB:][:7] == b"an edit"
        assert (host.point / first).read_bytes() == host.photos[first]


def test_a_folder_that_parity_has_whole_is_not_made_from_an_old_backup(lone_disk, daemon, tmp_path):
    files = {f"photos/{n}.jpg": noise(n, 2000) for n in range(6)}
    lone = lone_disk("ext4", files, 16 * MIB)
    lone.mount()
    run("rsync", "-a", "--exclude=5.jpg", f"{lone.top}/", tmp_path / "tree")
    lone.unmount()
    lone.protect(daemon, mounted=False)
    whole = lone.contents()
    lone.lose(BLOCK * int(run("debugfs", "-R", "bmap /photos 0", lone.disk.path)))
    lone.verify()

    assert lone.mends("--from", tmp_path / "tree")[0] == 0
    assert lone.contents() == whole


def test_no_check_is_advised_while_it_would_wipe_a_block_of_inodes(album):
    disk = album()
    disk.add_photos("photos", 60)
    disk.add_photos("others", 60)
    disk.back_up()
    disk.put_away()
    words = run("debugfs", "-R", "imap /others/IMG_0030.jpg", disk.disk.path).split()
    inodes = int(words[-3].rstrip(",")) * BLOCK + int(words[-1], 16) // 512 * 512
    disk.damage(folder := disk.block_of("photos") + 512, inodes)

    done = disk.run(f"scrubd-mend {disk.disk.path} --zero --lose-data --at {folder}")
    again = disk.follow(done)
    assert "e2fsck -fy" not in said(done) + said(again)
    disk.follow(disk.follow(again))

    kept = disk.checked_contents()
    assert len(disk.truth.items() - kept.items()) == 2  # whose inodes were in the lost sector


@soak_only
@pytest.mark.parametrize("fault", ["ln /photos/IMG_0001.jpg /cover.jpg", "ssv state 0"])
def test_no_block_is_made_by_counts_that_may_be_wrong(album, fault):
    """A name that has a link too few would be dropped, although it reads."""
    disk = album()
    disk.add_photos("photos", 30)
    disk.put_away()
    run("debugfs", "-wR", fault, disk.disk.path)
    disk.damage(disk.block_of("photos") + 2048)

    done = disk.run(f"scrubd-mend {disk.disk.path}")

    assert (done.returncode, disk.written()) == (3, [])


@soak_only
def test_a_file_does_not_get_a_name_that_was_deleted(album):
    """Before Linux 5.13 a deleted name stayed in its block, as debugfs leaves it."""
    disk = album()
    disk.add_photos("photos", 60)
    disk.unmount()
    new, old = "/photos/IMG_0030.jpg", "/photos/IMG_0050.jpg"  # which begins the third sector
    for step in (f"rm {new}", f"ln {old} {new}", f"unlink {old}"):
        run("debugfs", "-wR", step, disk.disk.path)
    disk.remount()
    disk.back_up()
    os.utime(disk.mount / "photos", (1e9, 1e9))
    disk.put_away()
    disk.damage(disk.block_of("photos") + 512)

    assert disk.restore().returncode == 0

    disk.assert_whole()


@soak_only
def test_zeros_in_a_file_are_not_taken_for_a_folder_that_once_lay_there(album):
    disk = album()
    disk.add_photos("photos", 3)
    (disk.mount / "old").mkdir()
    disk.back_up()
    disk.unmount()
    block = disk.block_of("old")
    disk.remount()
    os.listdir(disk.mount / "old")
    disk.damage(block, length=BLOCK)
    disk.run(f"scrubd-mend {disk.disk.path}")  # which saves the folder's names
    (disk.mount / "old").rmdir()
    disk.unmount()
    run("debugfs", "-wR", f"write {__file__} /new", disk.disk.path)
    assert block in [disk.block_of("new", number) for number in range(2)]
    disk.remount()
    disk.add_photos("old", 1)
    disk.back_up()
    (disk.backup / "new").unlink()
    disk.run(f"scrubd verify {disk.disk.path}")
    disk.damage(block, length=BLOCK)
    disk.run(f"scrubd-mend {disk.disk.path} --zero --lose-data")

    assert (disk.restore().returncode, disk.open_findings()) == (3, ["corrupt"])


@soak_only
def test_zeros_wait_for_what_parity_can_prove_only_until_a_write(lone_disk, daemon):
    lone = lone_disk("ext4", {"photos/a": noise(0, 2000)}, 16 * MIB).protect(daemon, mounted=False)
    whole = lone.contents()
    lone.lose(BLOCK * int(run("debugfs", "-R", "bmap /photos 0", lone.disk.path)))
    lone.lose(15 * MIB)
    lone.verify()
    lone.disk.clear_log()

    for flags in (["--zero"], ["--zero", "--lose-data"]):
        code, results = lone.mends(*flags)
        assert (code, results[15 * MIB]["command"]) == (1, f"scrubd-mend {lone.disk.path}")
    assert (lone.written(), lone.mends()[0]) == ([], 0)
    assert lone.contents() == whole


@pytest.mark.parametrize("kind", ["ext4", pytest.param("xfs", marks=soak_only)])
def test_the_backup_of_one_folder_does_not_draw_its_files_into_another(album, kind):
    disk = album(kind)
    disk.add_photos("drafts", 30, 700, "draft {:04}.txt")
    disk.add_photos("photos", 30)
    disk.back_up()
    disk.backup /= "photos"
    disk.put_away()
    disk.damage(disk.block_of("drafts") + 2048, disk.block_of("photos"))

    done = disk.restore()
    for _ in range(4 * (kind == "xfs")):  # give both up, run the check, and move the files back
        done = disk.follow(done)

    assert disk.checked_contents() == disk.truth


@soak_only
def test_the_top_folder_does_not_take_the_files_of_a_damaged_one_below_it(album):
    disk = album()
    disk.add_photos("photos", 30)
    disk.back_up()
    disk.put_away()
    disk.damage(disk.block_of(""), disk.block_of("photos"), length=BLOCK)

    disk.restore()

    disk.assert_whole()
