"""Which file of a backup's folder is taken for a damaged file's copy."""

import os

import pytest

from scrubd.mend.backup.tree import BackupTree, Namesakes

ON_DISK = [
    *("/notes", "/todo", "/photos", "/old"),
    *("/photos/2019", "/photos/2020"),
    *("/photos/2019/a.jpg", "/photos/2019/beach.jpg"),
    *("/photos/2020/a.jpg", "/photos/2020/snow.jpg"),
    *("/old/notes", "/old/letter", "/old/photos"),
    "/old/photos/2019",
    "/old/photos/2019/a.jpg",
]
PHOTO = "/photos/2019/a.jpg"


def found(tmp_path, files, *inner, top="tree", point=None, links=()):
    for name in (*files, *dict(links)):
        (tmp_path / top / name).parent.mkdir(parents=True, exist_ok=True)
    for name in files:
        (tmp_path / top / name).touch()
    for name, target in links:
        (tmp_path / top / name).symlink_to(target)
    tree = BackupTree(str(tmp_path / top), os.devnull)
    others = Namesakes([*ON_DISK, *set(inner) - set(ON_DISK)], set(map(os.path.basename, inner)))
    copies = tree.copies_of([point + path for path in inner] if point else [], list(inner), others)
    return [os.path.relpath(path, tree.path) for path in copies.paths]


@pytest.mark.parametrize("point", ["/srv/data", None], ids=["mounted", "unmounted"])
@pytest.mark.parametrize(
    "start", ["photos/", "", "data/photos/", "srv/data/photos/", "daily.0/host/mnt/x/photos/"]
)
def test_the_tree_may_mirror_the_top_a_folder_or_a_longer_path(tmp_path, start, point):
    files = [f"{start}{name}" for name in ("2019/a.jpg", "2019/beach.jpg", "2020/a.jpg")]
    assert found(tmp_path, files, PHOTO, point=point) == [files[0]]


def test_a_folder_of_one_year_is_known_by_its_name_or_its_other_files(tmp_path):
    assert found(tmp_path, ["a.jpg", "beach.jpg"], PHOTO, top="2019") == ["a.jpg"]
    assert found(tmp_path, ["a.jpg", "beach.jpg"], PHOTO, top="stick") == ["a.jpg"]
    assert found(tmp_path, ["a.jpg", "snow.jpg"], PHOTO, top="other") == []
    assert found(tmp_path, ["a.jpg"], PHOTO, top="2020") == []
    assert found(tmp_path, ["a.jpg"], PHOTO, top="unknown") == []


@pytest.mark.parametrize(
    ("inner", "files"),
    [
        (PHOTO, ["photos/2020/a.jpg", "a.jpg", "2019/a.jpg"]),
        (PHOTO, ["old/photos/2019/a.jpg"]),
        (PHOTO, ["photos/2019/beach.jpg", "deleted/photos/2019/a.jpg"]),
        ("/notes", ["old/notes", "old/letter"]),
        ("/notes", ["todo", "elsewhere/notes"]),
        ("/notes", ["notes", "letter"]),  # the tree mirrors /old
        ("/old/notes", ["notes", "todo"]),
    ],
)
def test_another_file_of_the_same_name_is_never_taken(tmp_path, inner, files):
    assert found(tmp_path, files, inner) == []


def test_a_namesake_that_has_its_own_copy_lays_no_claim_to_this_one(tmp_path):
    files = ["notes", "letter", "old/notes"]  # the letter has been moved since
    assert found(tmp_path, files, "/notes") == ["notes"]


def test_a_file_at_the_top_is_found_deeper_by_its_neighbours(tmp_path):
    assert found(tmp_path, ["srv/data/notes", "srv/data/todo"], "/notes") == ["srv/data/notes"]


def test_any_name_of_a_hard_link_will_do_however_odd(tmp_path):
    odd = os.fsdecode(b"/-new\nline \xff*/$(x) 'y'")
    assert found(tmp_path, [odd[1:]], "/todo", odd) == [odd[1:]]


def test_links_are_followed_but_not_to_another_file(tmp_path):
    files = ["store/2019/a.jpg", "store/2019/beach.jpg"]
    assert found(tmp_path, files, PHOTO, links=[("photos", "store")]) == [PHOTO[1:]]
    for top, target in (("one", "beach.jpg"), ("two", "../2020/a.jpg"), ("loop", "a.jpg")):
        files = ["photos/2019/beach.jpg", "photos/2020/a.jpg"]
        assert found(tmp_path, files, PHOTO, top=top, links=[(PHOTO[1:], target)]) == []


def test_each_snapshot_gives_a_copy(tmp_path):
    files = [f"daily.{day}{PHOTO}" for day in range(3)]
    assert sorted(found(tmp_path, files, PHOTO)) == files
