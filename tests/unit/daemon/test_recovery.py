"""What the daemon makes of a state with damaged rows."""

from types import SimpleNamespace

import pytest

from scrubd.core.findings import Findings
from scrubd.core.units import MIB
from scrubd.daemon.notify.backlog import Backlog, WaitingEvent
from scrubd.daemon.notify.message import compose
from scrubd.daemon.notify.outbox import Outbox
from scrubd.daemon.recovery import load_state
from scrubd.daemon.saver import Saver
from scrubd.disk.clock import Clock
from scrubd.disk.events import Event
from scrubd.disk.health import health_of
from scrubd.disk.save_queue import SaveQueue
from scrubd.store import set_aside
from scrubd.store.database import Store, StoreError
from tests.rigs.disk_state import HeldDisk
from tests.unit.store.test_store import change_of, execute


@pytest.fixture
def store(tmp_path):
    store = Store(str(tmp_path))
    store.save([change_of("a"), change_of("b", [4096])], {})
    return store


@pytest.mark.parametrize(
    ("script", "kept", "in_doubt"),
    [
        ("DELETE FROM items WHERE row = 1", [1, 1], "a"),
        ("DELETE FROM items WHERE name = 'b'", [2, 0], "b"),
        ("UPDATE documents SET crc = 0 WHERE kind = 'findings' AND name = 'a'", [2, 1], "a"),
        ("UPDATE documents SET crc = 0 WHERE kind = 'disk' AND name = 'a'", [2, 1], "a"),
        ("DELETE FROM documents WHERE name = 'a'", [2, 1], "a"),
        ("DROP TABLE documents", [2, 1], "ab"),
    ],
)
def test_every_intact_finding_is_kept_and_no_loss_leaves_a_disk_ok(store, script, kept, in_doubt):
    execute(store, script)
    disks, _, damage = load_state(store)
    disks.sort(key=lambda disk: disk.record.id)
    assert damage and [len(disk.findings) for disk in disks] == kept
    levels = {disk.record.id: health_of(disk.record, Findings()).level for disk in disks}
    assert levels == {name: "watch" if name in in_doubt else "ok" for name in "ab"}


def test_a_damaged_file_stays_in_place_until_its_successor_is_written(store):
    def fail(new):
        raise StoreError("the disk is full")

    with pytest.raises(StoreError):
        store.replace_damaged(fail)
    assert (len(store.load().disks), set_aside.unacknowledged(store.state_dir)) == (2, [])


def test_the_message_about_a_damaged_state_names_the_way_out():
    event = Event("state", None, None, 0, "state.db is damaged")
    message = compose(Backlog([WaitingEvent(event.document)]), lambda disk_id: None, "nas", 0)
    assert message.title == "Warning on nas: scrubd found its state file damaged"
    assert "scrubd errors --ack" in message.body


def test_a_row_that_is_damaged_under_the_daemon_is_written_anew_and_told(tmp_path, caplog):
    disk, idle = HeldDisk(bad=[(MIB, 512)]).run_passes(), HeldDisk()
    idle.state.id = idle.record.id = "left out"
    store, queue = Store(str(tmp_path)), SaveQueue(Clock(None))
    store.save([disk.state.unsaved().change, idle.state.unsaved().change], {})
    registry = SimpleNamespace(
        known=[disk.state, idle.state],
        flush_observers=lambda: None,
        stored_status=lambda state: None,
    )
    saver = Saver(store, None, Clock(None), queue, registry, Outbox({}))
    saver.start(after_save=lambda: None)
    execute(store, "UPDATE items SET crc = 0")
    queue.request_last("A")
    assert queue.wait_until_saved(60) and saver.problem is None
    assert [len(disk.findings) for disk in store.load(check=True).disks] == [1, 0]
    assert (len(saver.damaged_files), caplog.text.count("state file is damaged")) == (1, 1)
