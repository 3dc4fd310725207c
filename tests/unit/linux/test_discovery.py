"""Which devices discovery takes, and what it says of them."""

import os
import sys

import pytest

from scrubd.linux.discovery import inventory as inventory_module
from tests.rigs.discovery import host_fixture, inventory, reasons, taken  # noqa: F401


def crowd(host):
    disk = host.sata("sda")
    part = disk.partition()
    host.virtual("zd0", links=["zvol/tank/vm"])
    host.virtual("zram0")
    host.loop("loop0", "/var/lib/snapd/core.snap")
    host.dm("dm-0", [host.md("md0", [part])])
    host.virtual("sr0")
    host.iscsi("sdb")


def test_of_a_crowd_of_block_devices_only_the_real_disk_is_taken(host):
    crowd(host)
    assert list(taken()) == ["sda"]
    words = {"zd0": "ZFS", "zram0": "memory", "loop0": "loop", "dm-0": "device-mapper"}
    words |= {"md0": "md array", "sr0": "optical", "sdb": "iSCSI"}
    why = reasons()
    assert why.keys() == words.keys()
    assert all(word in why[name] for name, word in words.items()), why


def test_naming_a_device_includes_it_and_it_gets_no_smartctl(host):
    crowd(host)
    disks = taken("disks: [{match: /dev/sdb}, {match: /dev/zvol/*/*}, {match: /dev/md0}]")
    assert sorted(disks) == ["md0", "sda", "sdb", "zd0"]
    for name in ("md0", "sdb", "zd0"):
        assert (disks[name].medium, disks[name].smart_type) == ("none", None)
    assert disks["zd0"].id == "zvol_tank_vm"


def test_no_device_is_opened(host):
    crowd(host)
    opened = []
    dev = str(host.root / "dev")
    # An audit hook cannot be removed, so this one only ever matches its own fixture.
    sys.addaudithook(lambda event, a: event == "open" and dev in str(a[0]) and opened.append(a[0]))
    assert len(taken("disks: [{match: /dev/*}]")) == 8
    assert opened == []


@pytest.mark.parametrize(
    ("vendor", "model"),
    [
        ("Google", "PersistentDisk"),
        ("Msft", "Virtual Disk"),
        ("VMware", "Virtual disk"),
        ("VMware,", "VMware Virtual S"),
        ("ATA", "VBOX HARDDISK"),
        ("HC", "Volume"),
        ("ORACLE", "BlockVolume"),
        (None, "Amazon Elastic Block Store"),
        (None, "nvme_card-pd"),
        (None, "MSFT NVMe Accelerator v1.0"),
    ],
)
def test_cloud_and_hypervisor_volumes_are_left_out(host, vendor, model):
    block = host.scsi("sda", vendor, model) if vendor else host.nvme("nvme0n1", model=model)
    assert "cloud or hypervisor" in reasons()[block.name]


def test_volumes_from_a_hypervisor_or_a_network_are_known_by_name_or_transport(host):
    host.virtio("vda")
    for name in ("xvda", "nbd0", "rbd0", "ublkb0", "mmcblk0boot0"):
        host.virtual(name)
    host.fibre_channel("sda")
    host.nvme("nvme0n1", transport="tcp")
    host.nvme("nvme1n1", transport="rdma", paths=2)
    why = reasons()
    assert not taken()
    assert "hypervisor" in why["vda"] and "hypervisor" in why["xvda"]
    assert all("network" in why[name] for name in ("nbd0", "rbd0", "sda", "nvme0n1", "nvme1n1"))
    assert len(why) == 9  # the hidden NVMe paths are no devices to list


def test_qemus_disks_and_raid_volumes_pass_but_not_qemus_disks_in_a_cloud(host):
    host.sata("sda", model="QEMU HARDDISK")
    host.scsi("sdb", "QEMU", "QEMU HARDDISK")
    host.nvme("nvme0n1", model="QEMU NVMe Ctrl")
    host.scsi("sdc", "Dell", "VIRTUAL DISK")
    assert len(taken()) == 4
    host.write("sys/class/dmi/id/sys_vendor", "Hetzner")
    assert list(taken()) == ["sdc"]


def test_empty_and_offline_disks_and_those_without_a_node_are_left_out(host):
    host.usb("sda", size_bytes=0)
    host.sata("sdb").set("device/state", "offline")
    os.unlink(host.sata("sdc").path)
    why = reasons()
    assert (why["sda"], why["sdb"][:7], why["sdc"]) == (
        "empty",
        "offline",
        "it has no node in /dev",
    )


