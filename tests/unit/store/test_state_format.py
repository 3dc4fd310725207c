"""Every state that a released scrubd wrote must open with nothing lost.

The fixtures never change. If one fails here, restore the field or add a step to `store/schema.py`.
"""

import contextlib
import json
import shutil
import sqlite3

import pytest

from scrubd.core.codec import decode, encode
from scrubd.daemon.clock import ClockMark
from scrubd.daemon.notify.outbox import Batch
from scrubd.store import schema
from scrubd.store.database import Store
from tests.rigs.needs import REPOSITORY

FIXTURES = REPOSITORY / "tests/fixtures"
DAMAGED, FORGOTTEN = "wwn-0x5000000000000a01", "wwn-0x5000000000000b02"


@pytest.fixture
def store(tmp_path):
    shutil.copyfile(FIXTURES / "state-1.db", tmp_path / "state.db")
    return Store(str(tmp_path))


def leaves(document, path=()):
    if isinstance(document, dict | list):
        pairs = document.items() if isinstance(document, dict) else enumerate(document)
        return {(path, "many")}.union(*(leaves(value, (*path, key)) for key, value in pairs))
    return {(path, document)}


def test_the_present_format_has_a_fixture():
    assert (FIXTURES / f"state-{schema.VERSION}.db").exists()


def test_every_stored_field_of_format_1_comes_back_under_its_name(store):
    with contextlib.closing(sqlite3.connect(store.path)) as db:
        rows = db.execute("SELECT kind, name, json FROM documents").fetchall()
    written = {f"{kind} {name}": json.loads(text) for kind, name, text in rows}
    stored = store.load(check=True)
    opened = {
        "meta clock": decode(ClockMark, stored.meta["clock"]),
        "meta outbox": decode(dict[str, Batch], stored.meta["outbox"]),
    }
    for disk in stored.disks:
        opened[f"disk {disk.record.id}"] = {"record": disk.record, "status": disk.status}
        opened[f"findings {disk.record.id}"] = disk.findings
    assert len(leaves(written)) > 800
    assert leaves(written) - leaves(encode(opened)) == set()
    assert [entry.data["pending_sectors"] for entry in store.history(DAMAGED, "smart")] == [200]
    assert [entry.data["complete"] for entry in store.history(FORGOTTEN, "pass")] == [True]


def test_the_cursor_of_format_1_still_names_the_same_segment(store):
    passes = store.load().disks[0].record.memory.agenda.passes
    lap, region = divmod(805 - 33, 32)  # the first lap takes in a short 33rd region too
    assert passes.next_extent.start == (region * 128 + lap + 1) << 20
