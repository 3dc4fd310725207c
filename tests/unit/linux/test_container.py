"""What scrubd makes of a container, and of the disks of a NAS or a hypervisor."""

import os
import shutil
from types import SimpleNamespace

import pytest
import yaml

from scrubd.core.container import VARIABLE
from scrubd.core.ranges import Extent
from scrubd.host import health_check
from scrubd.linux import container
from scrubd.linux.block import Block, block_numbered
from scrubd.linux.conditions import why_in_use
from scrubd.linux.discovery.inventory import take_inventory
from scrubd.linux.smart.smartctl import Smartctl
from scrubd.linux.volume import Volume
from scrubd.stack import free_space, users
from scrubd.stack.answers import Vacancy
from tests.rigs.discovery import config_of, host_fixture, inventory, reasons, taken  # noqa: F401
from tests.rigs.needs import REPOSITORY


@pytest.fixture
def inside(host, monkeypatch):
    """The host as a container sees it, with a volume for the state."""
    monkeypatch.setenv(VARIABLE, "1")
    host.remove_udev()
    host.write("sys/class/net/eth0/device/vendor", "0x8086")  # as with `network_mode: host`
    host.write("proc/self/mountinfo", "20 1 0:20 / / ro - overlay overlay rw")
    host.mount("system/volumes", "/var/lib/scrubd", kind="zfs")
    return host


def withheld(block):
    os.unlink(block.path)
    return block


def test_the_hosts_other_disks_raise_no_warning_until_one_that_was_given_is_not(inside):
    given, _ = inside.sata("sda"), withheld(inside.sata("sdb"))
    before = inventory()
    assert ([disk.path for disk in before.disks], before.warnings) == ([given.path], ())
    assert "--device /dev/sdb:/dev/sdb:r" in before.skipped[0].reason
    withheld(given)
    none, lost = take_inventory(config_of(), {}, before.disks).warnings
    assert "no disk to scrub" in none and "--device /dev/sda:/dev/sda:r" in lost


def test_a_state_that_would_go_with_the_container_is_warned_of(inside):
    inside.sata("sda")
    [warning] = inventory("state_dir: /state").warnings
    assert "--volume scrubd-state:/state" in warning


def test_a_page_that_no_published_port_can_reach_is_warned_of(inside):
    inside.sata("sda")
    shutil.rmtree(inside.root / "sys/class/net/eth0/device")
    [warning] = inventory().warnings
    assert "0.0.0.0:19197" in warning
    assert inventory((REPOSITORY / "packaging/container/scrubd.yaml").read_text()).warnings == ()


def test_the_containers_own_mounts_name_no_disk(inside):
    disk = inside.sata("sda")
    inside.mount(disk, "/etc/hosts")
    assert taken()["sda"].mount_point is None


def test_a_device_is_found_by_its_number_where_podman_hides_that_list(host):
    disk = host.sata("sda")
    shutil.rmtree(host.root / "sys/dev/block")
    assert block_numbered(disk.number) == Block(str(disk.folder))
    assert block_numbered("8:99") is None


def test_a_mount_is_traced_to_its_disk_by_the_hosts_name(inside):
    disk = inside.sata("sda")
    inside.mount(withheld(disk.partition()), "/srv", kind="btrfs")
    assert taken()["sda"].mount_point == "/srv"
    volume = Volume.mounted_from("/dev/sda1")
    assert (volume.path, volume.label, volume.base_bytes) == (disk.path, "/dev/sda1", 1 << 20)


def test_nothing_is_free_or_may_be_unplugged_for_want_of_seeing_who_uses_it(inside):
    disk = inside.sata("sda")
    part = disk.partition()

    def verdict():
        vacancy = Vacancy(free_space.IN_GOOD_ORDER, free_space.LISTED_AS_FREE)
        [answer] = free_space.vacant([Extent(0, 512)], "ext4", "free space", vacancy)
        return free_space.decide(answer, [], users.blind_spot(Volume.named("sda1")))

    assert "cannot see" in why_in_use(taken()["sda"])
    assert verdict().kind == "unknown" and "--volume" in verdict().advice
    inside.mount(part, "/srv")
    assert verdict().kind == "free"
    withheld(part)
    assert verdict().kind == "unknown" and "--device /dev/sda1:/dev/sda1:r" in verdict().advice


@pytest.mark.parametrize(("kind", "right"), [("sat", "SYS_RAWIO"), ("nvme", "SYS_ADMIN")])
def test_smart_names_the_capability_that_it_lacks(inside, monkeypatch, kind, right):
    monkeypatch.setattr(container, "has_capability", lambda name: name != right)
    answer = Smartctl(inside.sata("sda").path, kind).poll(ask_power=True)
    assert f"--cap-add {right}" in answer.problem
    assert container.why_no_smart("scsi") is None


@pytest.mark.parametrize(
    ("states", "is_healthy"),
    [(["asleep"], True), (["paused", "stuck"], True), (["stuck", "unusable"], False), ([], False)],
)
def test_the_health_check_follows_the_heartbeats_rule(monkeypatch, states, is_healthy):
    status = SimpleNamespace(disks=[SimpleNamespace(state=s, removable=False) for s in states])
    monkeypatch.setattr(health_check, "read_public_status", lambda socket: status)
    assert (health_check.why_unhealthy() is None) == is_healthy


def test_the_health_check_fails_without_a_daemon(tmp_path):
    (config := tmp_path / "scrubd.yaml").write_text(f"socket: {os.devnull}/nothing")
    assert "not running" in health_check.why_unhealthy(str(config))


def test_the_compose_file_grants_no_way_to_write_to_a_disk():
    service = yaml.safe_load((REPOSITORY / "compose.yaml").read_text())["services"]["scrubd"]
    assert (service["cap_drop"], service["cap_add"]) == (["ALL"], ["DAC_OVERRIDE"])
    assert service["read_only"] and "privileged" not in service
    assert all(device.endswith(":r") for device in service["devices"])
    assert [one for one in service["volumes"] if one[-3:] != ":ro"] == ["state:/var/lib/scrubd"]


def test_synologys_disks_are_taken_whatever_they_are_called(host):
    host.sata("sata1").set("device/vendor", "WDC")
    host.sas("sas1")
    host.usb("usb1")
    host.sata("cd1").set("device/type", 5)
    kinds = {name: disk.smart_type for name, disk in taken().items()}
    assert kinds == {"sata1": "sat", "sas1": "scsi", "usb1": "auto"}


def test_proxmoxs_virtual_disks_are_left_out_but_not_one_that_is_passed_through(host):
    host.scsi("sda", "QEMU", "QEMU HARDDISK", serial="drive-scsi0")
    host.scsi("sdb", "QEMU", "QEMU HARDDISK", serial=None)
    host.sata("sdc", model="QEMU HARDDISK", serial="QM00005")
    host.scsi("sdd", "QEMU", "QEMU HARDDISK", serial="ZL2K8Q1C")
    assert list(taken()) == ["sdd"]
    assert all("hypervisor" in why for why in reasons().values())
