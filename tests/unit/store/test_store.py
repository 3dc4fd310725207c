"""The state file gives back exactly what was saved, or says that it is damaged."""

import contextlib
import dataclasses
import random
import sqlite3
from pathlib import Path

import pytest

from scrubd.config.settings import Policy
from scrubd.core.codec import decode, encode
from scrubd.core.errors import ScrubdError
from scrubd.core.findings import Finding
from scrubd.core.ranges import Extent
from scrubd.core.reads import Geometry
from scrubd.core.sites import DamageSite
from scrubd.policy.memory import Memory
from scrubd.store import rows as schema
from scrubd.store.database import HISTORY_MAX, DamagedError, EmptyError, Store, StoreError
from scrubd.store.folder import locked_folder
from scrubd.store.records import DiskChange, DiskRecord, HistoryEntry, Stored
from tests.conftest import SOAK


def record_of(disk_id, step=7):
    record = DiskRecord(disk_id, Memory.new(Geometry(1 << 40, 512, 4096), Policy(), 1000.0))
    record.memory.agenda.passes.step = step
    return record


def finding_at(offset):
    path = "/home/a\udcff\n'; DROP TABLE documents; --"
    where = (DamageSite(Extent(0, 512), "file", (), "unreadable", path, paths=(path,)),)
    return Finding(Extent(offset, offset + 4096), True, "unreadable", "read", 5.5, False, where)


def change_of(disk_id, offsets=(4096, 1 << 39), step=7, history=()):
    findings = tuple(map(finding_at, offsets))
    return DiskChange(disk_id, encode(record_of(disk_id, step)), {"shown": True}, findings, history)


def execute(store, script):
    with contextlib.closing(sqlite3.connect(store.path)) as db:
        db.executescript(script)


@pytest.fixture
def store(tmp_path):
    store = Store(str(tmp_path))
    history = (HistoryEntry("pass", 1.0, {"complete": True}),)
    store.save([change_of(name, history=history) for name in "abc"], {"clock": {"now_s": 1.5}})
    return store


def test_what_is_saved_comes_back(store):
    stored = store.load(check=True)
    assert [disk.record for disk in stored.disks] == [record_of(name) for name in "abc"]
    assert stored.disks[0].findings == [finding_at(4096), finding_at(1 << 39)]
    assert stored.meta == {"clock": {"now_s": 1.5}}
    assert store.history("a", "pass") == [HistoryEntry("pass", 1.0, {"complete": True})]
    assert Path(store.path).stat().st_mode & 0o777 == 0o600


def test_a_save_of_progress_alone_keeps_the_findings_and_the_other_disks(store):
    store.save([change_of("a", step=8), change_of("new", ())], {})
    disks = store.load().disks
    assert [disk.record.memory.agenda.passes.step for disk in disks] == [8, 7, 7, 7]
    assert [len(disk.findings) for disk in disks] == [2, 2, 2, 0]


def test_a_save_that_fails_halfway_stores_nothing(store):
    before = store.load()
    with pytest.raises(TypeError):
        store.save([change_of("a", (), step=9), DiskChange("b", {"no": {"json"}}, {})], {})
    assert store.load() == before


def test_history_keeps_the_newest_entries_once_each(store):
    entries = tuple(HistoryEntry("smart", float(n), {}) for n in range(HISTORY_MAX + 5))
    store.save([change_of("a", history=entries)], {})
    store.save([change_of("a", history=entries[-3:])], {})
    assert store.history("a", "smart") == list(entries[5:])
    assert store.history("a", "smart", last=2) == list(entries[-2:])
    assert len(store.history("a", "pass")) == 1
    reports = tuple(HistoryEntry("smartctl", float(n), {}) for n in range(3))
    store.save([change_of("a", history=reports)], {})
    assert store.history("a", "smartctl") == [reports[-1]]


@pytest.mark.parametrize("name", ["plain", "a b?mode=ro#%41", "\udcff"])
def test_reading_makes_no_file_and_any_folder_name_will_do(tmp_path, name):
    (tmp_path / name).mkdir()
    store = Store(str(tmp_path / name))
    assert (store.load(check=True), store.history("a", "pass")) == (Stored(), [])
    assert not store.exists()
    store.save([change_of("a")], {})
    assert [path.name for path in (tmp_path / name).iterdir()] == ["state.db"]


def test_changes_alone_are_not_saved_to_a_state_that_is_gone(store):
    Path(store.path).unlink()
    with pytest.raises(EmptyError):
        store.save([change_of("a")], {}, create=False)
    assert store.load(check=True) == Stored()


def test_a_newer_format_is_refused_untouched(store):
    execute(store, f"PRAGMA user_version = {schema.VERSION + 1}")
    before = Path(store.path).read_bytes()
    for use in (store.load, lambda: store.save([], {}), lambda: store.history("a", "pass")):
        with pytest.raises(StoreError, match="from a newer scrubd") as caught:
            use()
        assert not isinstance(caught.value, DamagedError)
    assert Path(store.path).read_bytes() == before


