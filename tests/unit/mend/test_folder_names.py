"""The blocks of a folder, and which name of a backup a file gets."""

import os
import random
import uuid

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scrubd.core.ranges import Extent
from scrubd.mend.folders.ext_blocks import BlockForm, DirEntry, entries_in, name_hash
from scrubd.mend.folders.ext_folder import DamagedFolder
from scrubd.mend.folders.matching import PathItem, copy_of_folder, match, may_be_renamed
from tests.rigs.filesystems import run

BLOCK = 4096
SEED = uuid.UUID("de5d4ab0-f31a-458d-a2d0-2567782711ca")
THEN_NS = 1_500_000_000_123_456_789


@pytest.mark.parametrize("name", ["a", "abcd", "Kraków.jpg", "x" * 32, "é" * 40 + ".jpeg"])
@pytest.mark.parametrize(("version", "is_signed"), [(1, True), (4, False)])
def test_a_name_has_the_hash_that_debugfs_gives(name, version, is_signed):
    said = run("debugfs", "-R", f"dx_hash -h {version} -s {SEED} {name}")

    assert f" is {name_hash(name.encode(), SEED.bytes, is_signed=is_signed):#x} " in said


@given(st.sets(st.integers(0, 7)), st.randoms(use_true_random=True))
def test_the_entries_in_the_sound_sectors_are_found_and_no_others(lost, draw):
    entries = [DirEntry(20 + n, b"%d" % n + b"x" * draw.randrange(20), 1) for n in range(120)]
    block, sound, at = bytearray(BlockForm(BLOCK, 1).leaf(entries)), [], 0
    for sector in lost:
        block[sector * 512 : sector * 512 + 512] = bytes(512)
    for entry in entries:
        sound += [entry] * lost.isdisjoint({at // 512, (at + 7 + len(entry.name)) // 512})
        at += entry.size_bytes

    assert [entry for entry, _ in entries_in(bytes(block))] == sound


@settings(max_examples=min(settings().max_examples, 200))  # more would outlast the time limit
@given(st.sets(st.integers(0, 6), min_size=1), st.booleans())
def test_every_name_of_a_hashed_folder_can_be_looked_up_afterwards(lost, is_known):
    form, dots = BlockForm(1024, 7), [DirEntry(12, b".", 2), DirEntry(2, b"..", 2)]

    def hash_of(name):
        return name_hash(name, SEED.bytes, is_signed=True)

    entries = [DirEntry(20 + n, b"IMG_%04d.jpg" % n, 1) for n in range(180)]
    entries.sort(key=lambda entry: hash_of(entry.name))
    leaves = {n + 1: entries[30 * n : 30 * n + 30] for n in range(6)}
    index = [(hash_of(leaf[0].name), number) for number, leaf in leaves.items()]
    blocks = [form.root(dots, index), *map(form.leaf, leaves.values())]
    damaged = [bytes(1024) if number in lost else block for number, block in enumerate(blocks)]
    folder = DamagedFolder(form, damaged, lost, hash_of)
    orphans = [entry for number in lost - {0} for entry in leaves[number]]

    assert folder.fill(orphans * is_known) == []
    assert is_known or all(folder.add_nameless(entry.inode, 1) for entry in orphans)

    after = dict(enumerate(damaged)) | folder.new_blocks(12, 2, 2)
    rows = form.index_in(after[0], is_root=True)
    assert sorted(number for _, number in rows) == list(leaves)
    found = [(entry, n) for n in leaves for entry, _ in entries_in(after[n])]
    assert sorted(entry.inode for entry, _ in found) == list(range(20, 200))
    for entry, number in found:
        assert max(row for row in rows if row[0] <= hash_of(entry.name))[1] == number


class Orphan(PathItem):
    lost = Extent(0, 0)

    def read(self, extent):
        return None if extent.overlaps(self.lost) else super().read(extent)


def blocks(*seeds):
    return b"".join(random.Random(seed).randbytes(BLOCK) for seed in seeds)


@pytest.fixture
def names(tmp_path):
    """Give the name that each orphan gets. A file is its bytes, and then how much newer it is."""

    def write(path, data, later_s=0):
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(data)
        os.utime(path, ns=(0, THEN_NS + later_s * 10**9))
        return os.fsencode(path)

    def find(orphans, copies, damaged=()):
        items = {Orphan(write(tmp_path / "o" / n, *file)): n for n, file in orphans.items()}
        for item in (item for item, name in items.items() if name in damaged):
            item.lost = Extent(BLOCK, 2 * BLOCK)
        backup = {n.encode(): PathItem(write(tmp_path / "b" / n, *f)) for n, f in copies.items()}
        return {items[item]: name.decode() for name, item in match(list(items), backup).items()}

    return find


def test_files_of_one_size_and_time_are_told_apart_by_any_byte(names):
    a, b = (blocks(1, 2, 3),), (blocks(1, 2, 3)[:-1] + b"!",)

    assert names({"1": b, "2": a}, {"a": a, "b": b}) == {"1": "b", "2": "a"}


def test_true_twins_each_get_a_name(names):
    twin = (blocks(1, 2),)

    found = names({"1": twin, "2": twin, "3": twin}, {"a": twin, "b": twin}, damaged="1")

    assert found == {"2": "a", "3": "b"}


@pytest.mark.parametrize(
    ("copies", "damaged", "found"),
    [("ab", "12", {}), ("a", "12", {}), ("ab", "1", {"1": "a", "2": "b"})],
)
def test_twins_that_differ_only_where_they_are_lost_are_not_guessed(names, copies, damaged, found):
    files = {"a": (blocks(1, 2, 3),), "b": (blocks(1, 9, 3),)}

    orphans = {"1": files["a"], "2": files["b"]}

    assert names(orphans, {name: files[name] for name in copies}, damaged) == found


def test_a_backup_without_times_serves_and_an_edited_file_keeps_its_name(names):
    orphans = {"1": (blocks(1, 2),), "2": (blocks(3, 4, 5, 6), 500), "3": (blocks(7, 8),)}
    copies = {"a": (blocks(1, 2), 99), "b": (blocks(3, 4, 5), 99), "gone": (blocks(0, 9), 99)}

    assert names(orphans, copies) == {"1": "a", "2": "b"}


def test_a_name_is_in_doubt_only_if_its_file_and_its_folder_have_both_changed(tmp_path):
    copy, orphan, folder = (PathItem(os.fsencode(tmp_path)) for _ in range(3))

    assert not may_be_renamed(orphan, copy, folder.modified_ns + 10**10, folder)
    orphan.changed_ns += 10**10
    assert not may_be_renamed(orphan, copy, folder.modified_ns, folder)
    assert may_be_renamed(orphan, copy, folder.modified_ns + 10**10, folder)


@pytest.mark.parametrize("place", ["", "2020", "photos/2020", "daily.0/srv/photos/2020"])
def test_a_folders_copy_is_found_wherever_the_backup_begins(tmp_path, place):
    for folder, size_bytes in ((place, 123), ("films/2020", 5)):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        (tmp_path / folder / "a").write_bytes(bytes(size_bytes))
    orphan = PathItem(os.fsencode(tmp_path / place / "a"))

    found = copy_of_folder(str(tmp_path), "/photos/2020", [], [orphan])

    assert found.path == os.fsencode(tmp_path / place)
