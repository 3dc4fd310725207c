"""`match` by transport, rotation and label."""

import pytest

from scrubd.core.errors import ConfigError
from scrubd.linux.discovery.rules import names_absent
from tests.rigs.discovery import config_of, host_fixture, inventory, taken  # noqa: F401


@pytest.fixture
def mixed(host):
    host.sata("sda")
    host.sata("sdb").set("queue/rotational", 0)
    host.usb("sdc").partition(1).describe(ID_FS_LABEL="Shelf-1")
    host.sas("sdd")
    host.nvme("nvme0n1").set("queue/rotational", 0)
    host.iscsi("sde")
    host.dm("dm-0", [host.usb("sdf")]).describe(ID_FS_LABEL="shelf-2")


@pytest.mark.parametrize(
    ("match", "names"),
    [
        ("transport: SATA", "sda sdb"),
        ("transport: usb", "sdc sdf"),
        ("transport: sas", "sdd"),
        ("transport: nvme", "nvme0n1"),
        ("rotational: yes", "sda sdc sdd sdf"),
        ("rotational: no", "nvme0n1 sdb"),
        ("transport: sata, rotational: no", "sdb"),
        ("label: 'shelf-*'", "sdc"),
    ],
)
def test_it_takes_the_drives_that_fit_whether_attached_or_absent(mixed, match, names):
    text = f"discover: no\ndisks: [{{match: {{{match}}}}}]"
    assert " ".join(taken(text)) == names
    [rule] = config_of(text).disks
    assert " ".join(name for name, disk in taken().items() if names_absent(rule, disk)) == names


def test_a_kind_of_disk_that_this_host_lacks_is_no_mistake(host):
    host.sata("sda")
    [warning] = inventory("disks: [{match: {transport: usb}}, {match: {label: x}}]").warnings
    assert warning.endswith("no disk has label 'x'")


def test_an_unknown_transport_is_refused_with_the_known_ones():
    with pytest.raises(ConfigError, match="'ssd' is not one of sata, sas, nvme, usb"):
        config_of("disks: [{match: {transport: ssd}}]")
