"""What is said of a disk in cases that once misled."""

from types import SimpleNamespace

import pytest

from scrubd.advice.steps import advice_for
from scrubd.config.settings import Config
from scrubd.core.ranges import Extent
from scrubd.core.sites import DamageSite, Layer
from scrubd.core.units import MIB
from scrubd.daemon import locator
from scrubd.host import offline
from scrubd.linux.disk import Disk
from scrubd.policy.host import Host
from scrubd.policy.memory import Memory
from scrubd.policy.power.waking import WakeControl
from scrubd.store.database import Store
from tests.rigs.disk_state import HeldDisk
from tests.rigs.simulation import hardware, policy_of


def location(kind, summary, command=None):
    layers, extent = (Layer("ext4", "/dev/sdx1", 0, None),), Extent(MIB, MIB + 512)
    return DamageSite(extent, kind, layers, "unreadable", summary, None, command, (), ("/a",))


@pytest.fixture
def disk():
    disk = HeldDisk(bad=[(MIB, 1024)]).run_passes()
    free = location("free", "free space of the ext4 on /dev/sdx1")
    metadata = location("metadata", "the journal of the ext4 on /dev/sdx1", "e2fsck /dev/sdx1")
    disk.state.damage.note_locations(disk.state.findings()[0], [free, metadata])
    return disk


def test_a_finding_in_two_places_is_told_by_the_graver(disk):
    told = disk.state.unsaved().events[-1].details
    assert (told["lies_in"], told["command"]) == ("metadata", "e2fsck /dev/sdx1")


def test_a_disk_that_was_swapped_while_the_daemon_was_down_has_no_device_in_its_advice(
    disk, tmp_path, monkeypatch
):
    Store(str(tmp_path)).save([disk.state.unsaved().change], {})
    inventory = SimpleNamespace(disks=[Disk("B", "/dev/sdx")])
    monkeypatch.setattr(offline, "take_inventory", lambda *_: inventory)
    config = Config(state_dir=str(tmp_path))
    shown = str([*advice_for(offline.status(config).disks[0])])
    assert "sdx" not in shown and "ext4 on this disk" in shown


def test_of_six_sleepers_only_those_that_max_wakes_holds_back_blame_it():
    host, policy = Host(), policy_of("sleeps: yes")
    host.configure(None, 4)
    memories = {name: Memory.new(hardware(8 * MIB).geometry, policy, 0) for name in "ABCDEF"}
    for memory in memories.values():
        memory.agenda.begin_sitting("now", anew=False)
    disks = [WakeControl(name, memory, host) for name, memory in memories.items()]
    for now_s in (0, 1):  # by the second time, all have joined the queue
        waits = [disk.lead_s(policy, now_s, narrowing=False) for disk in disks]
    reasons = [getattr(wait, "reason", "woken") for wait in waits]
    counts = [sum(word in each for each in reasons) for word in ("30 s apart", "max_wakes")]
    assert (reasons[0], counts) == ("woken", [3, 2])


def test_the_rest_between_searches_does_not_outlast_a_sleepers_spinning(monkeypatch):
    disk = HeldDisk("sleeps: yes", size_bytes=16 * MIB, bad=[(MIB, 512)])
    disk.state.hurry()
    disk.run_until(lambda _: disk.state.findings())
    while disk.state.activity().state != "asleep":
        before_s = disk.now_s
        disk.step()
    disk.now_s = before_s  # the moment at which scrubd has done with it
    searcher = locator.Locator(
        SimpleNamespace(shown=[disk.state]), Config, disk.clock, temporary=False
    )
    searcher._next_search_s["A"] = float("inf")
    monkeypatch.setattr("scrubd.stack.reach.disks_read", lambda *_: set())
    monkeypatch.setattr(locator, "ask_child", lambda *_, **__: [[location("file", "the photo")]])
    searcher._do_next_job(disk.state)
    assert disk.state.described()[1].errors[0].locations[0]["what"] == "the photo"
