"""Which devices are a whole drive, on a made-up host."""

from scrubd.config.load import parse_config
from scrubd.linux.discovery.inventory import find_disk
from scrubd.linux.parts import part_of_drive
from tests.rigs.sysfs import Host

CONFIG = b"disks: [{match: /dev/sdf, smart_type: 'megaraid,0'}]"


def test_only_a_whole_drive_is_taken_for_one(tmp_path, monkeypatch):
    host = Host(tmp_path).enter(monkeypatch)
    host.sata("sda").partition(1)
    host.md("md0", [host.sata("sdb"), host.usb("sdc")])
    host.multipath("dm-0", [host.sas("sdd")])
    host.scsi("sde", "DELL", "PERC H730P Mini")
    host.scsi("sdf", "ACME", "Volume")
    for name in "nvme0n1", "nvme1n1", "nvme1n2":
        host.nvme(name)
    host.loop("loop0", "/dev/sda")
    host.loop("loop1", "/dev/sda1")
    host.loop("loop2", "/dev/sda", offset=4096)
    config = parse_config(CONFIG, "test")
    wholes = ["sda", "sdb", "sdc", "sdd", "dm-0", "nvme0n1", "loop0"]
    parts = ["sda1", "md0", "sde", "sdf", "nvme1n1", "nvme1n2", "loop1", "loop2"]
    found = [name for name in wholes + parts if part_of_drive(find_disk(f"/dev/{name}", config))]
    assert found == parts
