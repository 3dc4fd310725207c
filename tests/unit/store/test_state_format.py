"""Every state that a released scrubd wrote must open with nothing lost.

The fixtures never change. If one fails here, restore the field or add a step to `store/rows.py`.
"""

import contextlib
import json
import shutil
import sqlite3

import pytest

from scrubd.advice.sites import site_json
from scrubd.core.codec import decode, encode
from scrubd.daemon.notify.backlog import Batch
from scrubd.disk.clock import ClockMark
from scrubd.store import rows as schema
from scrubd.store.database import Store
from scrubd.store.records import DiskChange
from tests.rigs.needs import REPOSITORY

FIXTURES = REPOSITORY / "tests/fixtures"
DAMAGED, FORGOTTEN = "wwn-0x5000000000000a01", "wwn-0x5000000000000b02"
# `retry` has no use any more. For the flags, see test_stored_sitting.py.
RETIRED = {"retry", "hurry", "start_anew", "verifying", "pause_lifted", "wake_s"}


@pytest.fixture(params=range(1, schema.VERSION + 1))
def store(tmp_path, request):
    shutil.copyfile(FIXTURES / f"state-{request.param}.db", tmp_path / "state.db")
    return Store(str(tmp_path))


def leaves(document, path=()):
    if isinstance(document, dict | list):
        pairs = document.items() if isinstance(document, dict) else enumerate(document)
        return {(path, "many")}.union(*(leaves(value, (*path, key)) for key, value in pairs))
    return {(path, document)}


def test_the_present_format_has_a_fixture():
    assert (FIXTURES / f"state-{schema.VERSION}.db").exists()


def test_every_stored_field_comes_back_under_its_name(store):
    with contextlib.closing(sqlite3.connect(store.path)) as db:
        rows = db.execute("SELECT kind, name, json FROM documents").fetchall()
        items = db.execute("SELECT * FROM items").fetchall() if schema.version_of(db) > 1 else []
    written = {f"{kind} {name}": json.loads(text) for kind, name, text in rows}
    written = {key: [] if isinstance(each, int) else each for key, each in written.items()}
    for kind, name, text, *_ in items:
        written[f"{kind} {name}"].append(json.loads(text))
    stored = store.load(check=True)
    opened = {
        "meta clock": decode(ClockMark, stored.meta["clock"]),
        "meta outbox": decode(dict[str, Batch], stored.meta["outbox"]),
        "events outbox": stored.events.get("outbox", []),
    }
    for disk in stored.disks:
        opened[f"disk {disk.record.id}"] = {"record": disk.record, "status": disk.status}
        opened[f"findings {disk.record.id}"] = [
            encode(finding)
            | {"locations": [site_json(s, disk.record.id) for s in finding.locations]}
            for finding in disk.findings
        ]
    assert len(leaves(written)) > 800
    lost = leaves(written) - leaves(encode(opened))
    assert {(path, value) for path, value in lost if RETIRED.isdisjoint(path)} == set()
    assert [entry.data["pending_sectors"] for entry in store.history(DAMAGED, "smart")] == [200]
    assert [entry.data["complete"] for entry in store.history(FORGOTTEN, "pass")] == [True]


def test_a_save_of_one_disk_upgrades_the_file_and_keeps_all_disks(store):
    before = store.load()
    first = before.disks[0]
    change = DiskChange(first.record.id, encode(first.record), first.status, tuple(first.findings))
    store.save([change], {})
    assert store.load(check=True) == before and first.findings


def test_the_cursor_still_names_the_same_segment(store):
    passes = store.load().disks[0].record.memory.agenda.passes
    lap, region = divmod(805 - 33, 32)  # the first lap takes in a short 33rd region too
    assert passes.next_extent.start == (region * 128 + lap + 1) << 20
