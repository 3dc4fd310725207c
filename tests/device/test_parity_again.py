"""`scrubd parity make` where an earlier file may be the only cure."""

import os
import re

import pytest

from scrubd.core.units import KIB, MIB
from scrubd.store.parity_links import parity_of
from tests.conftest import SOAK
from tests.rigs.filesystems import first_byte, run
from tests.rigs.parity import Shelf, config_in, noise, overwrite, parity


@pytest.fixture
def shelf(rig, tmp_path):
    return Shelf(rig(16 * MIB, seed=None), tmp_path)


def write_plainly(folder):
    (folder / "new").write_bytes(noise(30_000, seed=7))
    overwrite(folder / "table", 8192, b"edited")
    (folder / "note").unlink()


def assert_refused(shelf, *words, naming):
    before = shelf.file.read_bytes()
    refused = shelf.make(*words)
    assert (refused.code, shelf.file.read_bytes() == before) == (1, True)
    assert naming in refused.err
    assert "--accept-changes" in refused.err


@pytest.mark.parametrize("size", ["1MiB", "0.1%"])
def test_rot_keeps_the_old_file_whatever_the_new_size(shelf, size):
    shelf.disk.corrupt(shelf.starts["photo"] + 100 * KIB)
    assert_refused(shelf, "--size", size, naming="/photo")
    checked = shelf.check()
    assert "parity make /dev" not in checked.out
    assert "--undo-changes --file /photo" in checked.out
    assert shelf.make("--size", size, "--accept-changes").code == 0
    assert shelf.check().code == 0


@pytest.mark.parametrize("name", ["photo", "tiny", "table"])
def test_rot_beside_new_writes_keeps_the_old_file(shelf, name):
    with shelf.mounted() as folder:
        (folder / "new").write_bytes(noise(30_000, seed=7))
    rot = bytes(40 * KIB) if name == "table" else noise(4096, seed=3)  # all but the photo wholly
    overwrite(shelf.disk.path, shelf.starts[name], rot)
    assert_refused(shelf, naming=f"/{name}")
    # Old bytes would ruin a file that a defragmenter has put there.
    assert ("--undo-changes" in shelf.check().out) == (name == "photo")


def test_rot_in_the_metadata_of_an_unused_disk_keeps_the_old_file(shelf):
    block = re.search(
        r"located at block (\d+)", run("debugfs", "-R", "imap photo", shelf.disk.path)
    )
    shelf.disk.corrupt(int(block[1]) * 4096 + 4000)
    assert_refused(shelf, naming="inode table")


def test_rot_in_free_space_costs_nothing(shelf):
    shelf.disk.corrupt(15 * MIB)
    assert shelf.make().code == 0


@pytest.mark.parametrize("size", ["1MiB", "0.1%"])
def test_plain_writes_need_no_fuss_and_one_read(shelf, size):
    shelf.make("--size", size)
    with shelf.mounted() as folder:
        write_plainly(folder)
        (folder / "film").write_bytes(noise(MIB, seed=8))
    assert f"scrubd parity make {shelf.disk.path}" in shelf.check().out
    shelf.disk.clear_log()
    made = shelf.make()
    assert (made.code, made.err) == (0, "")
    assert (
        sum(read.offset <= 15 * MIB < read.offset + read.length for read in shelf.disk.reads()) == 1
    )
    assert shelf.check().code == 0


def test_on_a_mounted_disk_writes_pass_and_rot_in_a_fresh_file_does_not(shelf):
    with shelf.mounted() as folder:
        (folder / "cached").write_bytes(noise(50_000, seed=9))
        assert shelf.make().code == 0
        write_plainly(folder)
        assert shelf.make().code == 0
        shelf.disk.corrupt(first_byte(folder / "cached") + 8192)
        assert_refused(shelf, naming="/cached")
        assert "--file /cached" in shelf.check().out  # its name once it is unmounted


def test_another_name_leaves_the_advice_with_the_file_that_can_cure(shelf, tmp_path):
    def advised():
        return parity_of(str(tmp_path / "state"), shelf.disk_id)

    second, third = tmp_path / "second", tmp_path / "third"
    assert (shelf.make("-o", second).code, advised()) == (0, str(second))
    shelf.disk.corrupt(shelf.starts["photo"] + 100 * KIB)
    for _ in range(2):
        made = shelf.make("-o", third)
        assert (made.code, advised()) == (0, str(second))
        assert f"keep {second}" in made.err
    parity(shelf.config, "check", shelf.disk.path, third)
    assert advised() == str(second)


@pytest.mark.parametrize("harm", ["signatures", "truncated", *["header", "parity"] * SOAK])
def test_a_damaged_file_that_may_still_cure_is_kept(shelf, harm):
    size_bytes = shelf.file.stat().st_size
    shelf.disk.corrupt(shelf.starts["photo"] + 100 * KIB)
    if harm == "truncated":
        os.truncate(shelf.file, size_bytes - 5000)
    else:
        overwrite(
            shelf.file, {"header": 100, "signatures": 5000}.get(harm, size_bytes - 5000), b"harm"
        )
    assert_refused(shelf, naming={"truncated": "truncate", "signatures": harm}.get(harm, "/photo"))


def test_a_damaged_file_of_a_sound_disk_is_replaced(shelf):
    for offsets in ([5000], [100, shelf.file.stat().st_size - 100]):
        for offset in offsets:
            overwrite(shelf.file, offset, b"harm")
        assert (shelf.make().code, shelf.check().code) == (0, 0)


@pytest.mark.parametrize(
    ("size_bytes", "changed", "cause"),
    [(2 * MIB, False, None), (2 * MIB, True, "no write"), (MIB - 4096, False, "smaller")],
)
def test_a_disk_of_another_size_is_compared_as_far_as_it_goes(tmp_path, size_bytes, changed, cause):
    (image := tmp_path / "disk.img").write_bytes(noise(MIB))
    words = (config_in(tmp_path), "make", image, "-o", tmp_path / "disk.parity")
    parity(*words)
    os.truncate(image, size_bytes)
    if changed:
        overwrite(image, 5000, b"rot")
    assert "100%" not in parity(words[0], "check", image, words[-1]).out
    made = parity(*words)
    assert made.code == (1 if cause else 0)
    assert (cause or "") in made.err