def test_each_kind_of_drive_gets_its_medium_and_smartctl_type(host):
    host.sata("sda", logical_bytes=4096, size_bytes=20 * 10**12)
    host.sas("sdb").set("device/vpd_pg89", bytes(572))  # as scsi_debug has, though it is no ATA
    host.usb("sdc")
    host.usb("sdd").describe(ID_ATA_ROTATION_RATE_RPM="0")
    host.sata("sde", rotational=False)
    host.nvme("nvme0n1")
    disks = taken()
    assert {n: (d.medium, d.smart_type, d.can_ask_power, d.usb) for n, d in disks.items()} == {
        "sda": ("hdd", "sat", True, False),
        "sdb": ("hdd", "scsi", True, False),
        "sdc": ("hdd", "auto", False, True),
        "sdd": ("flash", "auto", False, True),
        "sde": ("flash", "sat", True, False),
        "nvme0n1": ("flash", "nvme", False, False),
    }
    assert (disks["sda"].size_bytes, disks["sda"].logical_bytes) == (20 * 10**12, 4096)


def test_a_given_smart_type_holds_but_never_makes_usb_safe_to_ask(host):
    host.usb("sda")
    host.virtio("vda")
    text = "disks: [{match: /dev/?da, smart_type: sat}]"
    disks = taken(text)
    assert (disks["sda"].smart_type, disks["sda"].can_ask_power) == ("sat", False)
    assert (disks["vda"].smart_type, disks["vda"].can_ask_power) == ("sat", True)
    silent = taken("policy: {smart_every: off}\n" + text)["vda"]
    assert (silent.smart_type, silent.can_ask_power) == (None, False)


def two_paths(host):
    return [host.sas(name, serial="Z1Z0") for name in ("sda", "sdb")]


@pytest.mark.parametrize("text", ["", "{discover: no, disks: [{match: /dev/mapper/mpatha}]}"])
def test_a_multipath_disk_is_one_disk_with_the_counters_of_every_path(host, text):
    paths = two_paths(host)
    host.multipath("dm-0", paths)
    [disk] = inventory(text).disks
    assert disk.path == paths[0].path
    assert disk.stat_dirs == tuple(str(path.folder) for path in paths)
    assert all(map(disk.is_named, ["sdb", "/dev/sdb", "mpatha", "/dev/mapper/mpatha"]))
    assert inventory(text).warnings == ()
    assert reasons(text) == dict.fromkeys(["sdb", "dm-0"], f"another path to {disk.path}")


def test_the_partitions_of_a_multipath_disk_go_with_it(host):
    host.dm("dm-1", [host.multipath("dm-0", two_paths(host))], label="mpatha1", kind="part1-mpath")
    assert list(taken("disks: [{match: /dev/mapper/mpatha1}]")) == ["sda"]
    assert not taken("disks: [{match: /dev/mapper/*}, {match: /dev/sdb, skip: yes}]")
    assert list(taken("{discover: no, disks: [{match: /dev/mapper/mpatha1}]}")) == ["dm-1"]


def test_sata_twins_on_a_sas_controller_are_two_disks(host):
    for path in two_paths(host):
        path.set("device/vendor", "ATA")
    assert len(taken()) == 2


def test_a_map_joins_paths_on_any_transport(host):
    paths = [host.sata(name, serial="SAME") for name in ("sda", "sdb")]
    assert len(taken()) == 2
    host.multipath("dm-0", paths)
    assert list(taken()) == ["sda"]


def test_a_sas_disk_that_is_cabled_twice_is_one_disk_before_any_map_has_it(host):
    first, _ = two_paths(host)
    assert len(taken("{discover: no, disks: [{match: /dev/sdb}]}")["sda"].stat_dirs) == 2
    host.multipath("dm-0", [first])
    assert list(taken()) == ["sda"]


@pytest.mark.parametrize(("file", "value"), [("state", "offline"), ("access_state", "standby")])
def test_a_multipath_disk_keeps_its_id_on_the_path_that_works(host, file, value):
    paths = two_paths(host)
    host.multipath("dm-0", paths)
    before = taken()["sda"]
    paths[0].set(f"device/{file}", value)
    assert taken(known={before.id: before.place})["sdb"].id == before.id


def test_native_nvme_multipath_is_counted_on_its_hidden_paths(host):
    host.nvme("nvme0n1", paths=2)
    host.nvme("nvme0n2", paths=2)
    disks = taken()
    assert [os.path.basename(d) for d in disks["nvme0n2"].stat_dirs] == ["nvme0c0n2", "nvme0c1n2"]
    assert disks["nvme0n2"].id == disks["nvme0n1"].id + "_2"


def test_past_the_limit_the_first_disks_are_taken_and_a_warning_says_so(host, monkeypatch):
    monkeypatch.setattr(inventory_module, "DISKS_MAX", 2)
    for name in ("sdaa", "sdb", "sdz"):
        host.sata(name)
    assert list(taken()) == ["sdb", "sdz"]
    assert "limit" in reasons()["sdaa"]
    assert "3 disks are more than the limit of 2" in inventory().warnings[0]


def test_a_disk_that_vanishes_during_discovery_harms_no_other(host):
    host.sata("sda")
    (host.root / "sys/block/sdb").symlink_to("../devices/gone/block/sdb")
    host.sata("sdc").set("size", "rubbish")
    assert list(taken()) == ["sda"]