@pytest.mark.parametrize(
    ("script", "intact"),
    [
        ("UPDATE documents SET json = replace(json, 'p\":7', 'p\":9') WHERE name = 'b'", "ac"),
        ("DELETE FROM items WHERE row = 1", "bc"),
        ("UPDATE items SET json = replace(json, '[4096,', '[4095,') WHERE name = 'b'", "ac"),
        ("UPDATE documents SET name = 'z' WHERE name = 'a'", "bc"),
        ("UPDATE documents SET json = x'ff00' WHERE name = 'clock'", "abc"),
        ("DELETE FROM documents WHERE kind = 'findings' AND name = 'c'", "ab"),
        ("DELETE FROM documents WHERE kind = 'disk' AND name = 'c'", "ab"),
        ("DROP TABLE documents", ""),
        ("PRAGMA application_id = 7; PRAGMA user_version = 99", "abc"),
        ("PRAGMA user_version = 0", "abc"),
    ],
)
def test_damage_that_sqlite_does_not_see_is_noticed_and_the_rest_kept(store, script, intact):
    before = store.load().disks
    execute(store, script)
    with pytest.raises(DamagedError):
        store.load(check=True)
    assert store.salvage().disks == [disk for disk in before if disk.record.id in intact]


def spoil(content, dice):
    spoilt, at = bytearray(content), dice.randrange(len(content))
    way = dice.choice(["cut", "page", "header", "bit", "bit", "bit", "bytes"])
    if way == "cut":
        del spoilt[at + 100 :]
    elif way == "page":
        at -= at % 512
        spoilt[at : at + 512] = dice.choice([bytes(512), dice.randbytes(512)])
    elif way == "header":
        spoilt[at - at % 4096 + dice.randrange(110)] = dice.randrange(256)
    elif way == "bit":
        while not content[at]:  # most of a small file is unused
            at = dice.randrange(len(content))
        spoilt[at] ^= 1
    else:
        spoilt[at : at + 20] = dice.randbytes(20)
    return spoilt


def test_a_spoilt_file_never_gives_anything_that_was_not_saved(store):
    path, saved, history = Path(store.path), store.load(), store.history("a", "pass")
    content, noticed = path.read_bytes(), 0
    for seed in range(rounds := 20_000 if SOAK else 300):
        path.write_bytes(spoil(content, random.Random(seed)))
        try:
            assert store.load(check=True) == saved, seed
            assert store.history("a", "pass") in (history, []), seed
        except StoreError as error:
            noticed += 1
            assert error.one_line().isprintable(), seed
            assert isinstance(error, DamagedError) or "newer" in error.message, seed
            assert all(disk in saved.disks for disk in store.salvage().disks), seed
    assert noticed > rounds / 4
    print(f"{rounds} spoilt files: {noticed} refused, the rest read back as saved")


def places_in(document):
    if isinstance(document, dict | list):
        for key in document if isinstance(document, dict) else range(len(document)):
            yield document, key
            yield from places_in(document[key])


@pytest.mark.parametrize("value", [None, True, -1, 0.5, "text", [], [[]], [1, 2], {}, {"a": []}])
def test_a_record_of_another_shape_is_refused_or_taken_as_it_is(value):
    document = encode(record_of("a"))
    for parent, key in list(places_in(document)):
        right, parent[key] = parent[key], value
        with contextlib.suppress(ValueError, TypeError):
            taken = encode(decode(DiskRecord, document))
            assert taken == document or isinstance(value, dict)  # whose fields all have defaults
        parent[key] = right


@pytest.mark.parametrize("record", [[], "text", {}, {"id": "a", "memory": 5}])
def test_a_stored_record_of_another_shape_is_damage(store, record):
    store.save([DiskChange("b", record, {})], {})
    with pytest.raises(DamagedError, match="the entry of b"):
        store.load()


def test_a_field_that_an_older_version_lacked_gets_its_default():
    document = encode(dataclasses.replace(record_of("a"), forgotten=True))
    del document["forgotten"]
    assert decode(DiskRecord, document) == record_of("a")


def test_setting_aside_overwrites_no_earlier_file(store, tmp_path):
    for content in (b"one", b"two", b"three"):
        Path(store.path).write_bytes(content)
        Path(f"{store.path}-journal").write_bytes(content + b" journal")
        aside = store.set_aside()
        assert Path(aside).read_bytes() == content
        assert Path(f"{aside}-journal").read_bytes() == content + b" journal"
    assert len(list(tmp_path.iterdir())) == 6
    assert not store.exists()


def test_a_folder_has_one_writer_at_a_time(tmp_path):
    folder = str(tmp_path / "new/state")
    with locked_folder(folder), pytest.raises(ScrubdError, match="another scrubd"):
        locked_folder(folder).__enter__()
    with locked_folder(folder):
        assert Path(folder).stat().st_mode & 0o777 == 0o700


def rows_of(store):
    with contextlib.closing(sqlite3.connect(store.path)) as db:
        return set(db.execute("SELECT row, json FROM items WHERE name = 'a'"))


def test_a_save_writes_only_the_findings_that_have_changed(store):
    change = change_of("a", range(0, 2000 * 8192, 8192))
    store.save([change], {})
    before = rows_of(store)
    change.findings = (finding_at(1 << 30), *change.findings[1:])
    store.save([change], {})
    assert len(rows_of(store) ^ before) == 2
    assert store.load().disks[0].findings == [*change.findings[1:], change.findings[0]]


def test_a_save_after_one_that_failed_halfway_is_whole(store):
    change = change_of("a", (0, 8192))
    with pytest.raises(TypeError):
        store.save([change, DiskChange("b", {"no": {"json"}}, {})], {})
    store.save([change], {})
    assert store.load().disks[0].findings == list(change.findings)
