"""How much is protected: never more than is so, and the same wherever it is shown."""

import io
from dataclasses import replace

import pytest
from rich.console import Console

from scrubd.advice.conditions import conditions_as_json
from scrubd.advice.protection import drop_in
from scrubd.cli.status.disk_page import page
from scrubd.cli.status.overview import overview
from scrubd.core.codec import Timestamp, decode, encode
from scrubd.core.protection import Covered, ParityObstacle
from scrubd.core.units import MIB
from scrubd.daemon.serve.metrics import Collector
from scrubd.page.render import render_page
from scrubd.protect.parity.file.cover import followed
from scrubd.status import DiskDetail, DiskStatus, HostStatus, ParityFileStatus
from scrubd.store.parity_links import CoverNote, Sighting
from tests.rigs.disk_state import HeldDisk
from tests.rigs.simulation import policy_of

THEN = Timestamp(1_790_000_000)
DETAIL = DiskDetail([], [], [], [], [], [])


def protected(policy="parity: /mnt/my parity", signed_bytes=8 * MIB):
    held = HeldDisk(policy)
    held.state.protection.note_signed(Covered(signed_bytes, THEN))
    held.state.protection.note_parity(Covered(6 * MIB), waiting_bytes=2 * MIB)
    return held


def shares(held):
    protection = held.state.status().protection
    return protection.signed_share, protection.parity_share


def shown(view):
    console = Console(file=io.StringIO(), width=400)
    console.print(view)
    return console.file.getvalue()


def test_a_share_is_null_unless_its_setting_is_on_and_zero_before_the_first_read():
    assert shares(protected("")) == (None, None)
    assert shares(protected("signatures: on")) == (1, None)
    assert shares(HeldDisk("parity: on")) == (0, 0)


def test_parity_never_covers_more_than_the_signatures_do():
    assert shares(protected()) == (1, 0.75)
    assert shares(protected(signed_bytes=2 * MIB)) == (0.25, 0.25)


def test_a_file_counts_where_it_covers_more_than_the_store():
    held = protected()
    held.state.protection.files = (ParityFileStatus("/f", 0.9, Timestamp(5), "written"),)
    status = held.state.status()
    assert (status.protection.parity_share, status.protection.parity_at) == (0.9, 5)
    assert decode(DiskStatus, encode(status)).protection == status.protection


@pytest.mark.parametrize("attached", [True, False])
def test_every_surface_has_the_share_the_date_and_what_waits(attached):
    state = protected().state
    state.protection.note_obstacle(ParityObstacle("asleep", "its disk is asleep"))
    if not attached:
        state.detach(policy_of("parity: on"), wanted=True)
    disk = replace(state.status(), removable=True)
    host = HostStatus(True, [disk], [], [])
    assert conditions_as_json(disk) == []
    assert "parity 75% as of 2026-09-2" in (text := shown(overview(host))) and "MB waits" in text
    for text in (shown(page(host, DETAIL)), render_page([(disk, DETAIL)], []).decode()):
        assert "covers 75% of the disk, as it was at 2026-09-2" in text and "still waits" in text
    metrics = Collector(lambda: [state.snapshot()], dict).page().decode()
    assert 'scrubd_disk_parity_ratio{disk="A"} 0.75\n' in metrics
    assert 'scrubd_disk_parity_timestamp_seconds{disk="A"} 1.79e+09\n' in metrics


def test_a_folder_that_the_service_cannot_write_is_told_once_with_the_drop_in():
    state = protected().state
    state.protection.note_obstacle(ParityObstacle("unwritable", "it is read-only"))
    for _ in range(2):
        state.check_conditions(stuck=False, booting=False, slow_too=True)
    [event], [condition] = state.unsaved().events, conditions_as_json(state.status())
    assert (event.kind, condition["kind"]) == ("parity", "parity")
    for text in (event.message, condition["text"]):
        assert "it is read-only" in text and 'ReadWritePaths="-/mnt/my parity"' in text
    state.protection.note_obstacle(None)
    assert conditions_as_json(state.status()) == []


def test_a_disk_on_the_shelf_raises_no_alarm_that_could_not_be_cleared():
    state = protected().state
    state.protection.note_obstacle(ParityObstacle("full", "it is full"))
    state.detach(policy_of("parity: on"), wanted=True)
    assert conditions_as_json(replace(state.status(), removable=True)) == []


def test_the_drop_in_is_in_the_syntax_of_systemd():
    assert drop_in("/srv/1%") == ["[Service]", "ReadWritePaths=-/srv/1%%"]
    assert drop_in('/a"b')[1] == r'ReadWritePaths="-/a\"b"'


@pytest.mark.parametrize(
    ("was_mounted", "now", "written"),
    [
        (True, Sighting("a", 108, False), 8 + 3),
        (False, Sighting("b", 5, False), 5 + 3),  # its counter began anew
        (True, Sighting("b", 0, False), None),  # what it got before it went is not known
        (False, None, None),
    ],
)
def test_writes_are_summed_only_while_none_can_have_passed_unseen(was_mounted, now, written):
    note = CoverNote("A", "/f", 0, MIB, 1, Sighting("a", 100, was_mounted), written_sectors=3)
    after = followed(note, now)
    assert (after.sighting and after.written_sectors) == written
    assert (followed(after, Sighting("a", 200, False)).sighting is None) == (written is None)
