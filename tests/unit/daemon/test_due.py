"""When an unplugged disk is announced as due, and under what name."""

import pytest

from scrubd.advice.wording import shown_name
from scrubd.config.load import parse_config
from scrubd.core.units import DAY_S
from scrubd.linux.discovery.rules import policy_of_absent
from scrubd.linux.disk import Disk
from tests.rigs.disk_state import HeldDisk


def test_the_event_comes_once_each_time_that_the_disk_falls_due():
    held = HeldDisk("shelf_due: 100d").run_passes()
    disk = held.state.disk

    def after_days_away(days):
        held.state.end_lease()
        held.state.detach(disk.policy, wanted=True)
        held.now_s += days * DAY_S
        held.state.check_conditions(stuck=False, booting=False, slow_too=True)
        return held.state.status().due, held.events().count("due")

    def plug_in():
        held.state.attach(disk)
        held.lease = held.state.grant_lease()
        held.state.check_conditions(stuck=False, booting=False, slow_too=True)

    assert [after_days_away(days) for days in (80, 20, 20)] == [(False, 0), (True, 1), (True, 1)]
    [event] = [event for event in held.state.unsaved().events if event.kind == "due"]
    assert event.message.endswith("scrubd verify A") and "sdx" not in str(event.document)
    plug_in()
    assert not held.state.status().due
    assert after_days_away(1) == (True, 1)  # nothing was read
    plug_in()
    held.state.hurry()
    held.run_passes()
    assert [after_days_away(days) for days in (1, 100)] == [(False, 1), (True, 2)]


@pytest.mark.parametrize(
    ("disk_id", "serial", "label", "name"),
    [
        ("wwn-0x5000c500359763c5", "ZL2K", "photos", "photos (ZL2K)"),
        ("Elements_WX11", "WX11", None, "WX11"),
        ("Dock_D1_ZL2K", "D1", None, "Dock_D1_ZL2K"),
        ("Elements_WX11@usb-2", "WX11", "photos", "photos (Elements_WX11@usb-2)"),
        ("file-a.img-12345678", None, None, "file-a.img-12345678"),
    ],
)
def test_a_serial_names_an_absent_disk_only_if_no_other_can_share_it(disk_id, serial, label, name):
    assert shown_name(Disk(disk_id, "/dev/sdb", serial=serial, label=label), absent=True) == name


@pytest.mark.parametrize(
    ("match", "applies"),
    [
        ("{serial: 'wx*'}", True),
        ("/dev/disk/by-id/usb-*", True),
        ("{serial: WX11, model: Other}", False),
        ("/dev/sdb", False),
    ],
)
def test_an_entry_that_is_added_while_a_disk_is_away_applies_by_its_lasting_names(match, applies):
    config = parse_config(f"disks: [{{match: {match}, shelf_due: never}}]".encode(), "/etc/x.yaml")
    disk = Disk("A", "/dev/sdb", ("/dev/disk/by-id/usb-WD_WX11",), "Elements", "WX11")
    assert (policy_of_absent(config, disk).shelf_due_s is None) == applies
