"""Trouble that must not pass for rest, and the news that it is over."""

from scrubd.advice.conditions import troubles_of
from scrubd.core.codec import decode, encode
from scrubd.core.findings import Finding
from scrubd.core.ranges import Extent
from scrubd.core.sites import DamageSite
from scrubd.core.units import MIB
from scrubd.disk.journal import Journal
from scrubd.policy.decisions import Changes
from scrubd.policy.signs_of_life import is_working
from scrubd.store.records import DiskRecord
from tests.rigs.disk_state import HeldDisk


def test_a_pause_does_not_hide_a_disk_that_cannot_be_read():
    held = HeldDisk()
    held.state.note_trouble(held.lease, "unusable", "every read fails", 60)
    held.state.pause(None)
    status = held.state.status()
    assert [row.kind for row in troubles_of(status)] == ["unusable"]
    assert "scrubd resume" in status.reason and not is_working([(status.state, False)])
    assert held.decide().decision.state == "paused"


def test_a_healed_place_is_told_by_its_file_if_that_is_known():
    def told(**more):
        held, extent = HeldDisk(), Extent(4096, 4608)
        site = DamageSite(extent, "file", (), "unreadable", "", **more)
        finding = Finding(extent, True, "healed", "read", 0, locations=(site,))
        journal = Journal(held.record, held.clock, held)
        journal.note_changes(Changes(healed=[finding]), None, 0)
        return journal.events[0].message

    assert told(paths=("/srv/{a}.jpg",)) == "/dev/sdx no longer has the error in /srv/{a}.jpg"
    for unsure in ({}, {"paths": ("/a",), "one_of_several": True}):
        assert told(**unsure) == "/dev/sdx no longer has the error of 512 B at byte 4096"


def test_a_dead_disk_stays_unusable_across_a_restart_until_a_read_succeeds():
    dead = HeldDisk(bad=[(0, 8 * MIB)]).run_until(lambda held: held.record.fails_every_read)
    held = HeldDisk(record=decode(DiskRecord, encode(dead.record)))
    held.now_s = dead.now_s
    held.decide(hold="the host is on battery")
    assert held.state.status().state == "unusable"
    held.run_until(lambda held: held.record.read_bytes)
    assert troubles_of(held.state.status()) == []
