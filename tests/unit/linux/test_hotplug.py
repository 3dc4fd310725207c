"""The watch speaks up when the inventory may differ, and otherwise keeps quiet."""

import os

import pytest

from scrubd.linux.discovery.hotplug import ChangeWatch
from tests.rigs.discovery import config_of, host_fixture, taken  # noqa: F401


def alarms(watch):
    """Count them over thirty of the daemon's seconds."""
    return sum(watch.changed() for _ in range(30))


def test_other_events_and_io_raise_no_alarm(host):
    disk = host.sata("sda")
    watch = ChangeWatch(config_of("disks: [{match: /dev/sd*}]"))
    host.event()
    disk.count_io(written_bytes=4096)
    assert alarms(watch) == 0


def test_a_disk_is_noticed_at_once_and_again_when_udev_has_described_it(host):
    watch = ChangeWatch(config_of())
    disk = host.usb("sda", described=False)
    assert watch.changed() and not taken()
    disk.describe()
    assert watch.changed() and taken()


CHANGES = {
    "removed": lambda host, disk: disk.remove(),
    "replaced": lambda host, disk: (disk.remove(), host.sas("sda", serial="NEW")),
    "resized": lambda host, disk: disk.set("size", 8),
    "offline": lambda host, disk: disk.set("device/state", "offline"),
    "mounted": lambda host, disk: host.mount(disk, "/srv"),
    "mapped": lambda host, disk: host.multipath("dm-0", [disk]),
    "cabled again": lambda host, disk: host.sas("sdb", serial="SNSDA"),
}


@pytest.mark.parametrize("text", ["", "{discover: no, disks: [{match: /dev/sda}]}"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_is_noticed_once_even_where_no_event_arrives(host, monkeypatch, change, text):
    disk = host.sas("sda")
    (host.root / "sys/kernel/uevent_seqnum").unlink()
    monkeypatch.setattr(host, "event", lambda: None)
    watch = ChangeWatch(config_of(text))
    CHANGES[change](host, disk)
    assert alarms(watch) == 1


def test_without_discovery_other_disks_are_not_watched(host):
    host.sata("sda")
    watch = ChangeWatch(config_of("{discover: no, disks: [{match: /dev/sda}]}"))
    host.sata("sdb")
    assert alarms(watch) == 0


def test_an_image_is_noticed_when_it_appears_grows_and_goes(host, tmp_path):
    watch = ChangeWatch(config_of(f"{{discover: no, disks: [{{match: {tmp_path}/*.img}}]}}"))
    image = tmp_path / "a.img"
    for change in (image.touch, lambda: os.truncate(image, 4096), image.unlink):
        change()
        assert alarms(watch) == 1
